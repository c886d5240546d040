"""Empty sky must not look like a source."""

import numpy as np
import pytest

from gammapy_minkowski.stats.minkowski.scan import scan
from gammapy_minkowski.stats.minkowski.settings import ScanSettings

SHAPES = {"square": {}, "round": {"functionals": "area", "window_shape": "round"}}


def awkward_sky(mean, side):
    """Return a background with a gradient, steps and holes, and known sources."""
    y, x = np.indices((side, side))
    background = mean * (0.7 + 0.6 * x / side)
    background[y % 100 < 10] /= 2
    background[x % 100 < 4] /= 14
    background[(x % 50 - 25) ** 2 + (y % 50 - 25) ** 2 < 16] = 0
    known = 20 * mean * np.exp(-((x % 70 - 30) ** 2 + (y % 70 - 40) ** 2) / 8)
    return background[None], known[None]


def share_above_2(mean, side, norm=1.0, **options):
    background, known = awkward_sky(mean, side)
    counts = np.random.default_rng(0).poisson(norm * background + known)
    maps = scan(counts, background, known, ScanSettings(**options), seed=1)
    return np.mean(maps["deviation_strength"][background > 0] > 2)


# Alarms come in clumps of up to about 20 pixels at window 15, so these maps hold over
# 100 clumps, and a share of 0.4% to 0.8% is known to a tenth of itself.
@pytest.mark.parametrize(
    ("mean", "side", "least"),
    [(0.01, 900, 0), (0.3, 900, 3e-3), (3, 700, 3e-3), (100, 500, 3e-3), (1e4, 300, 0)],
)
def test_auto_is_honest_and_not_wasteful(mean, side, least):
    assert least < share_above_2(mean, side) <= 0.01


# At 100 counts, the bound wastes more for the area alone than for the joint test,
# whatever the window's shape: 0.29% pass in square windows, and 0.26% in round ones.
@pytest.mark.parametrize(
    ("mean", "side", "least"),
    [(0.01, 900, 0), (0.3, 900, 3e-3), (3, 700, 3e-3), (100, 500, 2e-3), (1e4, 150, 0)],
)
def test_round_windows_are_honest_and_not_wasteful(mean, side, least):
    assert least < share_above_2(mean, side, **SHAPES["round"]) <= 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"acceptance_correction": "global", "target_acceptance": 0.5},
        {"functionals": "area"},
        {"functionals": "euler"},
        SHAPES["round"],
        SHAPES["round"] | {"acceptance_correction": "global", "target_acceptance": 0.5},
    ],
    ids=str,
)
def test_other_settings_are_honest(options):
    assert 0.001 < share_above_2(3, 300, window=6, **options) <= 0.01


@pytest.mark.parametrize("mean", [0.3, 10, 100])
@pytest.mark.parametrize("norm", [0.9, 0.96, 1.1])
@pytest.mark.parametrize("shape", SHAPES)
def test_background_uncertainty_absorbs_a_wrong_norm(mean, norm, shape):
    options = SHAPES[shape] | {"background_uncertainty": 0.1}
    assert share_above_2(mean, 200, norm, **options) <= 0.01


def test_a_wrong_norm_passes_for_a_source_without_it():
    assert share_above_2(10, 100, 1.1) > 0.3
