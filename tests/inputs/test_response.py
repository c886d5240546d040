"""The PSF and the signal per flux of each image."""

import astropy.units as u
import numpy as np
import pytest
from builders import (
    CENTER,
    ENERGY,
    ENERGY_TRUE,
    PHASE,
    dataset,
    filled,
    grid,
    on_off,
    point_source,
    poisson,
    true_mask,
)
from gammapy.irf import (
    EDispKernel,
    EDispKernelMap,
    EDispMap,
    PSFKernel,
    PSFMap,
    RecoPSFMap,
)
from gammapy.maps import Map, MapAxis
from gammapy.modeling.models import PowerLawSpectralModel
from numpy.testing import assert_allclose

from gammapy_minkowski.geometry.grids import array_shape
from gammapy_minkowski.inputs.arguments import read_planes
from gammapy_minkowski.stats.psf import Psf

SHARES = np.array([4, 2, 1]) / 7  # of the flux in ENERGY, at an index of 2
SIGMAS = [0.12, 0.08, 0.05]
TRUE = MapAxis.from_energy_bounds(0.5, 16, 10, unit="TeV", name="energy_true")


def signal(data, **options):
    planes = read_planes(data, **options)
    images = [one.total.response.signal for one in planes.images]
    return None if images[0] is None else np.reshape(images, array_shape(planes.geom))


def widths(data, psf=None, **options):
    images = read_planes(data, psf=psf, **options).images
    return [one.psf and one.psf.width for one in images]


def varying_psf(axis=ENERGY_TRUE, kind=PSFMap, **options):
    return kind.from_gauss(axis, sigma=SIGMAS * u.deg, **options)


@pytest.mark.parametrize("kind", ["none", "kernel map", "migration map"])
def test_the_signal_is_what_gammapy_predicts(kind):
    data = dataset(exposure=filled(grid([TRUE]), 1e8, "m2 s"))
    data.exposure.data *= np.linspace(1, 3, 10)[:, None, None]
    if kind == "kernel map":
        kernel = EDispKernel.from_gauss(TRUE, ENERGY, sigma=0.3, bias=0)
        data.edisp = EDispKernelMap.from_edisp_kernel(kernel)
    elif kind == "migration map":
        data.edisp = EDispMap.from_diagonal_response(TRUE)
    source = point_source(index=2.7)
    ours = signal(data, energy_edges="all", spectral_model=source.spectral_model)
    data.models = [source]
    flux = source.spectral_model.integral(1 * u.TeV, 8 * u.TeV).to_value("cm-2 s-1")
    predicted = data.npred_signal().data.sum(axis=(1, 2))
    assert_allclose(flux * ours[:, 12, 15], predicted, rtol=1e-4)


def test_each_pixel_takes_the_dispersion_of_its_cell_or_the_nearest_filled_one():
    data = dataset(response=True)
    cells = grid(npix=(3, 1), binsz=(0.5, 1.2))
    data.edisp = EDispKernelMap.from_diagonal_response(ENERGY, ENERGY_TRUE, cells)
    data.edisp.edisp_map.data = data.edisp.edisp_map.data * [0.5, 1, 0]
    assert_allclose(signal(data)[0, 3], np.repeat([0.5e12, 1e12, 1e12], 10))


def test_masks_and_cutouts_of_several_datasets_add_up():
    whole = dataset(response=True, mask_safe=true_mask(grid([ENERGY])))
    whole.mask_safe.data[0] = False
    part = dataset(grid([ENERGY]).cutout(CENTER, 0.5), response=True, name="second")
    total = signal([whole, part])[0]
    assert_allclose([total[0, 0], total[12, 15]], np.array([3, 10]) / 7 * 1e12)
    apart = signal([whole, part], stack=False)[:, 0]
    assert_allclose(apart[:, 12, 15], np.array([3, 7]) / 7 * 1e12)
    assert apart[1, 0, 0] == 0


def test_a_flux_is_over_the_fields_energy_range():
    ours = signal(dataset(response=True), energy_edges=[2, 4, 8] * u.TeV)
    assert_allclose(ours[:, 0, 0], np.array([2, 1]) / 3 * 1e12)


def test_pixels_without_off_counts_keep_their_signal():
    data = on_off(1.0, background=0.1)
    data.exposure = filled(grid([ENERGY_TRUE]), 1, "cm2 s")
    assert_allclose(signal(data), 1)


