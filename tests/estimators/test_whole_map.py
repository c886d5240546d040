import functools
from dataclasses import replace

import numpy as np
import pytest
from builders import assert_same, grid, poisson, search
from gammapy.maps import Map, MapAxis, WcsGeom
from local_ray import local_cluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gammapy_minkowski import (
    MinkowskiMapEstimator,
    MinkowskiMaps,
    WholeMapPValue,
    make_source,
    simulate_counts,
)

GEOM = WcsGeom.create(npix=12, binsz=0.1)
CUBE = GEOM.to_cube([MapAxis.from_energy_bounds("1 TeV", "10 TeV", 2)])
Y, X = np.indices((12, 12))
CORNER = Map.from_geom(GEOM, data=(X < 2) & (Y < 3))
# To leave only that corner for the scaling looks like an inverted exclusion map.
ONLY_A_CORNER = pytest.mark.filterwarnings("ignore:exclusion_mask leaves only")
fixed = functools.partial(MinkowskiMapEstimator, background_model="fixed")


def flat(level=2.0):
    return Map.from_geom(GEOM, data=level)


def scanned(*sources, **options):
    counts = simulate_counts(flat(), *sources, random_state=0)
    return fixed(4, **options).run(counts, background=2.0)


def cube_with_a_mask_and_a_known_source(seed):
    background = Map.from_geom(CUBE, data=[[[3.0]], [[0.5]]] * (1 + X / 6))
    known = make_source(CUBE, "gaussian", 50, width=3)
    counts = simulate_counts(background, known, random_state=seed)
    estimator = fixed(4, energy_edges="all", random_state=seed)
    maps = estimator.run(
        counts, background=background, known_sources=known, mask=~CORNER
    )
    return maps.whole_map_p_value(9, random_state=seed)


def scaled_to_the_whole_map(seed):
    counts = simulate_counts(flat(), random_state=seed)
    maps = fixed(10, functionals="area", random_state=seed).run(counts)
    return maps.whole_map_p_value(9, random_state=seed)


def scaled_to_six_pixels(seed):
    counts = simulate_counts(flat(10.0), random_state=seed)
    estimator = fixed(6, random_state=seed)
    maps = estimator.run(counts, exclusion_mask=CORNER)
    return maps.whole_map_p_value(9, random_state=seed)


