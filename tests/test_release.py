"""With a fixed background, a seed gives the maps that it gave in the first release."""

from pathlib import Path

import numpy as np
import pytest
from gammapy.maps import Map
from numpy.testing import assert_allclose

from gammapy_minkowski import MinkowskiMapEstimator

DATA = Path(__file__).parent / "data"
SCANS = {
    "default": {},
    "even": {"window": 6, "n_realizations": 3, "background_uncertainty": 0.1},
    "global": {"window": 7, "acceptance_correction": "global", "n_trials": 200},
    "area": {"window": 9, "functionals": "area"},
    "euler": {"window": 5, "functionals": "euler"},
    "no_area": {"window": 8, "functionals": ("perimeter", "euler")},
    "sum": {"statistic": "sum"},
}


def scan(name):
    """Scan a source on a sloping background, with a known source and a hole."""
    background = Map.create(npix=(28, 22), binsz=0.02) + np.linspace(1, 4, 28)
    known = background * 0
    known.data[3:6, 20:23] = 6
    expected = background.data + known.data
    expected[10:14, 8:12] += 5
    counts = background.copy(data=np.random.RandomState(1).poisson(expected))
    background.data[17:19, 4:7] = np.nan
    estimator = MinkowskiMapEstimator(
        background_model="fixed", random_state=7, **SCANS[name]
    )
    maps = estimator.run(counts, background=background, known_sources=known)
    keys = ("deviation_strength", "significance", "threshold", "coverage")
    return np.stack([maps[key].data for key in keys])


@pytest.mark.parametrize("name", SCANS)
def test_a_fixed_seed_gives_the_released_maps(name):
    with np.load(DATA / "scans-0.1.0.npz") as released:
        # Another processor may round the sums differently.
        assert_allclose(scan(name), released[name], rtol=1e-9, atol=1e-9)
