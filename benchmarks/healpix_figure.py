"""Draw the picture of docs/healpix.md, by running the examples of that page."""

import contextlib
import re
import tempfile

import matplotlib.pyplot as plt
from studies import IMAGES


def main():
    page = (IMAGES.parent / "healpix.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(blocks), {})
    plt.figure(1).savefig(IMAGES / "healpix.png", dpi=80)


if __name__ == "__main__":
    main()
