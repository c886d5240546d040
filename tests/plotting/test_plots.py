import base64
import io
import re

import matplotlib.pyplot as plt
import naive
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.maps import LabelMapAxis, Map, MapAxis, WcsGeom
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from gammapy_minkowski import (
    DensityOfStates,
    MinkowskiMapEstimator,
    make_source,
    simulate_counts,
)
from gammapy_minkowski.estimators.minkowski.null_hypothesis import clear_windows
from gammapy_minkowski.plotting.window import shapes_at_area
from gammapy_minkowski.stats.minkowski.footprint import footprint

GEOM = WcsGeom.create(npix=(40, 30), binsz=0.02, skydir=(83, 22), proj="TAN")
ENERGY = MapAxis.from_energy_bounds("1 TeV", "100 TeV", 2)


def scanned(geom=GEOM, events=150, window=5, **options):
    background = Map.from_geom(geom, data=2.0)
    background.data[..., :2, :2] = np.nan
    source = make_source(geom, "gaussian", events, width=3)
    counts = simulate_counts(background, source, random_state=0)
    return MinkowskiMapEstimator(window, **options).run(counts, background=background)


@pytest.fixture(scope="module")
def maps():
    return scanned(selection_optional="all")


@pytest.fixture(scope="module")
def cube():
    geom = GEOM.to_cube([ENERGY, LabelMapAxis(["on", "off"], name="phase")])
    return scanned(geom, [[0, 0], [150, 0]], energy_edges="all")


def pictures(figure):
    return {
        ax.get_title(): ax.images[0].get_array().astype(float).filled(np.nan)
        for ax in figure.axes
        if ax.images
    }


def test_peek_shows_the_maps_on_sky_axes(maps):
    figure = maps.peek()
    figure.canvas.draw()
    shown = pictures(figure)
    assert len(shown) == 6
    assert_array_equal(shown["Significance"], maps["significance"].data)
    assert np.isnan(shown["Counts"][0, 0])
    assert all(ax.wcs.wcs.compare(GEOM.wcs.wcs) for ax in figure.axes)


def test_peek_chooses_the_strongest_image_of_a_cube(cube):
    strength = cube["deviation_strength"].data
    figure = cube.peek()
    assert figure.get_suptitle().startswith("phase bin 1, energy 1 to 10 TeV")
    assert_array_equal(pictures(figure)["Deviation strength"], strength[1, 0])
    shown = pictures(cube.peek((0, -1)))
    assert_array_equal(shown["Deviation strength"], strength[0, 1])


@pytest.mark.parametrize(
    "geom",
    [
        WcsGeom.create(binsz=10, proj="AIT", frame="galactic"),
        WcsGeom.create(npix=(200, 1), binsz=0.1),
    ],
    ids=["all-sky", "one row"],
)
def test_peek_draws_unusual_geometries(geom):
    maps = scanned(geom)
    figure = maps.peek()
    figure.canvas.draw()
    assert_array_equal(pictures(figure)["Coverage"], maps["coverage"].data)


def test_an_image_that_is_wholly_masked():
    geom = GEOM.to_cube([ENERGY])
    counts = Map.from_geom(geom)
    counts.data[0] = 1
    maps = MinkowskiMapEstimator(3, energy_edges="all").run(counts)
    figure = maps.peek(1)
    figure.canvas.draw()
    assert np.isnan(pictures(figure)["Counts"]).all()
    with pytest.raises(ValueError, match="masked"):
        maps.plot_window(image=1)


def test_a_notebook_gets_a_summary_and_a_picture(cube):
    text = cube._repr_html_()
    assert f"D = {np.nanmax(cube['deviation_strength'].data):.1f}" in text
    png = base64.b64decode(re.search(r'base64,([^"]+)', text)[1])
    assert plt.imread(io.BytesIO(png)).std() > 0.1
    assert not plt.get_fignums()


def test_a_notebook_shows_a_result_that_lacks_maps():
    maps = scanned()
    del maps["coverage"]
    assert "significance" in maps._repr_html_()


