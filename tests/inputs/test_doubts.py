"""Inputs that would give a wrong map without a word."""

import astropy.units as u
import numpy as np
import pytest
import regions as reg
from builders import (
    CENTER,
    ENERGY,
    altered,
    dataset,
    filled,
    grid,
    peak,
    point_source,
    poisson,
    run,
    summed,
    true_mask,
)
from gammapy.datasets import MapDatasetOnOff
from gammapy.makers import RingBackgroundMaker
from gammapy.modeling import models as gm
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_minkowski.exceptions import (
    IgnoredInputWarning,
    ImplausibleInputWarning,
    LostEventsWarning,
)
from gammapy_minkowski.inputs.smooth_background import smooth_background

GEOM = grid(npix=(60, 60))
DISTANCE = GEOM.separation(CENTER).deg
CIRCLE = reg.CircleSkyRegion(CENTER, 0.3 * u.deg)
POINT = reg.PointSkyRegion(CENTER.directional_offset_by(0, 1 * u.deg))


@pytest.mark.parametrize("level", [0.05, 2, 1000])
@pytest.mark.parametrize("factor", [1e-4, 0.1, 4, 1e3])
def test_a_background_at_the_wrong_scale(level, factor):
    counts = poisson(GEOM, level)
    totals = f"{3600 * level * factor:.6g}".replace("+", r"\+"), int(counts.data.sum())
    with pytest.warns(
        ImplausibleInputWarning, match="to {}, .* to {};".format(*totals)
    ):
        summed(counts, background=level * factor)


def test_one_energy_bin_or_dataset_at_the_wrong_scale():
    data = dataset()
    data.background.data[2] /= 1000
    with pytest.warns(ImplausibleInputWarning, match="in image 2"):
        summed(data, energy_edges="all")


@pytest.mark.parametrize("level", [0.01, 2])
@pytest.mark.parametrize("width", [0.03, 0.2])
def test_a_bright_source_alone_is_plausible(level, width):
    counts = poisson(GEOM, level + 1e4 * np.exp(-0.5 * (DISTANCE / width) ** 2))
    assert summed(counts, background=level).counts.sum() > 3 * 3600 * level
    summed(counts, exclusion_mask=reg.CircleSkyRegion(CENTER, 1.6 * u.deg))


@pytest.mark.filterwarnings("ignore::gammapy_minkowski.exceptions.LostEventsWarning")
@pytest.mark.parametrize("level", [0.02, 30])
@pytest.mark.parametrize(
    ("name", "factor"), [("background", 1), ("background", 0.9), ("exposure", 5)]
)
@pytest.mark.filterwarnings("ignore::gammapy_minkowski.exceptions.LostEventsWarning")
def test_the_counts_as_their_own_background(level, name, factor):
    counts = poisson(GEOM, level)
    with pytest.raises(ValueError, match="follows the counts"):
        summed(counts, **{name: counts * factor})


@pytest.mark.parametrize(("radius", "source"), [(0.2, 0), (0.7, 0), (1.1, 1)])
def test_an_exclusion_map_with_one_for_excluded(radius, source):
    counts, excluded = (
        poisson(GEOM, 2 + source * (radius > DISTANCE)),
        radius > DISTANCE,
    )
    with pytest.warns(ImplausibleInputWarning, match="exclusion_mask leaves only"):
        summed(counts, exclusion_mask=filled(GEOM, excluded))
    field = summed(counts, exclusion_mask=filled(GEOM, ~excluded))
    assert_allclose(field.background, 2, rtol=0.05)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("exclusion_mask", [CIRCLE, POINT], "points or lines"),
        ("exclusion_mask", CIRCLE | POINT, "points or lines"),
        ("exclusion_mask", [CIRCLE, reg.LineSkyRegion(CENTER, POINT.center)], "lines"),
        ("exclusion_mask", "icrs;circle(83.6,22,.3);x point 83 22", "points"),
        ("exclusion_mask", "circle[[5pix,5pix],2pix]\nsymbol[[9pix,9pix],.]", "points"),
        ("mask", "icrs;circle(83.6,22,.3);-point(83.6,22)", "points"),
        ("exclusion_mask", 'icrs;circle(83.6,22,5")', "cover no pixel"),
    ],
)
def test_shapes_that_leave_nothing_out(name, value, cause):
    with pytest.warns(IgnoredInputWarning, match=f"^{name}.*{cause}.*a radius"):
        summed(poisson(GEOM, 2), **{name: value})


def test_points_alone_are_refused_and_regions_off_the_map_are_not():
    with pytest.raises(ValueError, match="give each point a radius"):
        summed(poisson(GEOM, 2), exclusion_mask=[POINT])
    away = 'icrs;circle(83.6,24,5");text(83.6,22) # text={Crab}'
    assert summed(poisson(GEOM, 2), exclusion_mask=away).planes.images[0].outside.all()


