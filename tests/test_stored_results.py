"""Results of format 3 open. The older formats are tested beside their classes."""

from pathlib import Path

import pytest
from astropy.coordinates import SkyCoord

from gammapy_minkowski import (
    MinkowskiMaps,
    MultiscaleMaps,
    TransientMaps,
    TransientTable,
)

DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize(
    ("kind", "name"), [(MinkowskiMaps, "result"), (MultiscaleMaps, "multiscale-result")]
)
def test_a_result_with_a_fitted_background_opens_whole(kind, name):
    # A point at pixel (9, 13), on two energy bins whose model was 1 per pixel.
    maps = kind.read(DATA / f"{name}-v3.fits.gz")
    assert maps["counts"].data.sum() == 1517
    assert maps["background"].data.sum() == pytest.approx(1295.34, abs=0.01)
    assert maps["exclusion_mask"].data.dtype == bool
    assert maps.meta["settings"]["background_model"] == "fit"
    (row,) = maps.find_sources()
    truth = maps.geom.to_image().pix_to_coord((9, 13))
    place = SkyCoord(row["ra"], row["dec"], unit="deg")
    assert place.separation(SkyCoord(*truth)).deg < 0.04
    assert maps.whole_map_p_value(3).p_value == 1 / 4


def test_a_search_for_bursts_and_its_table_open_whole():
    maps = TransientMaps.read(DATA / "transient-result-v3.fits.gz")
    (stored,) = TransientTable.read(DATA / "transients-v3.ecsv")
    (row,) = maps.find_transients()
    assert row["start"].isot == stored["start"].isot
    assert row["significance"] == pytest.approx(stored["significance"])
    assert stored["significance"] > 5