@pytest.mark.parametrize("axes", [[ENERGY, PHASE], [PHASE, ENERGY]])
def test_the_exposure_of_a_map_may_be_coarse_and_without_a_unit(axes):
    counts, exposure = poisson(grid(axes), 2), filled(grid(npix=9, binsz=0.3), 7.0)
    ours = signal(counts, background=2, exposure=exposure, energy_edges="all")
    by_energy = np.moveaxis(ours, counts.geom.axes.index_data("energy"), -1)
    assert_allclose(by_energy, np.broadcast_to(7 * SHARES, by_energy.shape))
    for unit in ("", "m2 s"):
        planes = read_planes(counts, exposure=exposure.copy(unit=unit))
        assert planes.images[0].response.has_flux == bool(unit)


def test_without_a_response_there_is_neither_signal_nor_psf():
    data = dataset()
    assert signal(data) is None
    assert widths(data) == [None]
    data.psf = PSFMap.from_geom(varying_psf().psf_map.geom)
    assert widths(data) == [None]


@pytest.mark.parametrize("psf", [varying_psf(), varying_psf(ENERGY, RecoPSFMap)])
def test_each_energy_bin_has_its_psf(psf):
    data = dataset(response=True)
    data.psf = psf
    assert_allclose(widths(data, energy_edges="all"), SIGMAS, rtol=0.01)
    assert_allclose(widths(data), Psf(tuple(SHARES), tuple(SIGMAS)).width, rtol=0.01)


def test_the_psf_follows_the_signal_and_ignores_masked_bins():
    data = dataset(response=True, mask_safe=true_mask(grid([ENERGY])))
    data.psf = varying_psf(geom=grid(npix=3, binsz=0.5))
    data.psf.psf_map.data[0, 1:] = 0
    data.psf.psf_map.data[..., 1, 1] = np.nan
    data.mask_safe.data[0] = False
    hard = PowerLawSpectralModel(index=1)
    assert_allclose(
        widths(data, spectral_model=hard),
        Psf((1, 1), tuple(SIGMAS[1:])).width,
        rtol=0.01,
    )
    assert min(filter(None, widths(data, energy_edges="all"))) > 0.049


def test_datasets_mix_their_psfs_or_keep_them():
    first, second = (
        dataset(response=True),
        dataset(response=True, name="second", seed=1),
    )
    second.psf = PSFMap.from_gauss(ENERGY_TRUE, sigma=0.12 * u.deg)
    second.exposure *= 3
    assert_allclose(widths([first, second]), Psf((1, 3), (0.06, 0.12)).width, rtol=0.01)
    assert_allclose(widths([first, second], stack=False), [0.06, 0.12], rtol=0.01)


@pytest.mark.parametrize(
    "kind", ["angle", "text", "map", "map file", "kernel", "cube", "image", "file"]
)
def test_every_kind_of_psf_gives_the_same_width(kind, tmp_path):
    psf_map = PSFMap.from_gauss(ENERGY_TRUE, sigma=0.1 * u.deg)
    kernel = PSFKernel.from_gauss(grid([ENERGY_TRUE]), 0.1 * u.deg, 0.6 * u.deg)
    image = kernel.psf_kernel_map.slice_by_idx({"energy_true": 0})
    path = tmp_path / "psf.fits"
    if "file" in kind:
        (image if kind == "file" else psf_map).write(path)
    psf = {
        "angle": 6 * u.arcmin,
        "text": "0.1 deg",
        "map": psf_map,
        "map file": path,
        "kernel": kernel,
        "cube": kernel.psf_kernel_map,
        "image": image,
        "file": str(path),
    }[kind]
    for axes in ([], [ENERGY]):
        assert_allclose(widths(poisson(grid(axes), 2), psf, background=2), 0.1, 0.01)


def corner():
    kernel = Map.create(npix=9, binsz=0.05)
    kernel.data[0, 0] = 1
    return kernel


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (0.1, "as an angle"),
        (0 * u.deg, "above 0"),
        (np.nan * u.deg, "not NaN"),
        ("1 TeV", "as an angle"),
        ("missing.fits", "no angle and no FITS file"),
        (filled(grid(), 0), "empty or NaN"),
        (filled(grid(), np.nan), "NaN"),
        (PSFMap.from_geom(varying_psf().psf_map.geom), "empty or NaN"),
        (corner(), "not centred"),
    ],
)
def test_a_bad_psf_is_refused(psf, message):
    with pytest.raises((TypeError, ValueError), match=message):
        widths(dataset(), psf)


def test_an_exposure_that_does_not_fit_is_refused():
    data = dataset(response=True)
    data.exposure = filled(grid([ENERGY_TRUE, PHASE]), 1, "m2 s")
    with pytest.raises(ValueError, match="phase"):
        widths(data)
