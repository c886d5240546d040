import numpy as np
import pytest

from gammapy_minkowski.stats.minkowski import seeds
from gammapy_minkowski.stats.minkowski.scan import make_scanner, scan
from gammapy_minkowski.stats.minkowski.settings import ScanSettings
from gammapy_minkowski.stats.minkowski.tile import Images


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_realizations": 2, "background_uncertainty": 0.05},
        {"acceptance_correction": "global", "target_acceptance": 0.6},
        {"functionals": "area", "window_shape": "round"},
    ],
    ids=str,
)
def test_shares_equal_those_of_whole_scans(options, monkeypatch):
    monkeypatch.setattr(seeds, "_TILE_SIDE", 9)
    rng = np.random.default_rng(0)
    background = rng.uniform(1, 4, (2, 16, 20))
    counts, settings = rng.poisson(background), ScanSettings(5, **options)
    detections = [
        seeds.Windows(n % 2, *np.divmod(rng.permutation(320)[: 1 + 9 * n], 20), sign)
        for n in range(8)
        for sign in (1, -1)
    ]
    expected = np.zeros(len(detections))
    for seed in set(seeds.further_seeds(7)) - {7}:
        maps = scan(counts, background, None, settings, seed=seed, wrap=True)
        signed = maps["deviation_strength"] * np.sign(maps["significance"])
        expected += [(s * signed[i, y, x]).max() > 1.2 for i, y, x, s in detections]
    images = Images(counts, background, None, True)
    scanner = make_scanner(background, settings, seed=7)
    shares = seeds.seed_shares(images, scanner, detections, 1.2)
    assert shares.tolist() == (expected / 16).tolist()
    assert len(set(shares)) > 4
