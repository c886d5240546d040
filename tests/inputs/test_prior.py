"""Priors are looked up at the pixels of a search."""

import os
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from builders import CENTER, ENERGY, filled, grid
from gammapy.maps import HpxGeom, WcsGeom
from numpy.testing import assert_allclose

from gammapy_minkowski.geometry.sky import sky_of
from gammapy_minkowski.inputs.prior import FLAT_SHARE, read_prior, trial_weights

hp = pytest.importorskip("healpy")

GEOM = grid(npix=60)
SIGMA = 0.3


def look_up(prior, geom=GEOM, searched=True):
    sky = sky_of(geom)
    return read_prior(prior, sky, np.broadcast_to(searched, sky.grid.shape))


def bell(geom):
    distance = geom.get_coord().skycoord.separation(CENTER).deg
    return np.exp(-0.5 * (distance / SIGMA) ** 2)


def disc(nside, **options):
    return HpxGeom.create(nside=nside, skydir=CENTER, width=4, **options)


def multi_order():
    """Return the bell in cells of order 11 near its centre, and of order 9 outside."""
    center = CENTER.icrs.cartesian.xyz.value
    inner, whole = (hp.query_disc(512, center, r, nest=True) for r in (0.015, 0.04))
    fine = (16 * inner[:, None] + np.arange(16)).ravel()
    uniq, density = [], []
    for nside, cells in ((2048, fine), (512, np.setdiff1d(whole, inner))):
        cosines = center @ hp.pix2vec(nside, cells, nest=True)
        uniq += list(4 * nside**2 + cells)
        density += list(np.exp(-0.5 * (np.degrees(np.arccos(cosines)) / SIGMA) ** 2))
    return Table({"UNIQ": uniq, "PROBDENSITY": density})


def written(tmp_path, form):
    path = tmp_path / "prior.fits"
    if form == "wcs":
        filled(GEOM, bell(GEOM)).write(path)
    elif form == "multi-order":
        table = multi_order()
        table.meta = {"PIXTYPE": "HEALPIX", "ORDERING": "NUNIQ", "COORDSYS": "C"}
        table.write(path)
    else:
        geom = disc(1024, nest=False, frame="icrs")
        columns = {"PIXEL": geom.get_idx()[0], "DISTMU": 0 * bell(geom) - 1}
        meta = {"ORDERING": "RING", "NSIDE": 1024, "COORDSYS": "C"}
        table = Table(
            columns | {"PROB": bell(geom)}, meta=meta, units={"PROB": "1/pix"}
        )
        table.write(path)
    return path


@pytest.mark.parametrize(
    "make",
    [
        lambda _: filled(GEOM, bell(GEOM)),
        lambda _: filled(g := grid(npix=300, binsz=0.013), 1e-90 * bell(g), "sr-1"),
        lambda _: filled(g := grid(npix=90, frame="galactic", proj="AIT"), bell(g)),
        lambda _: filled(g := disc(1024, frame="galactic"), bell(g)),
        lambda _: multi_order(),
        lambda folder: written(folder, "wcs"),
        lambda folder: str(written(folder, "flat")),
        lambda folder: written(folder, "multi-order"),
    ],
)
def test_every_form_gives_the_known_density_levels_and_coverage(make, tmp_path):
    searched = np.arange(60) < 36  # to one sigma beyond the centre
    prior = look_up(make(tmp_path), searched=searched)
    # The bell changes by up to 8% of its peak over half of a cell.
    assert_allclose(prior.density * 2 * np.pi * SIGMA**2, bell(GEOM), atol=0.08)
    assert_allclose(prior.credible_level, 1 - bell(GEOM), atol=0.08)
    assert_allclose(prior.coverage, 0.8413, atol=0.01)


def test_a_healpix_search_gets_the_same():
    geom = disc(512, frame="galactic")
    prior = look_up(multi_order(), geom)
    assert_allclose(prior.credible_level[0], 1 - bell(geom), atol=0.03)
    assert_allclose(prior.coverage, 1, atol=0.01)


def test_a_peak_that_is_narrower_than_a_pixel_is_kept():
    prior = filled(grid(npix=50, binsz=0.002), 0)
    prior.data[26, 24] = 1
    found = look_up(prior)
    assert np.count_nonzero(found.density) == 1
    assert_allclose([found.coverage, found.density.sum() * 0.05**2], 1, rtol=1e-3)


def test_a_cell_that_is_wider_than_the_map_is_covered_in_part():
    table = Table({"UNIQ": np.arange(4, 16), "PROB": np.ones(12)})
    assert_allclose(look_up(table).coverage, 9 / 41253, rtol=1e-3)


def test_values_without_a_unit_are_probabilities_of_pixels():
    geom = WcsGeom.create(binsz=2)
    areas = geom.solid_angle().value
    everywhere = np.ones(areas.shape, bool)
    assert_allclose(look_up(filled(geom, areas), geom).density, 1 / 41253, rtol=1e-3)
    assert trial_weights(look_up(filled(geom, 3), geom).density, everywhere) is None


def test_the_weights_average_to_one_and_keep_a_flat_share():
    searched = np.broadcast_to(np.arange(60) < 36, (60, 60))
    weights = trial_weights(look_up(filled(GEOM, bell(GEOM))).density, searched)
    assert_allclose(weights[searched].mean(), 1)
    assert_allclose(weights.min(), FLAT_SHARE, rtol=1e-6)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (filled(GEOM, bell(GEOM) - 0.1), "not negative, but holds -0.1"),
        (filled(GEOM, np.inf), "finite"),
        (filled(GEOM, 0), "zero or NaN everywhere"),
        (filled(GEOM, np.nan), "zero or NaN everywhere"),
        (filled(grid(npix=1, skydir=(10, -50)), 1), "lies off .* RA 10.00, Dec -50"),
        (filled(grid([ENERGY]), 1), "one image"),
        (Table({"UNIQ": [4, 16], "PROB": [1, 1]}), "overlap"),
        (Table({"UNIQ": [4, 5]}), "PROBDENSITY"),
        (np.ones((60, 60)), "got ndarray"),
    ],
)
def test_a_bad_prior_is_refused(prior, message):
    with pytest.raises((ValueError, TypeError), match=message):
        look_up(prior)


def test_a_prior_under_the_mask_is_refused():
    with pytest.raises(ValueError, match="lies off the searched sky"):
        look_up(filled(GEOM, bell(GEOM) > 0.5), searched=np.arange(60) < 5)


@pytest.mark.skipif("MINKOWSKI_ALERTS" not in os.environ, reason="needs real alerts")
@pytest.mark.parametrize("name", ["bayestar.fits.gz", "bayestar.multiorder.fits.gz"])
def test_the_credible_region_of_a_real_alert_holds_its_share(name):
    geom = HpxGeom.create(nside=128, frame="galactic")
    prior = look_up(Path(os.environ["MINKOWSKI_ALERTS"], name), geom)
    masses = prior.density * hp.nside2pixarea(128, degrees=True)
    assert_allclose([prior.coverage, masses.sum()], 1, atol=0.02)
    assert_allclose(masses[prior.credible_level < 0.9].sum(), 0.9, atol=0.03)
