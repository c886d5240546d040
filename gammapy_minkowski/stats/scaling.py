"""The scaling of a background to the counts, on stacks of images of any shape."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def totals(stack: NDArray[Any], part: Any = True) -> NDArray[np.float64]:
    """Return the sum of each image over the true pixels of ``part``."""
    axes = tuple(range(1, stack.ndim))
    return np.asarray(stack.sum(axis=axes, where=part, dtype=np.float64))


def background_norms(
    counts: NDArray[Any],
    background: NDArray[Any],
    known: NDArray[Any] | None,
    part: Any = True,
) -> NDArray[np.float64]:
    """Return the factor by which each background image explains the counts in ``part``.

    Where the known sources leave no event, half of one stands in. An image without
    background in ``part`` gets 0.
    """
    events = totals(counts if known is None else counts - known, part)
    expected = totals(background, part)
    return np.where(events > 0, events, 0.5) / np.where(expected > 0, expected, np.inf)


def is_scaled(
    counts: NDArray[Any],
    background: NDArray[Any],
    known: NDArray[Any] | None,
    part: Any = True,
) -> bool:
    """Return whether each image's expectation adds up to its counts in ``part``."""
    expected = totals(background if known is None else background + known, part)
    return bool(np.allclose(totals(counts, part), expected, rtol=1e-9, atol=0))
