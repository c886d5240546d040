"""What the search makes of planes with unlike PSFs and backgrounds.

`ideal` and `instruments` put a noiseless source on the expected counts. They print the
highest z over the 7 sigma of the ideal likelihood ratio, and the counts that reach
p = 0.01. Run these and `speed` with another version of the package to compare the two.
`added` draws skies, and prints the flux that is found half of the time with a poorer
dataset added, over that without it.
"""

import argparse
import functools
import inspect
import itertools
import time
import timeit
import types
import warnings
from unittest import mock

import astropy.units as u
import numpy as np
from gammapy.datasets import Datasets, MapDataset
from gammapy.irf import PSFMap
from gammapy.maps import Map, MapAxis, WcsGeom
from gammapy.modeling import models
from scipy import optimize, special

from benchmarks.multiscale.fermi_like import fermi_like, source
from gammapy_minkowski import MultiscaleMapEstimator
from gammapy_minkowski.inputs import arguments, values

INDICES = (1.6, 2, 2.4, 2.7, 3)
SIZES = (0, 0.07, 0.2)  # deg
OPTIONS = inspect.signature(MultiscaleMapEstimator).parameters
FIXED = {"background_model": "fixed"} if "background_model" in OPTIONS else {}
run = MultiscaleMapEstimator(**FIXED).run


def noiseless(dataset, shape):
    """Return the peak over the ideal one, and the source's counts at p = 0.01."""
    background = dataset.npred_background().data.astype(float)
    shape = shape.clip(0) * dataset.mask_safe.data * (background > 0)
    seen, shape = shape > 0, shape / shape.sum()

    def ideal(total):
        s, b = total * shape[seen], background[seen]
        return np.sqrt(2 * np.sum((b + s) * np.log1p(s / b) - s))

    def search(total):
        dataset.counts = Map.from_geom(
            dataset.counts.geom, data=background + total * shape
        )
        unrounded = types.SimpleNamespace(**vars(np) | {"rint": np.asarray})
        with (  # the estimator refuses counts without noise
            mock.patch.object(values, "np", unrounded),
            mock.patch.object(arguments, "check_neighbours", create=True),
        ):
            return run(dataset)

    total = optimize.brentq(lambda n: ideal(n) - 7, 1, 1e6)
    maps, tried = search(total), []
    peak = np.nanmax(maps["significance"].data) / 7
    for _ in range(3):  # the significance after trials rises with the counts
        tried.append((maps.whole_map_significance, total))
        total *= 1 + (special.ndtri(0.99) - maps.whole_map_significance) / 9
        maps = search(total)
    (z0, n0), z1 = tried[-1], maps.whole_map_significance
    return peak, total + (special.ndtri(0.99) - z1) * (total - n0) / (z1 - z0 or 1)


def ideal(_):
    for name, nside in {"WCS": None, "HEALPix": 512}.items():
        dataset = fermi_like(nside=nside)
        for index in INDICES:
            peak, needed = noiseless(dataset, source(dataset.counts.geom, index))
            print(f"{name:8} index {index:3} peak {peak:.3f} counts {needed:.1f}")


def instruments(_):
    for name in ("hess-off", "hess-rxj1713", "cta-gc"):
        dataset = MapDataset.read(f"$MINKOWSKI_DATASETS/{name}.fits.gz")
        center = dataset.counts.geom.center_skydir
        place = center.directional_offset_by(0 * u.deg, 0.5 * u.deg)
        for size, index in itertools.product(SIZES, INDICES[::2]):
            shape = models.GaussianSpatialModel.from_position(place, sigma=size * u.deg)
            shape = shape if size else models.PointSpatialModel.from_position(place)
            dataset.models = [
                models.SkyModel(models.PowerLawSpectralModel(index=index), shape)
            ]
            image, dataset.models = dataset.npred_signal().data.astype(float), None
            peak, needed = noiseless(dataset, image)
            case = f"{name:12} {size:4} deg index {index:3}"
            print(f"{case} peak {peak:.3f} counts {needed:.1f}", flush=True)


def speed(_):
    datasets = {
        "twelve bins": fermi_like(250),
        "hess-rxj1713": MapDataset.read("$MINKOWSKI_DATASETS/hess-rxj1713.fits.gz"),
    }
    for name, dataset in datasets.items():
        seconds = timeit.repeat(
            functools.partial(run, dataset),
            timer=time.process_time,
            number=1,
            repeat=15,
        )
        print(f"{name:12} {1e3 * min(seconds):.0f} ms")


def event_class(name, level, sigma):
    """Return a dataset of 64 x 64 pixels of 0.02 deg, and a point source's image."""
    axis = MapAxis.from_energy_edges([1, 3, 10] * u.TeV)
    geom = WcsGeom.create(npix=64, binsz=0.02, axes=[axis])
    true, rng = geom.as_energy_true, np.random.default_rng(len(name))
    background = Map.from_geom(geom) + level * np.array([0.9, 0.1])[:, None, None]
    dataset = MapDataset(
        counts=Map.from_geom(geom, data=rng.poisson(background.data)),
        background=background,
        exposure=Map.from_geom(true, data=1.0, unit="cm2 s"),
        psf=PSFMap.from_gauss(true.axes[0], sigma=0.02 * sigma * u.deg),
        mask_safe=Map.from_geom(geom, data=background.data > 0),
        name=name,
    )
    row = np.diff(special.ndtr((np.arange(65) - 32.3) / sigma))
    return dataset, np.multiply.outer([20 / 27, 7 / 27], np.outer(row, row))


def half_found(classes, n_skies):
    """Return the first class's counts of a source that is found half of the time."""
    # Imported here, so that the other studies run with the first release too.
    from gammapy_minkowski.stats.multiscale.repeat import RepeatedSearch

    repeated = RepeatedSearch(run(Datasets([one for one, _ in classes])).search)
    planes = repeated.search.images[0]
    if len(planes) != 2 * len(classes):
        raise SystemExit("the datasets were summed")
    assert not planes.classes[:2].any()
    upper = planes.energies[:, 0] > 2
    images = [classes[i][1][int(j)] for i, j in zip(planes.classes, upper, strict=True)]

    def found(total):
        share = 0
        for sky in range(n_skies):  # the first class has the same noise in every case
            noise, own = (np.random.default_rng([sky, i]) for i in (0, 1))
            counts = noise.poisson(planes.background) + own.poisson(
                total * np.array(images)
            )
            share += repeated.log_p(counts, planes.background) <= np.log(0.01)
        return special.ndtri((share + 0.5) / (n_skies + 1))

    guess = noiseless(*classes[0])[1]
    totals = guess * np.array([0.65, 0.8, 0.95])
    slope, offset = np.polyfit(totals, [found(total) for total in totals], 1)
    return -offset / slope


def added(args):
    for level in (0.05, 3):
        good = ("good", level, 1.5)
        alone = half_found([event_class(*good)], args.skies)
        for more, wider in ((30, 1), (1, 3), (30, 3), (1000, 3)):
            poor = event_class("poorer", more * level, 1.5 * wider)
            ratio = half_found([event_class(*good), poor], args.skies) / alone
            print(
                f"{level:4} counts per pixel, adding {more:4} times the background and "
                f"{wider} times the PSF: {ratio:.3f}",
                flush=True,
            )


def main():
    studies = {study.__name__: study for study in (ideal, instruments, speed, added)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--skies", type=int, default=1000)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.studies:
        studies[name](args)


if __name__ == "__main__":
    main()
