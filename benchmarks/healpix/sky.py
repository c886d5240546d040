"""The all-sky simulations that the studies on HEALPix share."""

import astropy.units as u
import healpy as hp
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.maps import HpxGeom, Map

from benchmarks.real_fields import fermi_maps, gammapy_data

PARTS = 48  # of the sky, one at a time, to keep the memory for the search


def galaxy(lon, lat):
    """Return counts per square degree: an even glow, and a plane 150 times as bright.

    That is roughly Fermi's sky above 10 GeV after seven years. Angles are in degrees.
    """
    inner = 0.12 + np.exp(-0.5 * (((lon + 180) % 360 - 180) / 35) ** 2)
    return 4 + inner * (500 * np.exp(-abs(lat) / 0.8) + 50 * np.exp(-abs(lat) / 7))


def galactic_map(nside, function, nest=True):
    """Return the all-sky map of counts whose density is a function of l and b."""
    parts = np.array_split(np.arange(12 * nside**2), PARTS)
    density = [function(*hp.pix2ang(nside, part, nest, lonlat=True)) for part in parts]
    data = np.hstack(density) * hp.nside2pixarea(nside, degrees=True)
    return Map.from_geom(HpxGeom(nside, nest, "galactic"), data=data)


def exposure_image():
    """Return Fermi's all-sky exposure for a spectral index of 2.3, in ICRS."""
    cube = Map.read(gammapy_data("fermi_3fhl/fermi_3fhl_exposure_cube_hpx.fits.gz"))
    weights = cube.geom.axes[0].center.value ** -1.3
    data = np.average(cube.data, axis=0, weights=weights)
    return Map.from_geom(cube.geom.to_image(), data=data, unit="cm2 s")


def fermi_sky(nside, seed=0):
    """Return counts, background, exposure, PSF and the sources of a sky like 3FHL's.

    Events are drawn one by one from the PSF's image. An extended source is a disc.
    """
    random, exposure, psf = (
        np.random.default_rng(seed),
        exposure_image(),
        fermi_maps()[2],
    )
    to_icrs = hp.Rotator(coord="GC")

    def exposure_at(lon, lat):
        there = to_icrs(lon, lat, lonlat=True)
        return hp.get_interp_val(exposure.data, *there, exposure.geom.nest, True)

    background = galactic_map(
        nside, lambda *place: galaxy(*place) * exposure_at(*place) / 3.2e11
    )
    path = gammapy_data("catalogs/fermi/gll_psch_v13.fit.gz")
    listed = Table.read(path, 1, unit_parse_strict="silent")
    wide = Table.read(path, "ExtendedSources", unit_parse_strict="silent")
    radii = {row["Source_Name"].strip(): row["Model_SemiMajor"] for row in wide}
    names = listed["Extended_Source_Name"].filled("")
    truth = Table(
        {key.lower(): np.array(listed[key], float) for key in ("GLON", "GLAT")}
    )
    truth["radius"] = [float(radii.get(name.strip(), 0)) for name in names]
    truth["catalog_significance"] = np.array(listed["Signif_Avg"], float)
    truth["counts"] = np.array(listed["Flux"]) * exposure_at(
        truth["glon"], truth["glat"]
    )

    events = truth[np.repeat(np.arange(len(truth)), random.poisson(truth["counts"]))]
    size, weights = len(events), psf.data.astype(float).ravel()
    y, x = np.divmod(
        random.choice(psf.data.size, size, p=weights / weights.sum()), psf.data.shape[1]
    )
    middle = np.array(psf.data.shape) / 2
    offsets = (
        x + random.random(size) - middle[1] + 1j * (y + random.random(size) - middle[0])
    )
    offsets *= psf.geom.pixel_scales[0].deg
    turns = np.exp(2j * np.pi * random.random(size))
    offsets += np.array(events["radius"]) * np.sqrt(random.random(size)) * turns
    origins = SkyCoord(events["glon"], events["glat"], unit="deg", frame="galactic")
    sky = origins.directional_offset_by(np.angle(offsets) * u.rad, abs(offsets) * u.deg)
    counts = random.poisson(background.data).astype(np.float32)
    np.add.at(counts, hp.ang2pix(nside, sky.l.deg, sky.b.deg, True, lonlat=True), 1)
    return Map.from_geom(background.geom, data=counts), background, exposure, psf, truth