@pytest.mark.parametrize("name", ["mask_fit", "mask_safe"])
def test_weights_in_a_datasets_mask(name):
    data = dataset(**{name: filled(grid([ENERGY]), 0.3)})
    with pytest.warns(IgnoredInputWarning, match=f"{name}.*weights"):
        assert summed(data).used.all()


def with_a_nan(geom, unit=""):
    values = filled(geom, 1, unit)
    values.data[..., 3, 4] = np.nan
    return values


@np.errstate(invalid="ignore")
def broken_models():
    spectrum, shape = gm.PowerLawSpectralModel(), point_source().spatial_model
    background = gm.FoVBackgroundModel(dataset_name="first", name="odd")
    background.spectral_model.norm.value = np.nan
    table = gm.TemplateSpectralModel(
        [1, 3, 9] * u.TeV, [1, np.nan, 1] * spectrum.amplitude.unit
    )
    templates = [
        gm.TemplateSpatialModel(
            with_a_nan(grid(), "sr-1"), normalize=flag, filename="a.fits"
        )
        for flag in (False, True)
    ]
    return [
        point_source(index=np.nan, name="odd"),
        point_source(amplitude=np.inf, name="odd"),
        gm.SkyModel(
            gm.PowerLawSpectralModel(reference="-1 TeV", index=2.5), shape, name="odd"
        ),
        gm.SkyModel(table + spectrum, shape, name="odd"),
        *(gm.SkyModel(spectrum, template, name="odd") for template in templates),
        gm.TemplateNPredModel(with_a_nan(grid([ENERGY])), name="odd"),
        background,
    ]


@pytest.mark.parametrize("model", broken_models())
def test_a_model_with_nan_is_refused_by_name(model):
    data = dataset(response=True)
    with pytest.raises(ValueError, match="model 'odd' cannot be used"):
        summed(data, known_sources=model)
    data.models = [model]
    with pytest.raises(ValueError, match="model 'odd' cannot be used"):
        summed(data)


def test_nan_in_a_masked_part_of_a_template_is_harmless():
    template = with_a_nan(grid([ENERGY]))
    model = gm.TemplateNPredModel(template * 0.1)
    field = summed(dataset(), known_sources=model, mask=template > 0)
    assert_allclose(field.known.sum(), 0.3 * 719, rtol=1e-6)


def test_sky_models_are_refused_where_gammapy_would_misplace_them():
    geom = altered(grid([ENERGY]), CTYPE1="ELON-TAN", CTYPE2="ELAT-TAN")
    with pytest.raises(ValueError, match=r"wrong place.*ecliptic"):
        summed(dataset(geom, response=True), known_sources=point_source())


def test_a_smoothed_background_holds_at_the_rim_of_the_mask():
    inside, acceptance = DISTANCE < 1.2, np.exp(-0.5 * DISTANCE**2)
    data = MapDatasetOnOff(
        counts=poisson(GEOM, 20 * acceptance * inside),
        counts_off=poisson(GEOM, 100 * acceptance * inside, seed=1),
        acceptance=filled(GEOM, acceptance),
        acceptance_off=filled(GEOM, 5 * acceptance),
        mask_safe=filled(GEOM, inside) > 0,
    )
    smooth = smooth_background(data, "0.2 deg")
    # At the rim, 100 pixels of 50 Off counts each give 1.4%.
    assert_allclose(smooth.background.data, 20 * acceptance * inside, rtol=0.05)
    assert peak(run(smooth)) < 6.2


def ring_dataset(excluded_radius):
    geom = GEOM.to_cube([ENERGY.squash()])
    data = dataset(geom, mask_safe=true_mask(geom))
    outside = filled(geom, excluded_radius < DISTANCE) > 0
    return RingBackgroundMaker("0.3 deg", "0.3 deg", exclusion_mask=outside).run(data)


def test_a_ring_wholly_in_exclusion_regions():
    cause = "ring lies wholly in exclusion regions"
    with pytest.raises(ValueError, match=cause):
        summed(ring_dataset(9))
    with pytest.warns(LostEventsWarning, match=cause):
        field = summed(ring_dataset(1.4))
    assert not field.used[0][DISTANCE < 0.75].any()
    assert field.used[0][DISTANCE > 0.85].all()


def test_a_background_that_is_negative_by_rounding():
    counts, background = poisson(GEOM, 0.1), filled(GEOM, 0.1)
    counts.data[3, 4], background.data[3, 4] = 0, -2e-6
    assert_array_equal(
        np.argwhere(~summed(counts, background=background).used), [[3, 4]]
    )
