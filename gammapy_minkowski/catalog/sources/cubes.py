"""One row for a source that shows in several images, and its flux in each."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...geometry.sky import separation
from ...inputs.sky_planes import SkyPlanes
from ...modeling.forward import ForwardModel
from ...modeling.likelihood import Likelihood
from ...stats.planes import Planes
from .deblend import impose
from .measure import Measurement, measure
from .mixture import Mixture

_ERRORS_APART = 2.5  # 68% radii; chance puts one source further in 0.1% of cases
_MAX_WIDTH_RATIO = 2.5
_FORM = frozenset({"position", "shape", "psf_scale"})


class Row(NamedTuple):
    """A source, the image in which it was measured, and the detection that it lies in.

    ``threshold`` is the TS that makes a source significant there.
    """

    image: int
    detection: int
    threshold: float
    measured: Measurement


def combine(
    planes: SkyPlanes, rows: list[Row], background_uncertainty: float
) -> tuple[list[Row], list[list[Measurement | None]]]:
    """Return the strongest row of each source, and for each image their measurements.

    A row goes if a stronger one of another image lies in its place, or if stronger ones
    account for it together: a ridge has other pieces in each energy bin.
    """
    rows = _distinct(rows)
    for number in sorted({row.image for row in rows}):
        if any(row.image != number for row in rows):
            found = _imposed(
                ForwardModel.of(planes, number), rows, background_uncertainty
            )
            rows = [
                row
                for row, own in zip(rows, found, strict=True)
                if row.image != number
                or own is None
                or own.ts > min(row.threshold, row.measured.ts / 2)
                or row is rows[0]
            ]
    rows = _with_spectra(planes, rows)
    models = (ForwardModel.of(planes, number) for number in range(len(planes.images)))
    return rows, [
        _imposed(model, rows, background_uncertainty, "index") for model in models
    ]


def _distinct(rows: list[Row]) -> list[Row]:
    """Return the rows that coincide with no stronger one of another image."""
    kept: list[tuple[Row, set[int]]] = []
    directions = np.zeros((len(rows), 3))
    for row in sorted(rows, key=lambda row: -row.measured.ts):
        own = row.measured
        apart = separation(directions[: len(kept)], own.source.direction)
        near = np.flatnonzero(apart < 10 * (own.width + own.errors["position"]))
        for i in near[np.argsort(apart[near])]:
            other, images = kept[i]
            if row.image not in images and _coincide(own, other.measured, apart[i]):
                images.add(row.image)
                break
        else:
            directions[len(kept)] = own.source.direction
            kept.append((row, {row.image}))
    return [row for row, _ in kept]


def _coincide(one: Measurement, other: Measurement, apart: float) -> bool:
    errors = math.hypot(one.errors["position"], other.errors["position"])
    narrow, wide = sorted((one.width, other.width))
    sizes = sorted((one.source.size, other.source.size))
    # The PSF may differ from image to image, and a faint source passes for a point.
    alike = sizes[1] < _MAX_WIDTH_RATIO * max(narrow, sizes[0] + one.errors["size"])
    return alike and apart < max(_ERRORS_APART * errors, min(narrow, wide / 2))


def _imposed(
    model: ForwardModel, rows: Sequence[Row], background_uncertainty: float, *held: str
) -> list[Measurement | None]:
    """Fit the rows' fluxes in some planes, at their places and in their shapes."""
    if not rows or not model.planes.used.any():
        return [None] * len(rows)
    sources = [replace(row.measured.source, held=_FORM | {*held}) for row in rows]
    if model.fits_index and not held:
        sources = [replace(one, index=model.typical_index) for one in sources]
    mixture = Mixture(Likelihood(model, background_uncertainty), 0)
    impose(mixture, sources)
    return [measure(mixture, number) for number in range(len(rows))]


def _with_spectra(planes: SkyPlanes, rows: list[Row]) -> list[Row]:
    """Give each row the flux and index that suit all energy bins of its cube."""
    axes = planes.geom.axes
    if "energy" not in axes.names or axes["energy"].nbin == 1 or planes.spectral_model:
        return rows
    numbers = np.arange(len(planes.images)).reshape(axes.shape[::-1])
    cubes = np.moveaxis(numbers, -1 - axes.names.index("energy"), -1)
    for cube in cubes.reshape(-1, axes["energy"].nbin).tolist():
        images = [planes.images[number] for number in cube]
        images = [one for one in images if one.used.any()]
        if not any(row.image in cube for row in rows) or any(
            one.response.yields is None for one in images
        ):
            continue
        found = _imposed(
            ForwardModel(planes.sky, _stacked(images), planes.energy_range), rows, 0
        )
        rows = [
            row._replace(measured=_with_spectrum(row.measured, own))
            if own and row.image in cube
            else row
            for row, own in zip(rows, found, strict=True)
        ]
    return rows


def _with_spectrum(own: Measurement, other: Measurement) -> Measurement:
    source = replace(own.source, flux=other.source.flux, index=other.source.index)
    errors = {name: other.errors.get(name, math.nan) for name in ("flux", "index")}
    return replace(
        own, source=source, errors={**own.errors, **errors}, covariance=other.covariance
    )


def _stacked(images: Sequence[Planes]) -> Planes:
    """Return the planes of several energy bins of one cube as one image."""

    def joined(parts: Sequence[object], name: str, axis: int = 0) -> Any:
        arrays = [getattr(part, name) for part in parts]
        return (
            None if any(one is None for one in arrays) else np.concatenate(arrays, axis)
        )

    own, responses = images[0].response, [one.response for one in images]
    response = {"signal": joined(responses, "signal")}
    response |= {name: joined(responses, name, 1) for name in ("yields", "profiles")}
    psfs = own.psfs and tuple(psf for one in responses for psf in one.psfs or ())
    names = ("counts", "background", "known", "mask", "alpha", "energies")
    arrays = {name: joined(images, name) for name in names}
    return Planes(
        **arrays,
        shared_off=images[0].shared_off,
        response=replace(own, **response, psfs=psfs),
    )
