"""Simulated fields: empty sky, and sources to inject into it."""

import math
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import HpxGeom, Map, WcsGeom
from numpy.typing import NDArray

from ..geometry import alignment, frames, grids
from ..geometry.sky import sky_of, to_directions
from ..modeling.forward import Optics, spread
from ..modeling.source import Source
from ..utils.checks import check_choice, check_number, root_seed
from ..utils.limits import MAX_COUNTS
from .profiles import FWHM_PER_SIGMA, PIXEL_SHAPES, pixel_profile

__all__ = ["make_source", "simulate_counts"]

MAX_WIDTH = 1000
_LOST = 1e-8
_OPTIONS = {
    "point": (),
    "gaussian": ("width",),
    "ellipse": ("width", "detail", "angle"),
    "disk": ("width",),
    "projected_shell": ("width", "detail"),
    "flat": ("width",),
    "shell": ("width", "detail"),
    "filament": ("width", "detail", "angle"),
    "clumpy": ("width", "detail"),
    "ripple": ("width", "detail", "angle"),
}


def make_source(
    geom: WcsGeom | HpxGeom,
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

    No PSF or acceptance is applied. The first five shapes are those that
    ``find_sources`` fits. They are drawn on the sky, on WCS or HEALPix maps. The others
    are drawn in the pixels of a WCS map.

    ===================== ============================= ========================
    ``shape``             ``width``                     ``detail``
    ===================== ============================= ========================
    ``"point"``           (one pixel)
    ``"gaussian"``        FWHM
    ``"ellipse"``         major FWHM of a Gaussian      its minor FWHM
    ``"disk"``            diameter
    ``"projected_shell"`` outer diameter of a sphere    its wall's thickness
    ``"flat"``            side of a square
    ``"shell"``           outer diameter of a flat ring its thickness
    ``"filament"``        length of a straight bar      its thickness
    ``"clumpy"``          diameter of a disc            FWHM of its eight clumps
    ``"ripple"``          side of a square              half a wavelength
    ===================== ============================= ========================

    Parameters
    ----------
    geom : gammapy.maps.WcsGeom or gammapy.maps.HpxGeom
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
        from a hundredth to a half of it, and an eighth by default. That of an
        ellipse may reach the width, and is half of it by default.
    angle : float or astropy.units.Quantity or str, optional
        The direction of a filament, or of a ripple's crests, counterclockwise from the
        map's x axis. For an ellipse, that of its major axis, east of ICRS north. A
        number is in degrees.
    random_state : int, str, numpy.random.Generator or RandomState, or None
        Places the clumps.

    Returns
    -------
    gammapy.maps.Map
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
    if not isinstance(geom, WcsGeom | HpxGeom) or not geom.is_regular:
        raise TypeError(
            "geom must be a WcsGeom or an HpxGeom with one pixel size, got "
            f"{type(geom).__name__}"
        )
    grids.check_size("geom", grids.array_shape(geom))
    images = grids.array_shape(geom)[:-2]
    events = np.asarray(counts)
    if events.dtype.kind not in "iuf" or not np.all(np.abs(events) <= MAX_COUNTS):
        raise ValueError(
            f"counts must be finite numbers up to {MAX_COUNTS:.0e}, got {counts!r}"
        )
    if events.shape not in ((), images):
        raise ValueError(
            "counts must be one number, or one for each image (the shape "
            f"{images}), got the shape {events.shape}"
        )
    check_choice("shape", shape, tuple(_OPTIONS))
    for name, value in {"width": width, "detail": detail, "angle": angle}.items():
        if value is not None and name not in _OPTIONS[shape]:
            raise ValueError(f"{name} has no effect on the shape {shape!r}; drop it")
    if position is not None and not (
        isinstance(position, SkyCoord) and position.isscalar
    ):
        raise TypeError(f"position must be one SkyCoord, got {position!r}")
    on_sky = shape not in PIXEL_SHAPES
    if geom.is_hpx and not on_sky:
        others = ", ".join(name for name in _OPTIONS if name not in PIXEL_SHAPES)
        raise TypeError(f"the shape {shape!r} needs a WcsGeom; HEALPix takes {others}")
    if shape != "point":
        width = _in_pixels("width", width, geom, on_sky, 1, MAX_WIDTH)
        usual, most = (
            (width / 2, width) if shape == "ellipse" else (width / 8, width / 2)
        )
        detail = usual if detail is None else detail
        detail = _in_pixels("detail", detail, geom, on_sky, width / 100, most)
    angle = check_number("angle", _in_degrees(angle) or 0, -360, 360)
    if on_sky:
        profile = _on_the_sky(geom, shape, position, width, detail, angle)
    else:
        center = None if position is None else _pixel(position, geom)
        lengths = grids.image_shape(geom), width, detail, angle
        profile = pixel_profile(
            shape, *lengths, center, random_state, grids.wraps(geom)
        )
    if not profile.any():
        raise ValueError(f"position is off the map ({grids.describe(geom)})")
    data = np.broadcast_to(events, images)[..., None, None] * profile
    return Map.from_geom(geom, data=data.reshape(geom.data_shape))


def simulate_counts(
    background: Map, *sources: Map, random_state: Any = "random-seed"
) -> Map:
    """Draw Poisson counts for a background and any sources on it.

    Parameters
    ----------
    background : gammapy.maps.Map
        The expected counts of empty sky, such as ``maps["background"]`` or
        ``dataset.npred_background()``. NaN stays NaN, which masks a pixel.
    *sources : gammapy.maps.Map
        Further expected counts on the same geometry, such as from `make_source`. They
        add nothing where the background is 0, since that sky is not observed.
    random_state : int, str, numpy.random.Generator or RandomState, or None
        The seed; by default a fresh one.

    Returns
    -------
    gammapy.maps.Map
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


def _in_pixels(
    name: str, value: Any, geom: Any, on_sky: bool, least: float, most: float
) -> float:
    """Return a length in pixels. On the sky, that is the root of a pixel's area."""
    if (angle := grids.as_angle(name, value)) is not None and on_sky:
        value = round(angle.to_value(u.deg) / sky_of(geom).pixel_size, 9)
    elif angle is not None:
        value = round(grids.to_pixels(name, angle, geom), 9)
    return check_number(f"{name}, in pixels,", value, least, most)


def _pixel(position: SkyCoord, geom: WcsGeom) -> tuple[float, float]:
    x, y = frames.pixel_coords(geom, position)
    if not np.isfinite([x, y]).all():
        raise ValueError(f"position is off the map ({grids.describe(geom)})")
    return float(y), float(x)


def _on_the_sky(
    geom: Any, shape: str, position: Any, width: float, detail: float, angle: float
) -> NDArray[np.float64]:
    """Return each pixel's share of a source that the forward model draws."""
    sky = sky_of(geom)
    if position is None and not geom.is_hpx:
        ny, nx = sky.grid.shape
        nudge = 1e-3 * (shape == "point")  # of two middle pixels, take the second
        position = frames.sky_coords(geom, (nx - 1) / 2 + nudge, (ny - 1) / 2 + nudge)
    direction = to_directions(geom.center_skydir if position is None else position)
    image = np.zeros(sky.grid.shape)
    if shape == "point":
        if (pixel := sky.pixels_at(direction[None])[0]) >= 0:
            image.flat[pixel] = 1
        return image
    if shape in ("gaussian", "ellipse"):
        # The model blurs even a source without a PSF a little, which is taken off here.
        blur = Optics([None], 1, np.ones(1)).sharpness
        long, short = (
            math.sqrt(max((fwhm / FWHM_PER_SIGMA) ** 2 - blur**2, 1e-6))
            for fwhm in (width, detail if shape == "ellipse" else width)
        )
        source = Source(direction, 1, shape, long * sky.pixel_size, short / long, angle)
    else:
        radius, inner = width / 2 * sky.pixel_size, 1 - 2 * detail / width
        name = shape.removeprefix("projected_")
        source = Source(
            direction, 1, name, radius, inner_ratio=inner * (name == "shell")
        )
    pixels, shares = spread(sky, source, lost=_LOST)
    image.flat[pixels] = shares
    return image
