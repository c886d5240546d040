"""False alarms, power and cost of the goodness of fit. Name some studies, or run all.

Fields of one kind have nearly the same simulations, so blocks of them share one set.
With ``--block 1``, every field has its own, as in normal use.
"""

import argparse
import contextlib
import functools
import itertools
import time
import warnings
import zlib
from unittest import mock

import astropy.units as u
import numpy as np
from gammapy.datasets import MapDatasetOnOff
from gammapy.maps import Map, MapAxis, WcsGeom
from gammapy.modeling import Fit, models
from regions import CircleSkyRegion
from scipy import ndimage, optimize, signal

from benchmarks.minkowski.studies import shared_file
from benchmarks.real_fields import dataset_named
from gammapy_minkowski import MultiscaleMapEstimator, make_source
from gammapy_minkowski.simulation.empty_sky import EmptySky

SIDE, PSF = 64, 2.0  # pixels
ENERGY = MapAxis.from_energy_edges([1, 2, 4, 8] * u.TeV)
Y, X = np.indices((SIDE, SIDE)) - SIDE / 2


@functools.cache
def geometry(shape):
    axes = [ENERGY] if len(shape) == 3 else None
    return WcsGeom.create(npix=shape[-1], binsz=0.02, axes=axes)


def as_map(data, unit=""):
    return Map.from_geom(geometry(data.shape), data=data, unit=unit)


def run(data, psf=PSF, energy_edges=None, model="fixed", **inputs):
    inputs = {
        k: as_map(v) if isinstance(v, np.ndarray) else v for k, v in inputs.items()
    }
    data = as_map(data) if isinstance(data, np.ndarray) else data
    estimator = MultiscaleMapEstimator(
        energy_edges=energy_edges, background_model=model
    )
    return estimator.run(data, psf=0.02 * psf * u.deg, **inputs)


@contextlib.contextmanager
def shared_simulations(block):
    """Simulate once in each block."""
    simulate, kept, calls = EmptySky.simulate, {}, itertools.count()

    def once(sky, statistic, number, *, seed, execution):
        key = next(calls) // block
        if key not in kept:
            kept[key] = simulate(sky, statistic, number, seed=seed, execution=execution)
        return kept[key]

    with mock.patch.object(EmptySky, "simulate", once):
        yield


def p_values(field, n_fields, block, name):
    """Return the combined p-value and the three parts, for each of many fields."""
    rng, rows = np.random.default_rng(zlib.crc32(name.encode())), []
    with shared_simulations(block):
        for _ in range(n_fields):
            maps, *mask = field(rng)
            check = maps.goodness_of_fit(*mask)
            parts = check.excess_p_value, check.deficit_p_value, check.structure_p_value
            rows.append((check.p_value, *parts))
    return np.array(rows)


def bell(x, y, sigma):
    return np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 2 / sigma**2) / (
        2 * np.pi * sigma**2
    )


BRIGHT = 1e5 * bell(-12, 9, PSF) + 3000 * bell(14, -10, 5) + 300 * bell(15, 18, PSF)
ACCEPTANCE = np.exp(-(X**2 + Y**2) / 2 / 30**2)
HOLES = (np.hypot(X, Y) < 30) & (np.hypot(X - 8, Y) > 7) & (np.abs(X + Y + 15) > 2)


def poisson(rng, level, known=None, mask=None):
    counts = rng.poisson(level * ACCEPTANCE + (0 if known is None else known))
    maps = run(counts, background=level * ACCEPTANCE, known_sources=known)
    return (maps,) if mask is None else (maps, as_map(mask))


def cube(rng, energy_edges):
    """Scale the background to the counts, in each energy bin."""
    counts = rng.poisson(np.array([2, 0.4, 0.05])[:, None, None] * ACCEPTANCE)
    exposure = as_map(np.ones((3, 1, 1)) * ACCEPTANCE, "cm2 s")
    return (run(counts, exposure=exposure, energy_edges=energy_edges),)


