"""A source keeps its place on the sky, in any frame and orientation of the map."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from builders import altered, grid, poisson, used
from regions import EllipseSkyRegion

from gammapy_minkowski import fit_point_sources, make_source

GEOM = grid(npix=(31, 31))
# For each grid: its cards, its frame, and the pixel 0.3 degrees north of its centre.
GRIDS = {
    "ecliptic": (
        {"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN"},
        "barycentricmeanecliptic",
        (21, 15),
    ),
    "fk4": ({"RADESYS": "FK4", "EQUINOX": 1950.0}, "fk4", (21, 15)),
    "flipped": ({"CDELT2": -0.05}, "icrs", (9, 15)),
    "latitude first": (
        {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": 22.0, "CRVAL2": 83.6},
        "icrs",
        (15, 9),
    ),
}


@pytest.fixture(params=GRIDS)
def field(request):
    cards, frame, pixel = GRIDS[request.param]
    counts = poisson(altered(GEOM, **cards), 2)
    counts.data[pixel] += 300
    return counts, pixel, SkyCoord(83.6, 22.3, unit="deg", frame=frame).icrs


def test_a_source_is_listed_and_masked_where_it_is(run, field):
    counts, pixel, truth = field
    row = run(counts, background=2).find_sources()[0]
    assert truth.separation(SkyCoord(row["ra"], row["dec"], unit="deg")).deg < 0.02
    around = EllipseSkyRegion(truth, 0.09 * u.deg, 0.06 * u.deg)
    assert np.argwhere(used(run(counts, background=2, mask=around))).tolist() == [
        list(pixel)
    ]


def test_a_source_is_simulated_and_fitted_where_it_is(field):
    counts, pixel, truth = field
    source = make_source(counts.geom, "gaussian", counts=9, width=3, position=truth)
    fit = fit_point_sources(counts, truth, psf="0.02 deg", background=2)
    for image in (source.data, fit.npred.data):
        assert np.unravel_index(image.argmax(), image.shape) == pixel