@pytest.mark.parametrize(
    "analyse",
    [
        cube_with_a_mask_and_a_known_source,
        scaled_to_the_whole_map,
        pytest.param(scaled_to_six_pixels, marks=ONLY_A_CORNER),
    ],
)
def test_the_p_value_is_uniform_on_empty_sky(analyse):
    results = [analyse(seed) for seed in range(100)]
    assert {r.rescaled for r in results} == {"scaled" in analyse.__name__}
    ranks = np.array([result.n_exceeding for result in results])
    assert stats.chisquare(np.bincount(ranks // 2, minlength=5)).pvalue > 1e-3
    # Uniform on 0 to 9: the mean of 100 is 4.5 +- 0.29, and we allow three errors.
    assert abs(ranks.mean() - 4.5) < 0.87


@ONLY_A_CORNER
def test_scaling_on_few_pixels_raises_the_peaks_of_empty_sky():
    counts = simulate_counts(flat(10.0), random_state=0)
    maps = fixed(6).run(counts, exclusion_mask=CORNER)
    unscaled = fixed(6).run(counts, background=maps["background"])
    exact, scaled = (m.whole_map_p_value(40).simulated_peaks for m in (unscaled, maps))
    told = unscaled.whole_map_p_value(40, exclusion_mask=CORNER)
    assert_array_equal(told.simulated_peaks, scaled)
    assert scaled.mean() > 1.3 * exact.mean()


def test_a_source_gives_an_upper_limit_unless_the_mask_hides_it():
    maps = scanned(make_source(GEOM, "point", 30))
    result = maps.whole_map_p_value(19)
    assert result.peak == maps["deviation_strength"].data.max()
    assert result.p_value == 0.05
    assert_allclose(result.interval(0.9), [0, 1 - 0.05 ** (1 / 19)])
    assert "p < 0.15 at 95%" in repr(result)
    part = maps.whole_map_p_value(19, mask=CORNER)
    assert part.peak == maps["deviation_strength"].data[:3, :2].max()
    assert np.all(part.simulated_peaks <= result.simulated_peaks)
    assert part.simulated_peaks.mean() < 0.7 * result.simulated_peaks.mean()


def test_the_uncertainty_is_binomial():
    result = WholeMapPValue(80.0, np.arange(100.0), rescaled=False, seed=0)
    assert result.n_exceeding == 20
    assert_allclose(result.interval(), stats.binomtest(20, 100).proportion_ci())
    assert_allclose(result.error, 0.04, rtol=0.02)
    assert result.at(0).interval()[1] == result.at(0).p_value == 1


def test_only_the_seed_changes_the_simulations(tmp_path):
    maps = scanned(n_realizations=2, background_uncertainty=0.1)
    first = maps.whole_map_p_value(6, random_state=None)
    assert len(set(first.simulated_peaks)) > 3
    maps.write(tmp_path / "maps.fits")
    again = MinkowskiMaps.read(tmp_path / "maps.fits").whole_map_p_value(
        8, random_state=first.seed, n_jobs=2
    )
    assert_array_equal(again.simulated_peaks[:6], first.simulated_peaks)
    assert (maps.whole_map_p_value(6).simulated_peaks != first.simulated_peaks).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_simulations": 0}, "n_simulations"),
        ({"n_simulations": 1e3}, "n_simulations"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"parallel_backend": "mpi"}, "parallel_backend"),
        ({"mask": Map.from_geom(GEOM, dtype=bool)}, "mask leaves no pixel"),
        ({"exclusion_mask": Map.from_geom(GEOM, dtype=bool)}, "no pixel to scale"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        scanned().whole_map_p_value(**arguments)


# Ray leaves its log files and child processes to the garbage collector.
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::FutureWarning")
def test_ray_gives_the_same_simulations_and_search():
    maps = scanned()
    wide = poisson(grid(npix=(600, 20)), 2)  # two tiles
    with local_cluster():
        on_ray = maps.whole_map_p_value(20, parallel_backend="ray", n_jobs=1)
        searched = search(wide, background=2, parallel_backend="ray")
        simulated = searched.whole_map_p_value(4, parallel_backend="ray")
    assert_array_equal(
        on_ray.simulated_peaks, maps.whole_map_p_value(20).simulated_peaks
    )
    assert_same(searched, search(wide, background=2))
    assert_array_equal(
        simulated.simulated_peaks, searched.whole_map_p_value(4).simulated_peaks
    )


def independent_peaks(n_tests, size, seed=0):
    """Return the highest of ``n_tests`` independent deviation strengths."""
    return -np.log10(np.random.default_rng(seed).beta(1, n_tests, size))


@pytest.mark.parametrize("n_tests", [None, 500])
def test_the_extrapolation_is_cautious_for_independent_windows(n_tests):
    peak = -np.log10(1e-3 / 500)
    p_values = [
        WholeMapPValue(peak, peaks, False, 0, n_tests=n_tests).extrapolated_p_value
        for peaks in independent_peaks(500, (200, 99))
    ]
    assert 0.999e-3 < np.percentile(p_values, 10) <= np.max(p_values) < 4e-3


def test_the_extrapolation_holds_on_small_maps():
    """Windows overlap here, and 2,000 skies know a rate of 1e-2 to 22%."""
    result = scanned().whole_map_p_value(2000)
    assert result.n_tests == 144
    peak = np.quantile(result.simulated_peaks, 0.99)
    p_values = [
        replace(result, peak=peak, simulated_peaks=peaks).extrapolated_p_value
        for peaks in result.simulated_peaks[:1980].reshape(20, 99)
    ]
    assert 0.01 / 1.3 < np.median(p_values) < 0.01 / 0.3


@pytest.mark.parametrize("n_simulations", [1, 9, 99])
@pytest.mark.parametrize("statistic", ["D", "significance"])
def test_the_extrapolation_falls_and_stays_positive(statistic, n_simulations):
    peaks = independent_peaks(100, n_simulations)
    result = WholeMapPValue(0.0, peaks, False, 0, statistic)
    heights = [*np.linspace(0, 12, 100), 1e3, 1e9]
    p_values = np.array([result.at(height).extrapolated_p_value for height in heights])
    assert p_values[0] == 1
    assert np.all(np.diff(p_values) <= 0)
    assert 0 < p_values[-1] < 1e-300


def test_the_extrapolation_of_significances():
    peaks = np.random.default_rng(0).normal(size=9999)
    result = WholeMapPValue(4.5, peaks, False, 0, "significance")
    assert result.extrapolated_p_value == pytest.approx(stats.norm.sf(4.5), rel=0.06)
    assert f"extrapolated {result.extrapolated_p_value:.2g}" in repr(result)
    with pytest.raises(ValueError, match="'D' or 'significance'"):
        _ = replace(result, statistic="score").extrapolated_p_value


def test_with_a_fitted_background_the_p_value_is_not_too_small():
    results = []
    for seed in range(60):
        counts = simulate_counts(flat(2.4), random_state=seed)
        maps = MinkowskiMapEstimator(4, random_state=seed).run(counts, background=2)
        results.append(maps.whole_map_p_value(9, random_state=seed))
    # A uniform rank has the mean 4.5, which 60 skies know to 0.37.
    assert 3.6 < np.mean([result.n_exceeding for result in results]) < 6.5
