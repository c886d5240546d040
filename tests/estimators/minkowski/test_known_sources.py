"""The warning for known sources that are too bright."""

import numpy as np
import pytest
from builders import ENERGY, dataset, filled, grid, point_source, poisson, run

from gammapy_minkowski.exceptions import KnownSourcesWarning
from gammapy_minkowski.stats.shortfall import find_shortfall

Y, X = np.indices((48, 70))
FLAT = np.full((1, 48, 70), 2.0)


def blob(x, y, total, sigma=1.5):
    image = np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * sigma**2))
    return (total * image / image.sum())[None]


def shortfall(true, known, background=FLAT, seed=0, **options):
    counts = np.random.default_rng(seed).poisson(true)
    return find_shortfall(counts, background, known, **options)


def test_a_model_twice_too_bright_warns_and_the_right_one_does_not():
    data = dataset(response=True)
    data.models = [point_source()]
    data.fake(random_state=0)
    run(data)
    data.models = [point_source(2e-9)]
    message = (
        r"near icrs \(83.[56]\d+, 2[12].\d+\).* is (4[5-9]|5[0-5])%.*goodness_of_fit"
    )
    with pytest.warns(KnownSourcesWarning, match=message) as caught:
        run(data)
    assert caught[0].filename.endswith("builders.py")


def test_the_warning_names_the_image():
    geom, known = grid([ENERGY], (70, 48)), np.zeros((3, 48, 70))
    known[1] = blob(20, 20, 500)
    with pytest.warns(KnownSourcesWarning, match=r"2.*4.*TeV"):
        run(
            poisson(geom, 2),
            background=2,
            known_sources=filled(geom, known),
            energy_edges="all",
        )


@pytest.mark.parametrize("level", [1e-3, 1, 1e4])
def test_the_right_model_never_warns(level):
    known = blob(20, 20, 60 + 900 * level) + blob(50, 30, 4000 * level, 8)
    for seed in range(100):
        assert shortfall(level * FLAT + known, known, level * FLAT, seed) is None


def test_a_neighbour_that_is_too_faint_hides_nothing():
    found = shortfall(
        FLAT + blob(16, 16, 200) + blob(32, 20, 9000),
        blob(16, 16, 600) + blob(32, 20, 5000),
    )
    assert (found.x, found.y) == pytest.approx((16, 16), abs=1.5)
    assert found.share == pytest.approx(1 / 3, abs=0.1)


def test_a_wide_model_far_below_the_background_is_found():
    known = blob(35, 24, 15_000, 15)
    assert known.max() < 0.03 * 500
    assert shortfall(250 * FLAT, known, 250 * FLAT).share < 0.3
    assert shortfall(250 * FLAT, known, 250 * FLAT, background_uncertainty=0.05) is None


def test_images_are_tested_together_too():
    background, known = FLAT.repeat(12, 0), blob(30, 20, 60).repeat(12, 0)
    assert shortfall(background + 0.3 * known, known, background).image is None


def test_a_faint_model_is_not_blamed_for_the_background():
    assert shortfall(0.5 * FLAT, blob(30, 20, 10)) is None


def test_a_few_percent_are_no_clear_shortfall():
    assert shortfall(FLAT + blob(30, 20, 1e6), blob(30, 20, 1.03e6)) is None
