"""The loops of the forward model: a source's counts in cells, and their derivatives.

A source is a row of `PARAMETERS` numbers. Its image in each plane has up to seven
columns: the counts for a unit of flux, their derivatives by east, by north and by the
size, and those by the shape's further parameters. A small matrix for each
plane, the chain, takes these columns to the derivatives by the parameters.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..utils.jit import helper, kernel

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

# NORM is E dN/dE at the pivot. VARIANCE is the square of the size, and an ellipse has
# the covariance [[VARIANCE + PLUS, CROSS], [CROSS, VARIANCE - PLUS]].
PARAMETERS = 13  # TILT is the first of two
NORM, EAST, NORTH, INDEX, CURVATURE, PSF = range(6)
VARIANCE, SLOPE, PLUS, CROSS, INNER, TILT = range(6, 12)
POINT, GAUSSIAN, ELLIPSE, DISK, SHELL = range(5)
COLUMNS = (4, 4, 6, 6, 7)  # for each of these shapes

_CUT = 36.0  # squared sigmas, beyond which a Gaussian counts as 0
_DEGREE = 180 / math.pi
# The table of discs and balls: ln(sigma / radius) by rows, and by columns
# u / (1 + |u|)^(3/4), where u is the distance beyond the radius in sigmas.
_ROWS, _FIRST_ROW, _ROW_STEP = 166, -7.5, 0.05
_STOPS, _FIRST_STOP, _STOP_STEP = 322, -6.6, 0.025
_OUTSIDE = 5.5  # the largest u
_UNRESOLVED = 0.5  # sigmas; a smaller disc is a Gaussian, to 0.1%


@functools.cache
def round_profiles() -> Array:
    """Return a uniform disc and a projected ball, behind Gaussians of all widths.

    Both are sums of rings, and a ring of radius R under a Gaussian has the density
    exp(-(r^2 + R^2) / 2 sigma^2) I0(r R / sigma^2) / (2 pi sigma^2). The table holds
    the density times R^2 + 4 sigma^2, which varies little from row to row.
    """
    fine = np.sinh(np.linspace(-8.5, 3, 20001))
    stops = _FIRST_STOP + _STOP_STEP * np.arange(_STOPS)
    beyond = np.interp(stops, fine / (1 + np.abs(fine)) ** 0.75, fine)
    sigma = np.exp(_FIRST_ROW + _ROW_STEP * np.arange(_ROWS))[:, None]
    radius = 1 + beyond * sigma
    needed = radius > -0.2 - sigma / 2
    radius = np.abs(radius[needed, None])
    sigma = np.broadcast_to(sigma, needed.shape)[needed, None]
    nodes, weights = np.polynomial.legendre.leggauss(20)
    low, high = (np.arcsin((radius + k * sigma).clip(0, 1)) for k in (-5.5, 5.5))
    angles = low + (high - low) * (nodes + 1) / 2
    rings, depth = np.sin(angles), np.cos(angles)
    values = np.exp(-0.5 * ((radius - rings) / sigma) ** 2) * rings * depth
    values *= special.i0e(radius * rings / sigma**2)
    values *= (high - low) / 2 * (1 / sigma**2 + 4) / np.pi
    table = np.zeros((2, _ROWS, _STOPS))
    table[0][needed], table[1][needed] = (
        values @ weights,
        1.5 * (values * depth) @ weights,
    )
    return table


@kernel
def spectrum(values: Array, edges: Array, yields: Array) -> Array:
    """Return each plane's factor on the signal, and its slopes in index and curvature.

    ``edges`` are ln of the true energies over the pivot.
    """
    result = np.zeros((len(yields), 3))
    if len(edges) == 0 or math.isnan(values[INDEX]):
        result[:, 0] = 1
        return result
    for j in range(len(edges) - 1):
        middle, half = (edges[j + 1] + edges[j]) / 2, (edges[j + 1] - edges[j]) / 2
        tilt = (1 - values[INDEX]) * half
        flux = (
            2
            * half
            * math.exp((1 - values[INDEX] - values[CURVATURE] * middle) * middle)
        )
        mean = middle + half * tilt / 3
        if abs(tilt) > 1e-4:
            flux *= math.sinh(tilt) / tilt
            mean = middle + half * (1 / math.tanh(tilt) - 1 / tilt)
        for plane in range(len(yields)):
            counts = yields[plane, j] * flux
            result[plane, 0] += counts
            result[plane, 1] -= counts * mean
            result[plane, 2] -= counts * middle * middle
    return result


@helper
def _bell(square: float) -> float:
    """Return exp(-square / 2) to 1e-4 or better, in a way that vectorises."""
    t = min(square, _CUT) / -128
    value = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120)))))
    value *= value
    value *= value
    value *= value
    value *= value
    value *= value
    return value * value if square < _CUT else 0.0


@helper
def _add_gaussian(
    points: Array, count: int, part: Array, sums: Array, wanted: int
) -> None:
    """Add a Gaussian at ``points``, whose rows are x, y and a further variance.

    ``part`` holds its weight, centre and covariance, then the slopes of the last two in
    the parameter of the fourth column.
    """
    weight, x, y = part[0] / (2 * math.pi), part[1], part[2]
    xx, xy, yy = part[3], part[4], part[5]
    dx, dy, dxx, dxy, dyy = part[6], part[7], part[8], part[9], part[10]
    for i in range(count):
        u, v = points[0, i] - x, points[1, i] - y
        p, q = xx + points[2, i], yy + points[2, i]
        inverse = 1 / (p * q - xy * xy)
        a, b = (q * u - xy * v) * inverse, (p * v - xy * u) * inverse
        value = weight * math.sqrt(inverse) * _bell(a * u + b * v)
        sums[0, i] += value
        if wanted > 1:
            by_xx, by_yy = (a * a - q * inverse) / 2, (b * b - p * inverse) / 2
            by_xy = a * b + xy * inverse
            sums[1, i] += value * a
            sums[2, i] += value * b
            sums[3, i] += value * (
                dxx * by_xx + dxy * by_xy + dyy * by_yy + dx * a + dy * b
            )
            if wanted > 5:
                sums[4, i] += value * (by_xx - by_yy)
                sums[5, i] += value * by_xy


@helper
def _add_round(
    points: Array, count: int, part: Array, sums: Array, table: Array, body: Array
) -> None:
    """Add a disc or a ball behind the Gaussian ``part``, which is taken as round.

    ``body`` holds its radius, its variance over the radius squared, its weight, and
    what the columns of the size and the inner ratio take of its slope in ln radius,
    and the latter of its value.
    """
    radius, weight = body[0], part[0] * body[2]
    by_size, by_inner, of_value = (
        part[0] * body[3],
        part[0] * body[4],
        part[0] * body[5],
    )
    last, sigma, limit, norm, row, down = -1.0, 1.0, 0.0, 1.0, 0, 0.0
    for i in range(count):
        if points[2, i] != last:
            last = points[2, i]
            sigma = math.sqrt((part[3] + part[5]) / 2 + last)
            limit, norm = (
                (radius + _OUTSIDE * sigma) ** 2,
                1 / (radius**2 + 4 * sigma**2),
            )
            down = max(math.log(sigma / radius) - _FIRST_ROW, 0) / _ROW_STEP
            row = min(int(down), _ROWS - 2)
            down -= row
        u, v = points[0, i] - part[1], points[1, i] - part[2]
        square = u * u + v * v
        if square >= limit:
            continue
        if radius < _UNRESOLVED * sigma:
            own = body[1] * radius**2
            inward = 1 / (sigma**2 + own)
            value = inward * _bell(square * inward) / (2 * math.pi)
            growth, inward = (
                value * own * inward * (square * inward - 2),
                value * inward,
            )
        else:
            distance = math.sqrt(square) + 1e-9 * sigma
            beyond = (distance - radius) / sigma
            root = 1 / math.sqrt(1 + abs(beyond))
            shrink = root * math.sqrt(root)
            across = max(beyond * shrink - _FIRST_STOP, 0) / _STOP_STEP
            stop = int(across)
            across -= stop
            rise = table[row, stop + 1] - table[row, stop]
            next_rise = table[row + 1, stop + 1] - table[row + 1, stop]
            upper = table[row, stop] + across * rise
            change = table[row + 1, stop] + across * next_rise - upper
            value = (upper + down * change) * norm
            slope = (rise + down * (next_rise - rise)) * norm / (_STOP_STEP * sigma)
            slope *= (1 + abs(beyond) / 4) * shrink * root * root
            inward = -slope / distance
            growth = (
                -slope * radius - (change / _ROW_STEP + 2 * radius**2 * value) * norm
            )
        sums[0, i] += weight * value
        sums[1, i] += weight * inward * u
        sums[2, i] += weight * inward * v
        sums[3, i] += by_size * growth
        sums[6, i] += by_inner * growth + of_value * value


@helper
def _tilt(
    points: Array, count: int, values: Array, variance: float, sums: Array
) -> None:
    """Let an image brighten linearly, by the tilt over twice the source's size."""
    unit = 0.5 / math.sqrt(max(variance, 1e-24))
    east, north = values[TILT] * unit, values[TILT + 1] * unit
    for i in range(count):
        value, factor = sums[0, i], 1 + east * points[0, i] + north * points[1, i]
        for k in range(7):
            sums[k, i] *= factor
        sums[1, i] -= value * east
        sums[2, i] -= value * north
        sums[3, i] -= value * (factor - 1) * 2 * unit * unit
        sums[4, i], sums[5, i] = (
            value * points[0, i] * unit,
            value * points[1, i] * unit,
        )


