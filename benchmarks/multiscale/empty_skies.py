"""Searches of simple backgrounds, and the extremes of their fields on empty sky."""

import zlib

import numpy as np
from scipy import signal, special

from gammapy_minkowski.stats.multiscale.flat import FlatGrid
from gammapy_minkowski.stats.multiscale.repeat import RepeatedSearch
from gammapy_minkowski.stats.multiscale.search import Plan, Search
from gammapy_minkowski.stats.off_counts import are_shared
from gammapy_minkowski.stats.planes import Planes
from gammapy_minkowski.utils.files import atomic_write

DEFAULT = (1, 2, 4, 8, 16)


def offsets(side):
    return np.indices((side, side)) - side / 2


def plain(background, sigmas=DEFAULT, side=128, n_images=1, *, known=0, prior=None):
    background = background + np.zeros((side, side))
    plan = Plan(FlatGrid(background.shape), tuple(sigmas), prior=prior)
    return Search([Planes.of(background + known, background, known)] * n_images, plan)


def spot(side, sigma, x=0.3, y=0.1):
    """Return each pixel's share of a Gaussian, at an offset from the centre."""
    edges = np.arange(side + 1) - (side + 1) / 2
    return np.outer(*(np.diff(special.ndtr((edges - at) / sigma)) for at in (y, x)))


def holes(side, number, radius, seed=0):
    y, x = offsets(side)
    centers = np.random.default_rng(seed).uniform(-side / 2, side / 2, (number, 2))
    return np.all([np.hypot(x - i, y - j) > radius for i, j in centers], axis=0)


def generator(name, seed):
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def kept(folder, name, make):
    """Return the array that ``make`` gives, by way of a checkpoint in a ``folder``."""
    if folder is None:
        return make()
    if not (path := folder / f"{name}.npy").exists():
        with atomic_write(path, overwrite=True) as partial:
            np.save(partial, make())
    return np.load(path)


def extremes(search, n_skies, rng):
    """Return the highest score, highest z and lowest z of each sky and channel."""
    repeated = RepeatedSearch(search)
    rows = np.zeros((n_skies, len(search.rates), 3), dtype=np.float32)
    for row in rows:
        counts = rng.poisson(repeated.background + repeated.known)
        fields = repeated.fields(counts, repeated.background)
        for values, (channel, z) in zip(row, fields, strict=True):
            values[:] = (
                search.sets_of(channel, z).scores.max(initial=0),
                z.max(),
                z.min(),
            )
    return rows


def log_numbers(search, rows):
    """Return ln of the expected number of such sets, peaks and troughs, by channel."""
    numbers = [
        [
            np.where(score > 0, rates.sets(score), 9),
            rates.peaks(peak),
            rates.troughs(-low),
        ]
        for rates, (score, peak, low) in zip(
            search.rates.values(), rows.transpose(1, 2, 0).astype(float), strict=True
        )
    ]
    return np.swapaxes(numbers, 0, 1)


def log_p_values(search, rows):
    """Return ln p of each sky's strongest excess, and of its deepest deficit."""
    sets, peaks, troughs = log_numbers(search, rows)
    finest = [channel.scale == 0 for channel in search.rates]
    excesses = np.vstack([sets, peaks[finest]]).min(axis=0)
    deficits = search.trials.log_p(troughs.min(axis=0), deficit=True)
    return np.array([search.trials.log_p(excesses), deficits])


def on_off(level, kind, n_skies, rng, side=64):
    """Yield searches of On/Off skies, with an alpha or the two radii of a ring.

    A ring sums the map itself, and a disc another one.
    """
    shape = (side, side)
    if isinstance(kind, tuple):
        radius = np.hypot(*np.indices((71, 71)) - 35)
        ring = 1.0 * ((radius >= kind[0]) & (radius <= kind[1]))
        alpha = 1 / np.rint(signal.fftconvolve(np.ones(shape), ring, "same"))
    else:
        alpha = np.full(shape, kind)
    for _ in range(n_skies):
        counts = rng.poisson(level, shape).astype(float)
        if isinstance(kind, tuple):
            source = counts if kind[0] else rng.poisson(level, shape)
            off = np.abs(np.rint(signal.fftconvolve(source, ring, "same")))
        else:
            off = rng.poisson(level / alpha)
        shared = are_shared(off)
        image = Planes.of(counts, alpha * off, alpha=alpha, shared_off=shared)
        yield Search([image], Plan(FlatGrid(shape), DEFAULT, correlated_off=shared))
