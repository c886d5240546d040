"""Inputs that are each valid, but hardly meant together."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..exceptions import ImplausibleInputWarning, warn
from ..geometry import grids
from .sky_planes import SkyPlanes

_FACTOR = 2.0  # by which counts and background may differ all over the field
_FACTOR_OF_A_BIN = 5.0  # a model may well be poor in its highest energy bin
_SIGMAS = 5.0
_PARTS = 16  # of the field, which a source does not all raise
_MIN_PIXELS = 400  # a smaller field may be all source
_MIN_COUNTS = 30


def check_plausible(planes: SkyPlanes, *, fixed: bool) -> None:
    """Refuse or question a background or an exclusion mask that was hardly meant.

    A background of the wrong scale is refused if it is ``fixed``, since all that
    follows would be wrong. Otherwise the fit puts it right.
    """
    doubt, several = None, len(planes.images) > 1
    sums = np.zeros((3, 1, *planes.images[0].used.shape)) if several else None
    for number, image in enumerate(planes.images):
        if (box := grids.bounding_box(image.used)) is None:
            continue
        total, there = image.total, (slice(None), *box)
        arrays = total.counts[there], total.background[there], total.known[there]
        if cause := _copy_of_counts(*arrays[:2], total.mask[there]):
            raise ValueError(cause)
        if image.scaled:
            if image.outside is not None:
                reference = (image.outside & image.used)[box][None]
                doubt = doubt or _small_reference(*arrays, reference)
        elif sums is None:
            doubt = _wrong_scale(*arrays, _FACTOR, "", fixed)
        else:
            sums[:, *there] += arrays
            where = f" in image {number}"
            doubt = doubt or _wrong_scale(*arrays, _FACTOR_OF_A_BIN, where, False)
    if sums is not None and sums.any():
        doubt = _wrong_scale(sums[0], sums[1], sums[2], _FACTOR, "", fixed) or doubt
    if doubt:
        warn(doubt, ImplausibleInputWarning)


def _copy_of_counts(
    counts: NDArray[Any], background: NDArray[Any], in_use: NDArray[np.bool_]
) -> str | None:
    """Describe a background that follows the counts' own noise."""
    total = counts.sum()
    if total < _MIN_COUNTS or in_use.sum() < _PARTS:
        return None
    # Poisson counts scatter about any smooth background by their own total.
    residual = (counts - background * (total / background.sum())).ravel()
    if residual @ residual > 1e-4 * total:
        return None
    pairs = in_use[..., 1:] & in_use[..., :-1]
    speckled = pairs.sum() < in_use.sum() / 2  # few counts mask most pixels
    if not speckled and (np.diff(counts) ** 2).sum(where=pairs) < total / 2:  # no noise
        return None
    return (
        f"the background (total {background.sum():.6g}) follows the counts (total "
        f"{total:.0f}) pixel by pixel, so nothing can stand out; give the expected "
        "counts as background, not the observed ones"
    )


def _wrong_scale(
    counts: NDArray[Any],
    background: NDArray[Any],
    known: NDArray[Any],
    factor: float,
    where: str,
    fixed: bool,
) -> str | None:
    """Describe a background that is off by ``factor`` all over a stack of images.

    If it is ``fixed`` and off by the same factor everywhere, refuse it.
    """
    total, expected, sources = counts.sum(), background.sum(), known.sum()
    least, most = (expected + min(sources, 0)) / factor, (expected + sources) * factor
    too_few = least - total > _SIGMAS * np.sqrt(max(least, 0))
    too_many = total >= _MIN_COUNTS and total - most > _SIGMAS * np.sqrt(total)
    if not (too_few or too_many):
        return None
    used = np.asarray(background.any(axis=0))
    if np.count_nonzero(used) < _MIN_PIXELS:
        return None
    even = total > 0
    if too_many:
        seen, due = (
            np.bincount(_parts(used), data.sum(axis=0)[used])
            for data in (counts, background + known)
        )
        if np.mean(seen > factor * due) < 0.85:
            return None
        # The wings of a very bright source may raise all parts, but not alike.
        low, high = np.quantile(seen / due, [0.2, 0.8])
        even = high < _FACTOR * low
    doubt = (
        f"the background sums to {expected:.6g}{where}, but the counts to {total:.0f}; "
        "it must be the expected counts in each pixel and energy bin, not a rate or a "
        "flux. To scale a template to the counts, pass it as exposure"
    )
    if fixed and even:
        raise ValueError(f"{doubt}, or use background_model='fit'")
    return doubt


def _parts(used: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Label the used pixels by compact parts of equal size: bands, cut across."""
    side = round(np.sqrt(_PARTS))
    columns = np.nonzero(used)[-1]
    rank = np.arange(len(columns))
    order = np.lexsort((columns, rank * side // len(rank)))
    parts = np.empty_like(rank)
    parts[order] = rank * _PARTS // len(rank)
    return parts


def _small_reference(
    counts: NDArray[Any],
    background: NDArray[Any],
    known: NDArray[Any],
    reference: NDArray[np.bool_],
) -> str | None:
    """Describe an exclusion mask that seems to be inverted."""
    share = np.count_nonzero(reference) / np.count_nonzero(background)
    if share >= 0.5:
        return None
    inside, outside = background.sum(where=reference), background.sum(where=~reference)
    excess = (counts - background - known).sum(where=~reference)
    sigmas = excess / np.sqrt(outside * (1 + outside / inside))
    # Rightly excluded pixels hold the sources, and so an excess.
    if share >= (0.05 if sigmas > 3 else 0.5 if sigmas < -_SIGMAS else 0.25):
        return None
    return (
        f"exclusion_mask leaves only {share:.1%} of the pixels to scale the exposure "
        "on. In a map, True or 1 marks the pixels to use; invert one that marks the "
        "excluded pixels, as those of ctools do, with ~mask or 1 - mask"
    )
