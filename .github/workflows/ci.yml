name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  tox:
    name: ${{ matrix.environments }} on Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", environments: "lint,types,docs" }
          - { python: "3.11", environments: "test,kernels" }
          - { python: "3.11", environments: oldest }
          - { python: "3.13", environments: test }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: pip install tox tox-uv
      - name: Fetch Gammapy's data, for the tutorials and the tests on real data
        working-directory: ${{ runner.temp }}
        run: |
          git clone --depth 1 --filter=blob:none --sparse https://github.com/gammapy/gammapy-data
          git -C gammapy-data sparse-checkout set --no-cone \
            /hess-dl3-dr1/ /magic/rad_max/ /fermi-3fhl-gc/ /catalogs/ \
            /fermi_3fhl/fermi_3fhl_exposure_cube_hpx.fits.gz \
            '/tests/models/gc_example_*' /tests/unbundled/hess/survey/
          echo "GAMMAPY_DATA=$PWD/gammapy-data" >> "$GITHUB_ENV"
      - run: tox run -e ${{ matrix.environments }}