@pytest.mark.parametrize("position", [(18, 13), (39, 0), GEOM.wcs.pixel_to_world(3, 2)])
def test_the_window_is_the_one_that_the_maps_report(maps, position):
    x, y = position if isinstance(position, tuple) else (3, 2)
    figure = maps.plot_window(position)
    figure.canvas.draw()
    counts, corrected, black = pictures(figure).values()
    padded = np.pad(maps["counts"].data, 2)
    assert_array_equal(counts, padded[y : y + 5, x : x + 5])
    assert_array_equal(black, corrected >= maps["threshold"].data[y, x])
    reported = [maps[name].data[y, x] for name in ("area", "perimeter", "euler")]
    assert_array_equal(naive.functionals(black), reported)
    assert figure.axes[0].get_xlim() == (x - 2.5, x + 2.5)
    assert_array_equal(figure.axes[5].lines[0].get_xydata(), [reported[1:]])


@pytest.mark.parametrize(
    "options",
    [
        {"functionals": "area", "window": 30},
        {"n_realizations": 3, "background_uncertainty": 0.1, "window": 4},
        {"events": 1e7, "acceptance_correction": "global"},
    ],
)
def test_the_default_window_is_that_of_the_peak(options):
    maps = scanned(**options)
    figure = maps.plot_window()
    figure.canvas.draw()
    peak = np.nanmax(maps["deviation_strength"].data)
    assert f"D = {peak:.1f}" in figure.get_suptitle()


def test_shapes_of_two_black_pixels():
    # Of the 36 pairs in 3 x 3 pixels, 12 share an edge, 8 a corner, and 16 nothing.
    perimeters, eulers, chances = shapes_at_area(DensityOfStates.bundled(3), 2)
    assert (list(perimeters), list(eulers)) == ([6, 8], [1, 2])
    assert_allclose(36 * chances, [[12, 8], [0, 16]])


@pytest.mark.parametrize("window", [2, 4, 5])
@pytest.mark.parametrize("wrap", [False, True])
@pytest.mark.parametrize("shape", ["square", "round"])
def test_clear_windows_equal_a_loop(window, wrap, shape):
    excluded = np.zeros((1, 9, 12), dtype=bool)
    excluded[0, [0, 6], [5, 11]] = True
    inside = footprint(window, shape)
    clear = clear_windows(excluded, inside, wrap)
    for y, x in np.ndindex(9, 12):
        rows, columns = np.add(np.nonzero(inside), [[y], [x]]) - window // 2
        columns = columns % 12 if wrap else columns
        touched = bool({(0, 5), (6, 11)} & set(zip(rows, columns, strict=True)))
        assert clear[0, y, x] != touched


def test_the_null_check_leaves_out_the_source():
    maps = scanned(background_model="fixed")
    _, (whole, outside) = plt.subplots(2)
    maps.plot_null_check(n_simulations=0, ax=whole)
    assert maps.plot_null_check("icrs; circle(83, 22, 0.1)", ax=outside) is outside
    levels, shares = whole.lines[0].get_data()
    strength = maps["deviation_strength"].data
    values = strength[np.isfinite(strength)]
    assert_allclose(shares, [np.mean(values >= level) for level in levels], atol=1e-12)
    assert shares[-1] > 0.01

    observed, simulated, nominal = (line.get_ydata() for line in outside.lines)
    assert observed[-1] == 0
    assert_allclose(observed[:30], simulated[:30], rtol=0.3)
    assert np.all(simulated[:80] <= nominal[:80])


def test_the_null_check_of_several_realisations_shows_p_values():
    maps = scanned(n_realizations=2)
    levels, shares = maps.plot_null_check(n_simulations=0).lines[0].get_data()
    sigma = maps["significance"].data
    p = 2 * norm.sf(np.abs(sigma[np.isfinite(sigma)]))
    assert_allclose(shares[1:], [np.mean(p <= 10**-x) for x in levels[1:]], atol=1e-12)


def test_bad_arguments_are_refused_before_a_figure_is_made(maps, cube):
    calls = {
        "no effect on a 2D": lambda: maps.peek(0),
        "one index for each": lambda: cube.peek(0),
        "image must be an integer": lambda: cube.peek((0, 2)),
        "off the map": lambda: maps.plot_window(SkyCoord(263, -22, unit="deg")),
        "pixel x must be": lambda: maps.plot_window((83.0, 22.0)),
        "one SkyCoord": lambda: maps.plot_window("Crab"),
        "masked": lambda: maps.plot_window((0, 0)),
        "every window touches": lambda: maps.plot_null_check("icrs; circle(83,22,2)"),
        "n_simulations": lambda: maps.plot_null_check(n_simulations=-1),
    }
    for message, call in calls.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert not plt.get_fignums()