@helper
def _bodies(shape: int, variance: float, inner: float, bodies: Array) -> int:
    """Describe a disc, or a shell as a ball less a smaller one; return their number."""
    variance = max(variance, 1e-24)
    bodies[:] = 0
    if shape == DISK:
        bodies[0, 0], bodies[0, 1] = 2 * math.sqrt(variance), 1 / 4
        bodies[0, 2], bodies[0, 3] = 1, 1 / (2 * variance)
        return 1
    inner = min(max(inner, 1e-3), 0.99)
    cube, fifth = inner**3, inner**5
    radius = math.sqrt(5 * variance * (1 - cube) / (1 - fifth))
    growth = (5 * fifth / (1 - fifth) - 3 * cube / (1 - cube)) / (2 * inner)
    for k in range(2):
        weight = (-cube if k else 1.0) / (1 - cube)
        bodies[k, 0], bodies[k, 1] = radius * (inner if k else 1.0), 1 / 5
        bodies[k, 2], bodies[k, 3] = weight, weight / (2 * variance)
        bodies[k, 4] = weight * (growth + k / inner)
        bodies[k, 5] = (1 - 2 * k) * 3 * inner**2 / (1 - cube) ** 2
    return 2


@kernel
def render(
    values: Array,
    shape: int,
    axes: Array,
    reach: float,
    gaussians: Array,
    log_energies: Array,
    table: Array,
    samples: tuple[Array, Array, Array, Indices],
    exposure: Array,
    columns: Array,
    first: int,
    wanted: int,
) -> None:
    """Write ``wanted`` columns of a source's image, by plane, column and cell.

    The source is placed along ``axes``, in an equal-area projection about the last of
    them. ``gaussians`` is its PSF, in rows of a plane and the numbers of
    `Psf.gaussians`. ``exposure`` is by plane and cell, and includes the cell's area.
    """
    directions, variances, shares, cells = samples
    points, chosen = np.empty((3, len(cells))), np.empty(len(cells), np.intp)
    count = 0
    for i in range(len(cells)):
        x, y, z = directions[i, 0], directions[i, 1], directions[i, 2]
        up = axes[2, 0] * x + axes[2, 1] * y + axes[2, 2] * z
        stretch = _DEGREE * math.sqrt(2 / max(1 + up, 1e-9))
        u = (axes[0, 0] * x + axes[0, 1] * y + axes[0, 2] * z) * stretch - values[EAST]
        v = (axes[1, 0] * x + axes[1, 1] * y + axes[1, 2] * z) * stretch - values[NORTH]
        if u * u + v * v <= reach * reach + 25 * variances[i]:
            points[0, count], points[1, count], points[2, count] = u, v, variances[i]
            chosen[count] = i
            count += 1
    sums, part, bodies = np.empty((7, count)), np.zeros(11), np.zeros((2, 6))
    wider, row = math.exp(values[PSF]), 0
    for plane in range(len(exposure)):
        sums[:] = 0
        scale = math.exp(2 * values[SLOPE] * log_energies[plane])
        variance, plus = scale * values[VARIANCE], scale * values[PLUS]
        while row < len(gaussians) and gaussians[row, 0] == plane:
            part[0] = gaussians[row, 1]
            for k in range(1, 6):
                power = 1 if k < 3 else 2
                part[k] = gaussians[row, k + 1] * wider**power
                part[k + 5] = power * part[k] if shape == POINT else k == 3 or k == 5
            row += 1
            if shape >= DISK:
                for k in range(_bodies(shape, variance, values[INNER], bodies)):
                    _add_round(
                        points, count, part, sums, table[shape - DISK], bodies[k]
                    )
            else:
                part[3] += variance + plus
                part[4] += scale * values[CROSS]
                part[5] += variance - plus
                _add_gaussian(points, count, part, sums, wanted)
        if shape >= DISK:
            _tilt(points, count, values, variance, sums)
        for k in range(wanted):
            column = columns[plane, first + k]
            column[:] = 0
            for i in range(count):
                cell = cells[chosen[i]]
                column[cell] += sums[k, i] * shares[chosen[i]] * exposure[plane, cell]