def on_off(rng, level, alpha=None, ring=None, known=None):
    counts = rng.poisson(level + (0 * X if known is None else known))
    if ring is None:
        off, area = rng.poisson(level / alpha, X.shape), np.full(X.shape, 1 / alpha)
    else:
        radius = np.hypot(*np.indices((2 * ring[1] + 1,) * 2) - ring[1])
        kernel = 1.0 * ((radius >= ring[0]) & (radius <= ring[1]))
        off, area = (
            np.abs(np.rint(signal.fftconvolve(image, kernel, "same")))
            for image in (counts, np.ones(X.shape))
        )
    dataset = MapDatasetOnOff(
        counts=as_map(counts),
        counts_off=as_map(off),
        acceptance=as_map(np.ones(X.shape)),
        acceptance_off=as_map(area),
    )
    return (run(dataset, known_sources=known),)


def fitted(rng, level, error, known=None):
    """Return a sky whose model is off by a smooth wave, and its fitted search."""
    phases = rng.uniform(0, 2 * np.pi, 2)
    wave = 2 * np.sin(X / 40 + phases[0]) * np.sin(Y / 40 + phases[1])
    mean = level * ACCEPTANCE * np.exp(error * wave) + (0 if known is None else known)
    inputs = {"background": level * ACCEPTANCE, "known_sources": known}
    return (run(rng.poisson(mean), model="fit", **inputs),)


RIGHT_MODELS = {
    "fitted": lambda rng: fitted(rng, 2, 0),
    "fitted-wrong": lambda rng: fitted(rng, 50, 0.1, BRIGHT),
    "plain": lambda rng: poisson(rng, 2),
    "bright": lambda rng: poisson(rng, 1, BRIGHT),
    "few": lambda rng: poisson(rng, 0.01),
    "masked": lambda rng: poisson(rng, 1, BRIGHT, HOLES),
    "weighted": lambda rng: cube(rng, None),
    "cube": lambda rng: cube(rng, "all"),
    "on-off": lambda rng: on_off(rng, 0.5, alpha=0.3),
    "on-off-bright": lambda rng: on_off(rng, 2, alpha=0.2, known=BRIGHT),
    "ring": lambda rng: on_off(rng, 1, ring=(15, 22)),
}


def right_model(name, args):
    block = 1 if "fitted" in name else args.block  # each fit has its own simulations
    rows = p_values(RIGHT_MODELS[name], args.fields, block, name)
    shares = [*(rows <= 0.05).mean(axis=0), (rows[:, 0] <= 0.01).mean()]
    text = "{:.1%} at 0.05 (excess {:.1%}, deficit {:.1%}, structure {:.1%})"
    print(f"{name:14}", text.format(*shares), f"{shares[-1]:.1%} at 0.01", flush=True)


def gaussian_on_shell(rng, thickness):
    """Fit a shell that has 30 sigma for a filter of its own shape."""
    shell = make_source(geometry(X.shape), "shell", 1, width=30, detail=thickness).data
    shell, level = ndimage.gaussian_filter(shell, PSF), 2.0

    def sigmas(total):
        mean = level + total * shell
        return np.sqrt(2 * (mean * np.log(mean / level) - total * shell).sum())

    counts = rng.poisson(
        level + shell * optimize.brentq(lambda n: sigmas(n) - 30, 1, 1e5)
    )

    def parts(values):
        norm, total, sigma = np.exp(values[:3])
        return norm + 0 * X, total * bell(*values[3:], sigma)

    def cash(values):
        mean = sum(parts(values))
        return (mean - counts * np.log(mean)).sum()

    start = [*np.log([level, counts.sum() - level * X.size, 10]), 0, 0]
    background, known = parts(
        optimize.minimize(
            cash,
            start,
            method="SLSQP",
            bounds=[(-3, 3), (3, 12), (0.5, 4), (-20, 20), (-20, 20)],
        ).x
    )
    return (run(counts, background=background, known_sources=known),)


def shells(args):
    for thickness in (4, 10):
        field = functools.partial(gaussian_on_shell, thickness=thickness)
        share = (p_values(field, 40, args.block, "shell")[:, 0] < 1e-3).mean()
        print(f"Gaussian on a shell {thickness} of 15 pixels thick: {share:.0%} fail")


