"""C for the area alone: a two-sided binomial test, which needs no table."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from ....utils.jit import kernel

_TIE = 1e-9
_NEGLIGIBLE = 1e-12


@kernel
def _sum_tails(
    shapes: NDArray[np.int64],
    tails: NDArray[np.float64],
    log_binomials: NDArray[np.float64],
    log_c: NDArray[np.float64],
) -> None:
    size = len(log_binomials) - 1
    for row in range(len(log_c)):
        total = 0.0
        # The tail of few black pixels, then that of few white ones.
        for side in range(2):
            seen = size - shapes[row, 1] if side else shapes[row, 1]
            log_p = tails[row, side]
            logit = log_p - tails[row, 1 - side]
            if side == 0:
                end = mode = min(int((size + 1) * math.exp(log_p)), size)
            else:
                end = size - mode - 1
            low, high = 0, end + 1
            while low < high:
                middle = (low + high) // 2
                log_ratio = log_binomials[middle] - log_binomials[seen]
                if log_ratio <= (seen - middle) * logit + _TIE:
                    low = middle + 1
                else:
                    high = middle
            k = low - 1
            if k >= 0:
                log_ratio = log_binomials[k] - log_binomials[seen]
                term, odds = math.exp(log_ratio + (k - seen) * logit), math.exp(-logit)
                total += term
                while k > 0 and term > _NEGLIGIBLE * total:
                    term *= odds * k / (size + 1 - k)
                    total += term
                    k -= 1
        area = shapes[row, 1]
        log_own = area * tails[row, 0] + (size - area) * tails[row, 1]
        log_c[row] = log_binomials[area] + log_own + math.log(total)


class AreaOnly:
    """The `Compatibility` of the area in a window of ``n_pixels``."""

    def __init__(self, n_pixels: int) -> None:
        log_factorials = gammaln(np.arange(n_pixels + 1) + 1.0)
        self._log_binomials = log_factorials[-1] - (
            log_factorials + log_factorials[::-1]
        )

    def __call__(
        self,
        starts: NDArray[np.int64],
        shapes: NDArray[np.int64],
        tails: NDArray[np.float64],
        enough: NDArray[np.float64] | None,
        log_c: NDArray[np.float64],
    ) -> int:
        """Fill all of ``log_c``."""
        _sum_tails(shapes, tails, self._log_binomials, log_c)
        return 0