@kernel
def link(
    values: Array,
    shape: int,
    factors: Array,
    log_energies: Array,
    slots: Indices,
    first: int,
    chain: Array,
    weights: Array,
) -> None:
    """Fill in a source's part of the chain, by plane, column and free parameter.

    ``slots`` numbers its free parameters; the held ones all go to a last, spare place.
    ``weights`` gets what its first column adds to the counts, by plane and column.
    """
    for plane in range(len(factors)):
        flux, own = values[NORM] * factors[plane, 0], chain[plane, first:]
        weights[plane, first] = flux
        own[0, slots[NORM]] = factors[plane, 0]
        own[0, slots[INDEX]] = values[NORM] * factors[plane, 1]
        own[0, slots[CURVATURE]] = values[NORM] * factors[plane, 2]
        own[1, slots[EAST]] = own[2, slots[NORTH]] = flux
        scaled = flux * math.exp(2 * values[SLOPE] * log_energies[plane])
        own[3, slots[PSF if shape == POINT else VARIANCE]] = scaled
        own[3, slots[SLOPE]] = 2 * log_energies[plane] * values[VARIANCE] * scaled
        if shape >= DISK:
            own[4, slots[TILT]] = own[5, slots[TILT + 1]] = flux
        if shape == SHELL:
            own[6, slots[INNER]] = flux
        for k in range(2 if shape == ELLIPSE else 0):
            own[4 + k, slots[PLUS + k]] = scaled
            own[4 + k, slots[SLOPE]] = (
                2 * log_energies[plane] * values[PLUS + k] * scaled
            )


