"""The paper's walk: black pixels jump to white ones, so the area stays fixed."""

import math

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import kernel

_U = np.uint64  # an unsigned index saves Numba's test for a negative one


@kernel
def jump(
    randoms: NDArray[np.uint64],
    cell: int,
    codes: NDArray[np.uint16],
    black: NDArray[np.int64],
    white: NDArray[np.int64],
    neighbours: NDArray[np.int64],
    shift_of_code: NDArray[np.int64],
    log_factor: float,
    logs: NDArray[np.float64],
    visits: NDArray[np.int64],
) -> None:
    """Try a jump for each of ``randoms``, and raise the ``logs`` of the cells visited.

    ``logs`` estimates ln Omega. It is NaN for a cell that no walk has reached, which
    then starts from the value of the cell that the walk came from.
    """
    size = len(codes)
    leaving = np.zeros(2 * size, dtype=np.uint16)  # a pixel's bit in another's code
    for bit in range(9):
        leaving[size + neighbours[bit]] = 1 << bit
    for random in randoms:
        # Any law for the two slots is fair, since the jump back uses the same two.
        i = ((random & _U(0xFFFF)) * _U(len(black))) >> _U(16)
        j = (((random >> _U(16)) & _U(0xFFFF)) * _U(len(white))) >> _U(16)
        source, target = black[i], white[j]
        code = codes[_U(target)] ^ leaving[_U(size + source - target)]
        new = cell - shift_of_code[codes[_U(source)]] + shift_of_code[code]
        if math.isnan(logs[_U(new)]):
            logs[_U(new)] = logs[_U(cell)]
        gain = logs[_U(cell)] - logs[_U(new)]
        if gain >= 0.0 or np.int64(random >> _U(32)) < 2.0**32 * math.exp(gain):
            cell, black[i], white[j] = new, target, source
            for bit in range(9):
                codes[_U(source - neighbours[bit])] ^= 1 << bit
                codes[_U(target - neighbours[bit])] ^= 1 << bit
        logs[_U(cell)] += log_factor
        visits[_U(cell)] += 1
