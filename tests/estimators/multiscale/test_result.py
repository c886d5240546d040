"""A multiscale result: its file, its checks by simulation, and its pictures."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from builders import ENERGY, assert_same, dataset, filled, grid, on_off, poisson
from gammapy.modeling import Parameter
from gammapy.modeling.models import (
    LogParabolaSpectralModel,
    PowerLawSpectralModel,
    SpectralModel,
)
from numpy.testing import assert_allclose, assert_array_equal
from regions import CirclePixelRegion, PixCoord

from gammapy_minkowski import (
    MinkowskiMaps,
    MultiscaleMapEstimator,
    MultiscaleMaps,
    make_source,
    simulate_counts,
)
from gammapy_minkowski.exceptions import FileFormatError

DATA = Path(__file__).parents[2] / "data"
fixed = MultiscaleMapEstimator(background_model="fixed").run
CORE = CirclePixelRegion(PixCoord(14.5, 11.5), 6)


class OwnSpectrum(SpectralModel):
    tag = "unknown to Gammapy"
    amplitude = Parameter("amplitude", "1e-12 cm-2 s-1 TeV-1")

    @staticmethod
    def evaluate(energy, amplitude):
        return amplitude * energy.to_value("TeV") ** -2.5


def with_source(events=60):
    data = dataset(grid([ENERGY]), response=True)
    source = make_source(data.counts.geom, "gaussian", events, width=4)
    data.counts = simulate_counts(data.background, source, random_state=0)
    return data


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (with_source, {"spectral_model": LogParabolaSpectralModel()}),
        (with_source, {"energy_edges": ["1 TeV", "2 TeV", "8 TeV"]}),
        (with_source, {"background_uncertainty": 0.1, "spectral_model": OwnSpectrum()}),
        (lambda: on_off(2.0), {}),
    ],
)
def test_a_stored_result_repeats_its_search(data, options, tmp_path):
    maps = MultiscaleMapEstimator(**options).run(data())
    maps.write(tmp_path / "maps.fits")
    copies = pickle.loads(pickle.dumps(maps)), copy.deepcopy(maps)
    for other in (MultiscaleMaps.read(tmp_path / "maps.fits"), *copies):
        assert_same(other, maps)
        assert other["scale"].unit == "deg"
        assert other.p_value == maps.p_value
        assert other.search.log_p == pytest.approx(maps.meta["log_p"])
        assert other.planes.images[0].psf == maps.planes.images[0].psf
        assert_allclose(other.at_scale(1).data, maps.at_scale(1).data, atol=1e-5)
    if model := options.get("spectral_model"):
        restored = MultiscaleMaps.read(tmp_path / "maps.fits").planes.spectral_model
        assert_allclose(restored(ENERGY.center), model(ENERGY.center), rtol=1e-6)
    with pytest.raises(FileFormatError, match="MultiscaleMaps"):
        MinkowskiMaps.read(tmp_path / "maps.fits")


def test_a_file_of_format_2_opens_whole():
    stored = MultiscaleMaps.read(DATA / "multiscale-result-v2.fits.gz")
    # The file knows no other spectrum than the one for which it was searched.
    options = {"background_model": "fixed", "spectral_model": PowerLawSpectralModel()}
    fresh = MultiscaleMapEstimator(**options).run(with_source(100))
    assert list(stored) == list(fresh)
    assert stored.meta["settings"]["background_model"] == "fixed"
    assert_array_equal(stored["counts"].data, fresh["counts"].data)
    # It kept one PSF for all energies, and was searched with other weights.
    assert stored.search.log_p == pytest.approx(stored.meta["log_p"], rel=0.15)
    (old,), (new,) = stored.find_sources(), fresh.find_sources()
    assert old["excess"] == pytest.approx(new["excess"], rel=0.02)
    assert old["flux"] == pytest.approx(new["flux"], rel=0.02)


@pytest.mark.parametrize("uncertainty", [0, 0.05])
def test_simulations_agree_with_the_stated_p_value(uncertainty):
    estimator = MultiscaleMapEstimator(
        background_model="fixed", background_uncertainty=uncertainty
    )
    check = estimator.run(with_source()).whole_map_p_value(400)
    assert check.p_value == 1 / 401
    # p = 0.2 is 0.84 sigma. The promise is 0.6 to 1.2 of it, and 400 skies add 0.02.
    assert 0.12 - 0.04 < check.at(0.8416).p_value < 0.24 + 0.04


def test_a_mask_limits_the_simulated_search():
    maps = MultiscaleMapEstimator().run(with_source())
    corner = CirclePixelRegion(PixCoord(2, 2), 7)
    inside = MultiscaleMapEstimator().run(with_source(), mask=corner)
    peak = maps.whole_map_p_value(1, mask=corner).peak
    assert peak == pytest.approx(inside.whole_map_significance, abs=0.05)
    assert peak < 3 < 5 < maps.whole_map_significance
    first, second = (maps.whole_map_p_value(5, n_jobs=n) for n in (1, 2))
    assert_array_equal(first.simulated_peaks, second.simulated_peaks)


def test_the_scaling_of_the_background_is_remembered():
    counts = poisson(grid(), 2)
    maps = fixed(counts, exclusion_mask=CORE)
    assert maps.whole_map_p_value(3).rescaled
    exact = fixed(counts, background=filled(grid(), 2))
    assert not exact.whole_map_p_value(3).rescaled


def test_the_null_check_leaves_out_the_counts_of_excluded_sources():
    maps = fixed(with_source(200))
    shares = []
    for exclusion in (None, CORE):
        ax = maps.plot_null_check(exclusion, n_simulations=2)
        shares.append(np.interp(5, *ax.lines[0].get_data()))
        ax.clear()
    assert shares[0] > 0.1
    assert shares[1] == 0


def test_the_notebook_view_states_the_significance():
    maps = MultiscaleMapEstimator().run(with_source())
    text = maps._repr_html_()
    assert f"{maps.whole_map_significance:.1f} sigma after trials" in text
    assert "image/png" in text


def test_peek_outlines_the_sets_and_numbers_the_sources():
    for events, labels in ((0, []), (100, ["0"])):
        maps = MultiscaleMapEstimator().run(with_source(events))
        ax = maps.peek().axes[-2]
        assert [text.get_text() for text in ax.texts] == labels
        assert len(ax.collections) == len(labels)
    assert_allclose(ax.texts[0].xy, (14.5, 11.5), atol=0.5)
    (outline,) = ax.collections[0].get_paths()
    assert outline.contains_point((14.5, 11.5))


def test_changing_a_table_changes_no_later_one():
    maps = MultiscaleMapEstimator().run(with_source(100))
    maps.find_sources()["ra"][:] = 0
    assert maps.find_sources()["ra"][0] == pytest.approx(83.6, abs=0.05)
    with pytest.raises(ValueError, match="p_value"):
        maps.find_detections(5)
