"""Simulated fields: empty sky, and sources to inject into it."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import Map, WcsGeom

from ..geometry import alignment, frames, grids
from ..utils.checks import root_seed
from ..utils.limits import MAX_COUNTS
from .profiles import source_profile

__all__ = ["make_source", "simulate_counts"]


def make_source(
    geom: WcsGeom,
    shape: str,
    counts: Any,
    *,
    position: SkyCoord | None = None,
    width: Any = None,
    detail: Any = None,
    angle: Any = None,
    random_state: Any = 0,
) -> Map:
    """Map the expected counts of a test source.

    The source is drawn in the map's pixels, without a PSF or an acceptance.

    ============== ======================== =========================
    ``shape``      ``width``                ``detail``
    ============== ======================== =========================
    ``"point"``    (one pixel)
    ``"flat"``     side of a square
    ``"gaussian"`` FWHM
    ``"shell"``    outer diameter of a ring its thickness
    ``"filament"`` length of a straight bar its thickness
    ``"clumpy"``   diameter of a disc       FWHM of its eight clumps
    ``"ripple"``   side of a square         half a wavelength
    ============== ======================== =========================

    Parameters
    ----------
    geom : gammapy.maps.WcsGeom
        The map's geometry.
    shape : str
        One of the shapes above.
    counts : float or array_like
        The source's expected events in each image, those that fall off the map
        included. An array gives one number for each bin of the further axes. A ripple
        adds half of them in its crests, and removes as many in its troughs.
    position : astropy.coordinates.SkyCoord, optional
        The source's centre; by default that of the map.
    width, detail : float or astropy.units.Quantity or str
        Lengths in pixels, or angles. ``width`` is from 1 to 1000 pixels. ``detail`` is
        from a hundredth to a half of it, and an eighth by default.
    angle : float or astropy.units.Quantity or str, optional
        The direction of a filament, or of a ripple's crests, counterclockwise from the
        map's x axis. A number is in degrees.
    random_state : int, str, numpy.random.Generator or RandomState, or None
        Places the clumps.

    Returns
    -------
    gammapy.maps.WcsNDMap
        The expected counts, for `simulate_counts` or as ``known_sources``.

    Examples
    --------
    >>> from gammapy.maps import WcsGeom
    >>> from gammapy_minkowski import make_source
    >>> geom = WcsGeom.create(npix=50, binsz=0.02)
    >>> shell = make_source(geom, "shell", counts=200, width="0.3 deg")
    >>> round(float(shell.data.sum()), 6)
    200.0
    """
    if not isinstance(geom, WcsGeom) or not geom.is_regular:
        raise TypeError(
            f"geom must be a WcsGeom with one pixel size, got {type(geom).__name__}"
        )
    grids.check_size("geom", geom.data_shape)
    events = np.asarray(counts)
    if events.dtype.kind not in "iuf" or not np.all(np.abs(events) <= MAX_COUNTS):
        raise ValueError(
            f"counts must be finite numbers up to {MAX_COUNTS:.0e}, got {counts!r}"
        )
    if events.shape not in ((), geom.data_shape[:-2]):
        raise ValueError(
            "counts must be one number, or one for each image (the shape "
            f"{geom.data_shape[:-2]}), got the shape {events.shape}"
        )
    profile = source_profile(
        shape,
        grids.image_shape(geom),
        width=_in_pixels("width", width, geom),
        detail=_in_pixels("detail", detail, geom),
        angle=_in_degrees(angle),
        center=None if position is None else _pixel(position, geom),
        random_state=random_state,
        wrap=grids.wraps(geom),
    )
    if not profile.any():
        raise ValueError(f"position is off the map ({grids.describe(geom)})")
    data = np.broadcast_to(events, geom.data_shape[:-2])[..., None, None] * profile
    return Map.from_geom(geom, data=data)


def simulate_counts(
    background: Map, *sources: Map, random_state: Any = "random-seed"
) -> Map:
    """Draw Poisson counts for a background and any sources on it.

    Parameters
    ----------
    background : gammapy.maps.WcsNDMap
        The expected counts of empty sky, such as ``maps["background"]`` or
        ``dataset.npred_background()``. NaN stays NaN, which masks a pixel.
    *sources : gammapy.maps.WcsNDMap
        Further expected counts on the same geometry, such as from `make_source`. They
        add nothing where the background is 0, since that sky is not observed.
    random_state : int, str, numpy.random.Generator or RandomState, or None
        The seed; by default a fresh one.

    Returns
    -------
    gammapy.maps.WcsNDMap
        The counts.

    Examples
    --------
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import make_source, simulate_counts
    >>> background = Map.create(npix=50, binsz=0.02) + 2
    >>> empty = simulate_counts(background, random_state=1)
    >>> round(float(empty.data.mean()))
    2
    >>> point = make_source(background.geom, "point", counts=100)
    >>> bool(simulate_counts(background, point, random_state=1).data.max() > 50)
    True
    """
    grids.check_map("background", background)
    geom = background.geom
    expected = alignment.in_counts("background", background, geom).astype(np.float64)
    observed = expected > 0
    for source in sources:
        expected += np.where(observed, alignment.in_counts("sources", source, geom), 0)
    unknown = np.isnan(expected)
    expected[unknown] = 0
    low, high = expected.min(), expected.max()
    if low < -1e-6 * high or high > MAX_COUNTS:
        raise ValueError(
            f"background plus sources must be from 0 to {MAX_COUNTS:.0e} counts per "
            f"pixel, but runs from {low:g} to {high:g}"
        )
    generator = np.random.default_rng(root_seed(random_state))
    counts = generator.poisson(np.maximum(expected, 0))
    data = np.where(unknown, np.nan, counts).reshape(geom.data_shape)
    return Map.from_geom(geom, data=data)


def _in_degrees(angle: Any) -> Any:
    if not isinstance(angle, str | u.Quantity):
        return angle
    try:
        return float(u.Quantity(angle).to_value("deg"))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"angle must be a number, or an angle such as '30 deg', got {angle!r}"
        ) from error


def _in_pixels(name: str, value: Any, geom: WcsGeom) -> Any:
    angle = grids.as_angle(name, value)
    return value if angle is None else round(grids.to_pixels(name, angle, geom), 9)


def _pixel(position: Any, geom: WcsGeom) -> tuple[float, float]:
    if not isinstance(position, SkyCoord) or not position.isscalar:
        raise TypeError(f"position must be one SkyCoord, got {position!r}")
    x, y = frames.pixel_coords(geom, position)
    if not np.isfinite([x, y]).all():
        raise ValueError(f"position is off the map ({grids.describe(geom)})")
    return float(y), float(x)
