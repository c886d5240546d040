"""A sky like Fermi-LAT's, whose PSF narrows by a factor 17 over its energy range.

Pixels are 0.1 deg, and the exposure is flat. The PSF is Gaussian, and its 68% radius is
the quadratic sum of 0.8 deg (E / GeV)^-0.8 and 0.1 deg. The background has the index
2.4, and one count in a pixel above 1 GeV. Twelve bins cover 300 MeV to 300 GeV.
"""

import astropy.units as u
import numpy as np
from gammapy.datasets import MapDataset
from gammapy.irf import EDispKernelMap, PSFMap
from gammapy.maps import HpxGeom, Map, MapAxis, WcsGeom
from scipy import special

PIXEL = 0.1  # deg
EDGES = np.geomspace(0.3, 300, 13)  # GeV
SIGMAS = np.hypot(0.8 * (EDGES[1:] * EDGES[:-1]) ** -0.4, 0.1) / 1.51  # deg


def shares(index):
    parts = np.diff(EDGES ** (1.0 - index))
    return parts / parts.sum()


def fermi_like(side=128, depth=1.0, nside=None):
    """Return the dataset without noise; ``depth`` multiplies the background."""
    axis = MapAxis.from_energy_edges(EDGES * u.GeV)
    true = axis.copy(name="energy_true")
    image = WcsGeom.create(npix=side, binsz=PIXEL, proj="TAN")
    if nside:
        image = HpxGeom.create(nside, nest=True, region=f"DISK(0,0,{side * PIXEL / 2})")
    geom = image.to_cube([axis])
    levels = -depth * np.diff(EDGES**-1.4).reshape(-1, *[1] * len(image.data_shape))
    background = Map.from_geom(geom, data=levels * np.ones(geom.data_shape))
    radii = MapAxis.from_edges(np.linspace(0, 6**0.5, 301) ** 2 * u.deg, name="rad")
    counts = np.random.default_rng(0).poisson(background.data)
    return MapDataset(
        counts=Map.from_geom(geom, data=1.0 * counts),
        background=background,
        mask_safe=Map.from_geom(geom, data=background.data > 0),
        exposure=Map.from_geom(image.to_cube([true]), data=1.0, unit="cm2 s"),
        psf=PSFMap.from_gauss(true, radii, SIGMAS * u.deg),
        edisp=EDispKernelMap.from_diagonal_response(axis, true),
    )


def source(geom, index):
    """Return each bin's share of a point source in each pixel, from its formula."""
    image = geom.to_image()
    if geom.is_hpx:  # the mean of 16 parts of each pixel
        fine = HpxGeom.create(4 * image.nside[0], nest=True)
        pixels = 16 * image.local_to_global((np.arange(image.npix[0]),))[0]
        lon, lat = fine.pix_to_coord(((pixels[:, None] + np.arange(16)).ravel(),))
        radii = np.hypot((lon.value + 180) % 360 - 180, lat.value).reshape(-1, 16)
        parts = np.exp(-0.5 * (radii / SIGMAS[:, None, None]) ** 2).mean(axis=2)
        area = image.solid_angle().to_value("deg2")
        return (shares(index) * area / (2 * np.pi * SIGMAS**2))[:, None] * parts
    side = image.data_shape[0]
    edges = (np.arange(side + 1) - side // 2 - 0.75) * PIXEL
    rows = np.diff(special.ndtr(edges / SIGMAS[:, None]))
    return shares(index)[:, None, None] * rows[:, :, None] * rows[:, None]
