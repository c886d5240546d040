"""A walk between two neighbouring areas that rejects no move.

It removes and adds a black pixel in turn, and picks each flip with a probability
proportional to the weight w of the macrostate that it leads to. With Z the sum of w
over all possible flips, and the time w / Z spent in each image, that obeys detailed
balance for a probability w^2 of an image.
"""

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import helper, kernel

N_KINDS = 12
UNSEEN = 1e200  # the weight of a cell that no walk has reached; the others are <= 1
_UNSEEN_SUM = 1e150

_U = np.uint64  # an unsigned index saves Numba's test for a negative one


@helper
def _enlist(
    pixel: np.uint64,
    group: np.uint64,
    members: NDArray[np.uint16],
    sizes: NDArray[np.int64],
    slots: NDArray[np.uint16],
) -> None:
    """Append a pixel to the list of its group."""
    size = sizes[group]
    members[group, _U(size)] = pixel
    slots[pixel] = size
    sizes[group] = size + 1


@kernel
def walk(
    uniforms: NDArray[np.float64],
    cell: int,
    codes: NDArray[np.uint16],
    neighbours: NDArray[np.int64],
    group_of_code: NDArray[np.uint8],
    moves: NDArray[np.int64],
    weights: NDArray[np.float64],
    state_of_cell: NDArray[np.int32],
    n_states: int,
    penalties: NDArray[np.float64],
    tallies: NDArray[np.float64],
) -> int:
    """Flip a pixel for each pair of ``uniforms``; return the number of macrostates.

    The cells of the upper area follow those of the lower. Pixels are kept in groups:
    the white ones by their kind of flip, then the black ones, then the frame. ``moves``
    is the shift of the cell for each group. A visit adds its time to the last column
    of the macrostate's ``tallies``, and that time for each possible flip to the column
    of its kind. It also lowers the weight, by the time and the macrostate's penalty.
    """
    members = np.empty((2 * N_KINDS + 1, len(codes)), dtype=np.uint16)
    sizes = np.zeros(2 * N_KINDS + 1, dtype=np.int64)
    slots = np.empty(len(codes), dtype=np.uint16)
    for place in range(len(codes)):
        _enlist(_U(place), _U(group_of_code[codes[place]]), members, sizes, slots)
    sums = np.empty(N_KINDS)
    first = N_KINDS if 2 * cell >= len(weights) else 0

    for step in range(len(uniforms)):
        total = 0.0
        for kind in range(N_KINDS):
            group = _U(first + kind)
            total += sizes[group] * weights[_U(cell + moves[group])]
            sums[kind] = total
        chosen = -1
        if total > _UNSEEN_SUM:
            # Go to a new macrostate, if there is room and time to record it.
            total = 0.0
            for kind in range(N_KINDS):
                rate = sizes[first + kind] * weights[cell + moves[first + kind]]
                if rate < _UNSEEN_SUM:
                    total += rate
                elif n_states < len(tallies) and step + 1 < len(uniforms):
                    chosen = kind
                sums[kind] = total
            if chosen >= 0:
                target = cell + moves[first + chosen]
                weights[target] = min(max(total, weights[cell]), 1.0)
                state_of_cell[target] = n_states
                n_states += 1
                total += sizes[first + chosen] * weights[target]

        state = _U(state_of_cell[_U(cell)])
        time = weights[_U(cell)] / total
        # Balanced weights give about 0.03. Far from it, one visit must not drown all.
        counted = min(max(time, 1e-9), 100.0)
        for kind in range(N_KINDS):
            tallies[state, kind] += counted * sizes[_U(first + kind)]
        tallies[state, N_KINDS] += counted
        weights[_U(cell)] /= 1.0 + penalties[state] * time

        if chosen < 0:
            level = uniforms[step, 0] * total
            chosen = 0
            for kind in range(N_KINDS - 1):
                chosen += sums[kind] <= level
        group = _U(first + chosen)
        pixel = np.int64(members[group, _U(uniforms[step, 1] * sizes[group])])
        cell += moves[group]
        first = N_KINDS - first
        for bit in range(9):
            other = _U(pixel - neighbours[bit])
            code = codes[other]
            old = _U(group_of_code[code])
            sizes[old] -= 1
            last = members[old, _U(sizes[old])]
            members[old, slots[other]] = last
            slots[last] = slots[other]
            code = np.uint16(code ^ (1 << bit))
            codes[other] = code
            _enlist(other, _U(group_of_code[code]), members, sizes, slots)
    return n_states
