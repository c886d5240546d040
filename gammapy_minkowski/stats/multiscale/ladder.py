"""The scales that a search tries unless it is given some."""

import numpy as np

MAX_SCALES = 32


def doublings(finest: float, widest: float, map_width: float) -> tuple[float, ...]:
    """Return ``finest`` and its doublings, to ``widest`` or a quarter of the map."""
    sigmas = finest * 2.0 ** np.arange(MAX_SCALES)
    top = max(min(widest, map_width / 4), finest)
    return tuple(sigmas[sigmas <= top * (1 + 1e-9)].tolist())  # despite rounding