def hidden_sources(rng, psf):
    """Each source has 2 sigma for a filter in the shape of the PSF."""
    sources = np.zeros((250, 250))
    np.add.at(sources, tuple(rng.integers(250, size=(2, 100))), 4 * np.pi**0.5 * psf)
    counts = rng.poisson(1 + ndimage.gaussian_filter(sources, psf))
    return (run(counts, psf, model="fit", background=np.ones(counts.shape)),)


def hidden(args):
    for psf in (2, 1.5, 1):
        field = functools.partial(hidden_sources, psf=psf)
        rows = p_values(field, 60, 60, "hidden") <= 0.01
        print(
            f"100 hidden sources, PSF of {psf} pixels: {rows[:, 0].mean():.0%} fail "
            f"(by the strongest excess alone, {rows[:, 1].mean():.0%})",
            flush=True,
        )


def crab(args):
    dataset = dataset_named("hess-crab")
    dataset.models = models.Models.read(shared_file("hess-crab-models.yaml"))
    amplitude = dataset.models[0].spectral_model.amplitude
    for factor in (1, 1.5):
        amplitude.value *= factor
        print(
            f"Crab x {factor}:", MultiscaleMapEstimator().run(dataset).goodness_of_fit()
        )


def rxj1713(args):
    whole = dataset_named("hess-rxj1713")
    center = whole.counts.geom.center_skydir
    region = CircleSkyRegion(center, 0.9 * u.deg)
    shapes = {
        "Gaussian": models.GaussianSpatialModel(sigma="0.3 deg"),
        "shell": models.ShellSpatialModel(radius="0.25 deg", width="0.25 deg"),
    }
    for name, shape in shapes.items():
        dataset = whole.cutout(center, 2 * u.deg, name="rxj1713")
        dataset.mask_fit = dataset.counts.geom.region_mask([region])
        shape.position = center
        for parameter in shape.parameters.free_parameters:
            parameter.min = parameter.value - 0.24
            parameter.max, parameter.error = parameter.value + 0.4, 0.02
        spectrum = models.PowerLawSpectralModel(amplitude="2e-11 cm-2 s-1 TeV-1")
        background = models.FoVBackgroundModel(dataset_name=dataset.name)
        dataset.models = [models.SkyModel(spectrum, shape), background]
        fit = Fit().optimize([dataset])
        maps = MultiscaleMapEstimator().run(dataset)
        print(
            f"RX J1713, {name} (Cash {fit.total_stat:.1f}, {fit.message}):",
            maps.goodness_of_fit(),
        )
        others = [maps.goodness_of_fit(random_state=seed).p_value for seed in (1, 2)]
        print("  With other seeds: p = {:.2g} and {:.2g}".format(*others), flush=True)


def speed(args):
    dataset, flat = dataset_named("hess-rxj1713"), np.ones((250, 250))
    counts = np.random.default_rng(0).poisson(flat)
    searches = {
        "hess-rxj1713": lambda: MultiscaleMapEstimator().run(dataset),
        "250 x 250 map": lambda: run(counts, background=flat),
    }
    for name, search in searches.items():
        maps, times = search(), []
        first = maps.goodness_of_fit().p_value
        for call in [search] * 9 + [maps.goodness_of_fit]:
            start, last = time.process_time(), call()
            times.append(time.process_time() - start)
        ratio = times[-1] / np.median(times[:-1])
        print(f"{name}: {times[-1]:.1f} s, or {ratio:.0f} searches;", end=" ")
        print("it repeats" if last.p_value == first else "IT DOES NOT REPEAT")


def main():
    studies = {name: functools.partial(right_model, name) for name in RIGHT_MODELS}
    studies |= {f.__name__: f for f in (shells, hidden, crab, rxj1713, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--fields", type=int, default=1000)
    parser.add_argument("--block", type=int, default=50)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.studies:
        studies[name](args)


if __name__ == "__main__":
    main()