@kernel
def weigh(
    counts: Array, rest: Array, weights: Array, columns: Array, expected: Array
) -> float:
    """Return twice the Poisson log-likelihood of the model, over that of ``rest``.

    The model is ``rest`` plus the columns times their ``weights``, and is left in
    ``expected``. Then all columns are divided by its root, and the last becomes the
    residual, so that their products give the gradient and the Fisher matrix.
    """
    gain, last = 0.0, columns.shape[1] - 1
    scales = np.empty(counts.shape[1])
    for plane in range(len(counts)):
        model, base, seen = expected[plane], rest[plane], counts[plane]
        for i in range(len(model)):
            model[i] = base[i]
        for k in range(last):
            weight = weights[plane, k]
            if weight != 0:
                for i in range(len(model)):
                    model[i] += weight * columns[plane, k, i]
        for i in range(len(model)):
            model[i] = max(model[i], 0.01 * base[i])
            scales[i] = 1 / math.sqrt(model[i])
            columns[plane, last, i] = seen[i] - model[i]
        for i in range(len(model)):
            gain -= model[i] - base[i]
            if seen[i] != 0:
                gain += seen[i] * math.log(model[i] / base[i])
        for k in range(last + 1):
            for i in range(len(model)):
                columns[plane, k, i] *= scales[i]
    return 2 * gain


@kernel
def binned(
    stack: Array, pixels: Indices, cells: Indices, weights: Array, count: int
) -> Array:
    """Sum each plane's ``pixels``, times ``weights``, into their ``count`` cells."""
    result = np.zeros((len(stack), count))
    for plane in range(len(stack)):
        for i in range(len(pixels)):
            result[plane, cells[i]] += stack[plane, pixels[i]] * weights[i]
    return result


@kernel
def accumulate(stack: Array, pixels: Indices, counts: Array, sign: float) -> None:
    """Add ``counts`` to each plane's ``pixels``, or take them out."""
    for plane in range(len(stack)):
        for i in range(len(pixels)):
            stack[plane, pixels[i]] += sign * counts[plane, i]
