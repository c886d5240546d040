"""The joint fit of a few components, by Fisher scoring with damping."""

import dataclasses
import itertools

import numpy as np
from numpy.typing import NDArray

from ...geometry.sky import Array
from ...utils.jit import kernel
from .model import AMPLITUDE, VARIANCE, Component, Model, X, Y

MIN_COVERAGE = 0.1  # a component may not leave the data further

_MAX_STEPS = 60
_MAX_DAMPING = 1e3


def fit(
    model: Model,
    group: list[Component],
    *,
    tolerance: float = 0.1,
    amplitudes_only: bool = False,
) -> list[Component]:
    """Fit ``group``, which is part of ``model``, and leave the result in its place.

    The fit ends when a full step promises less than ``tolerance`` in TS.
    """
    damping, converged = 1e-4, not group
    for _ in range(_MAX_STEPS if group else 0):
        slope, matrix = derivatives(model, group)
        free = _free(model, group, slope)
        if amplitudes_only:
            free &= np.arange(len(free)) % 4 == AMPLITUDE
        promise = slope @ _solve(matrix, slope, free, 1e-4)
        if converged := bool(promise < tolerance):
            break
        before = model.gain
        while damping < _MAX_DAMPING:
            steps = _solve(matrix, slope, free, damping).reshape(-1, 4)
            trial = [_moved(model, *pair) for pair in zip(group, steps, strict=True)]
            model.replace(group, trial)
            if model.gain > before:
                group = trial
                break
            model.replace(trial, group)
            damping = max(10 * damping, 0.03)
        rise = model.gain - before
        if rise < 0.2 * tolerance:  # a limit holds it, or the likelihood is flat
            converged = bool(promise < 2)
            break
        damping = damping / 5 if rise > 0.25 * promise else max(damping, 0.01)
    return [
        one
        if one.converged == converged
        else dataclasses.replace(one, converged=converged)
        for one in group
    ]


def derivatives(model: Model, group: list[Component]) -> tuple[Array, Array]:
    """Return the log-likelihood's gradient and the Fisher matrix, by four parameters.

    A position counts as known to the width of the image at worst. That keeps the
    matrix regular for a source within one pixel.
    """
    count = len(group)
    slope, matrix = np.zeros((count, 4)), np.zeros((count, 4, count, 4))
    for (i, one), (j, other) in itertools.combinations_with_replacement(
        enumerate(group), 2
    ):
        block = _overlap(
            one.pixels, one.image, other.pixels, other.image, model.expected
        )
        matrix[i, :, j], matrix[j, :, i] = block, block.T
    factors, prior = np.ones((count, 4)), np.zeros((count, 4))
    for i, one in enumerate(group):
        ratio = model.observed.counts[one.pixels] / model.expected[one.pixels]
        slope[i] = (ratio - 1) @ one.image
        factors[i, 1:] = one.parameters[AMPLITUDE]
        prior[i, X] = prior[i, Y] = 1 / (model.point_variance + one.variance)
        prior[i, VARIANCE] = 0.01 * prior[i, X] ** 2
    flat = factors.ravel()
    square = matrix.reshape(len(flat), -1) * flat * flat[:, None]
    return slope.ravel() * flat, square + np.diag(prior.ravel())


def covariance(model: Model, group: list[Component], *, sized: bool = False) -> Array:
    """Return the covariance of the first component's parameters, with the rest free.

    It includes the noise of Off counts that pixels share. With ``sized``, the
    first component's variance counts as free even if it is a point.
    """
    _, matrix = derivatives(model, group)
    free = np.array([[True, True, True, one.extended] for one in group]).ravel()
    free[VARIANCE] |= sized
    rows = _solve(matrix, np.eye(len(free))[:, :4], free, 1e-9).T
    result = rows[:, :4].copy()
    if (noise := model.observed.off_noise) is not None:
        pulls = [
            (noise[one.pixels] / model.expected[one.pixels])
            @ one.image
            * (1, *[one.parameters[AMPLITUDE]] * 3)
            for one in group
        ]
        shift = rows @ np.ravel(pulls)
        result += np.outer(shift, shift)
    return result


def _free(model: Model, group: list[Component], slope: Array) -> NDArray[np.bool_]:
    """Return which parameters are fitted, and are not pressed against a bound."""
    free = np.ones((len(group), 4), dtype=bool)
    for row, one, pull in zip(free, group, slope.reshape(-1, 4), strict=True):
        inside = (
            one.variance < model.max_variance if pull[VARIANCE] > 0 else one.variance
        )
        row[VARIANCE] = one.extended and bool(inside)
        if one.counts.sum() < 1e-3 and pull[AMPLITUDE] <= 0:
            row[:] = False
    return free.ravel()


def _solve(
    matrix: Array, right: Array, free: NDArray[np.bool_], damping: float
) -> Array:
    """Solve for the free parameters, with the diagonal raised by ``damping``."""
    scales = free / np.sqrt(np.maximum(matrix.diagonal(), 1e-200))
    scaled = matrix * scales * scales[:, None]
    np.fill_diagonal(scaled, 1 + damping)
    return np.asarray((np.linalg.solve(scaled, (right.T * scales).T).T * scales).T)


def _moved(model: Model, component: Component, step: Array) -> Component:
    """Take as much of a step as the linear approximation can be trusted for."""
    width, old = model.width(component), component.parameters
    excess = max(
        np.hypot(step[X], step[Y]) / width,
        step[VARIANCE] / (2 * width**2),
        min(-step[VARIANCE], old[VARIANCE]) / (0.7 * width**2),
        1.0,
    )
    new = old + step / excess
    new[AMPLITUDE] = max(new[AMPLITUDE], 0.1 * old[AMPLITUDE])
    new[VARIANCE] = min(max(new[VARIANCE], 0), model.max_variance)
    if (new[1:] == old[1:]).all():
        return component.scaled(new[AMPLITUDE])
    moved = model.changed(component, new)
    if moved.coverage < min(MIN_COVERAGE, component.coverage):
        return component
    return moved


@kernel
def _overlap(
    pixels: NDArray[np.intp],
    image: Array,
    other_pixels: NDArray[np.intp],
    other_image: Array,
    expected: Array,
) -> Array:
    """Sum the products of two images' columns over ``expected``, in shared pixels."""
    block = np.zeros((4, 4))
    i = j = 0
    while i < len(pixels) and j < len(other_pixels):
        if pixels[i] < other_pixels[j]:
            i += 1
        elif pixels[i] > other_pixels[j]:
            j += 1
        else:
            weight = 1 / expected[pixels[i]]
            for row in range(4):
                value = weight * image[i, row]
                for column in range(4):
                    block[row, column] += value * other_image[j, column]
            i += 1
            j += 1
    return block
