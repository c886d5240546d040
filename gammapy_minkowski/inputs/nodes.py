"""The response of planes: what each input adds to it at a few nodes on the sky."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..geometry import frames, grids, healpix
from ..geometry.sky import to_directions
from ..stats.planes import Array
from ..stats.psf import Psf
from ..stats.response import Response
from .opened import Input, image_of
from .response import Instrument

_SPACING = 16  # pixels between nodes
_NODES = (16, 4096)  # their number, at least and at most
_MASKED = 1e-9  # the weight of a masked node, which counts if there is no other
_RADII = 200  # to which PSFs with different rings are brought


def node_pixels(inputs: Sequence[Input]) -> NDArray[np.intp]:
    """Return flat pixels of the result that are spread evenly over the unmasked sky."""
    grid = inputs[0].grid
    used = np.zeros(grids.image_shape(grid), dtype=bool)
    for one in inputs:
        used[one.place] |= one.unmasked
    size = np.count_nonzero(used)
    wanted = int(np.clip(size / _SPACING**2, *_NODES))
    if not grid.is_hpx:
        step = max(math.isqrt(size // wanted), 1)
        y, x = np.nonzero(used[step // 2 :: step, step // 2 :: step])
        if len(y) > wanted / 2:
            return np.asarray(
                (y * step + step // 2) * used.shape[1] + x * step + step // 2
            )
    golden = np.arange(wanted) * (math.sqrt(5) - 1) / 2 % 1  # in step with no row
    return np.unique(np.flatnonzero(used)[(golden * size).astype(np.intp)[:size]])


class Sample(NamedTuple):
    """One image of one input, at the ``nodes`` that it covers.

    ``yields`` holds the counts per flux by node and true bin, and ``profiles`` the
    PSF's table times the signal. ``background`` and ``variance`` are sums over the
    nodes; the second is that of the Off counts.
    """

    instrument: Instrument
    nodes: NDArray[np.intp]
    yields: Array
    profiles: Array | None
    background: float
    variance: float

    @classmethod
    def of(
        cls,
        one: Input,
        instrument: Instrument,
        pixels: NDArray[np.intp],
        index: Any,
        energy_bin: int,
    ) -> "Sample":
        """Sample the image ``index`` at ``pixels``, the input's own for each node."""
        nodes = np.flatnonzero(pixels >= 0)
        pixels, shape = pixels[nodes], grids.image_shape(one.geom)
        y, x = np.divmod(pixels, shape[1])

        def at(data: Any) -> Array:
            values = np.broadcast_to(image_of(data, index), shape)[y, x]
            return np.asarray(np.nan_to_num(values.astype(float), posinf=0))

        used = np.prod([np.ones(len(nodes)), *map(at, one.masks)], axis=0)
        background = used * (0 if one.background is None else at(one.background))
        if one.alpha is None and one.background is not None:
            used = used * (background > 0)
        yields = instrument.yields(index, energy_bin, pixels)
        yields = yields * np.maximum(used, _MASKED)[:, None]
        profiles = None
        if instrument.psf is not None:
            profiles = instrument.profiles(
                yields * instrument.fluxes, energy_bin, pixels
            )
        variance = 0.0 if one.alpha is None else float(background @ at(one.alpha))
        return cls(instrument, nodes, yields, profiles, background.sum(), variance)

    @property
    def signal(self) -> float:
        """The counts of a unit of flux, summed over the nodes."""
        return float(self.yields.sum(axis=0) @ self.instrument.fluxes)

    @property
    def width(self) -> float:
        """The radius that holds 68% of a source's events, or NaN."""
        table = self.instrument.psf
        if table is None or self.profiles is None or not self.profiles.any():
            return math.nan
        profile = self.profiles.sum(axis=0)
        if table.radii is None:
            assert table.fit is not None
            return table.fit(profile).containment_radius(0.68)
        inside = np.cumsum(shares := profile * table.areas) - shares / 2
        return float(np.interp(0.68 * shares.sum(), inside, table.radii))


def directions_of(geom: Any, pixels: NDArray[np.intp]) -> Array:
    """Return the directions of a few flat pixels, and 0 for those off the sky."""
    if geom.is_hpx:
        return healpix.directions(geom, pixels) @ healpix.rotation(geom.frame)
    y, x = np.divmod(pixels, grids.image_shape(geom)[1])
    return np.nan_to_num(to_directions(frames.sky_coords(geom, x, y)))


def response_of(
    planes: Sequence[Sequence[Sample]], nodes: Array, **known: Any
) -> Response:
    """Return the response of planes, from the samples that add to each.

    ``known`` holds its ``signal``, ``has_flux``, ``true_edges``, and any ``psfs``.
    """
    samples = [sample for own in planes for sample in own]
    if known["signal"] is not None and known["true_edges"] is not None:
        fluxes = samples[0].instrument.fluxes
        yields = np.zeros((len(nodes), len(planes), len(fluxes)))
        for number, own in enumerate(planes):
            for sample in own:
                yields[sample.nodes, number] += sample.yields
        yields += _MASKED**2 * yields.mean(axis=0)  # for nodes that a plane lacks
        yields /= np.maximum(yields @ fluxes, 1e-300)[..., None]
        known["yields"] = yields.astype(np.float32)
    if "psfs" not in known:
        known |= _psfs(planes, len(nodes))
    return Response(nodes=nodes, **known)


def _psfs(planes: Sequence[Sequence[Sample]], n_nodes: int) -> dict[str, Any]:
    """Return each plane's mean PSF, and its profile at the nodes if it varies."""
    tables = [s.instrument.psf for own in planes for s in own if s.instrument.psf]
    rings = [table.radii for table in tables if table.radii is not None]
    radii = rings[0] if rings else np.zeros(0)
    if any(not np.array_equal(own, radii) for own in rings):
        ends = np.array([own[[0, -1]] for own in rings])
        radii = np.geomspace(max(ends.min(), 1e-4 * ends.max()), ends.max(), _RADII)
    varies = any(table.cells is not None for table in tables) and len(rings) == len(
        tables
    )
    profiles = np.zeros((n_nodes if varies else 1, len(planes), len(radii)))
    parts: list[list[tuple[Psf, float]]] = [[] for _ in planes]
    for number, own in enumerate(planes):
        signal = 0.0
        for sample in own:
            table, values = sample.instrument.psf, sample.profiles
            if table is None or values is None or not values.any():
                continue
            if table.radii is None:
                assert table.fit is not None
                parts[number].append((table.fit(values[0]), sample.signal))
                continue
            if not np.array_equal(table.radii, radii):
                values = np.array(
                    [np.interp(radii, table.radii, v, right=0) for v in values]
                )
            if varies and table.cells is None:
                values = (
                    values
                    * (sample.yields @ sample.instrument.fluxes)[:, None]
                    / sample.signal
                )
            profiles[sample.nodes if varies else slice(None), number] += values
            signal += sample.signal
        if signal:
            parts[number].append(
                (Psf.from_profile(radii, profiles[:, number].sum(0)), signal)
            )
    if not any(parts):
        return {}
    # A plane without a PSF gets the mean of the others.
    everything = [pair for pairs in parts for pair in pairs]
    psfs = tuple(
        Psf.mixture(*zip(*(pairs or everything), strict=True)) for pairs in parts
    )
    if not varies:
        return {"psfs": psfs}
    profiles /= np.maximum(profiles.max(axis=-1, keepdims=True), 1e-300)
    return {"psfs": psfs, "radii": radii, "profiles": profiles.astype(np.float32)}
