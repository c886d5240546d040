"""How often sources are found that are injected at the stated sensitivity.

Gammapy folds each source with the response. Name some cases, or run them all.
"""

import argparse
import time
import warnings
import zlib
from unittest import mock

import astropy.units as u
import numpy as np
from gammapy.datasets import MapDataset, MapDatasetOnOff
from gammapy.irf import PSFMap
from gammapy.maps import Map, MapAxis, WcsGeom
from gammapy.modeling import models

from benchmarks.multiscale.empty_skies import spot
from benchmarks.multiscale.fermi_like import fermi_like
from benchmarks.multiscale.power import half_point
from benchmarks.real_fields import dataset_named
from gammapy_minkowski import MultiscaleMapEstimator
from gammapy_minkowski.stats.multiscale.repeat import RepeatedSearch
from gammapy_minkowski.stats.sensitivity import formula

P_VALUE = 0.01
SHAPES = {
    "point": models.PointSpatialModel(),
    "gaussian": models.GaussianSpatialModel(sigma="0.2 deg"),
    "shell": models.ShellSpatialModel(radius="0.4 deg", width="0.1 deg"),
    "filament": models.GaussianSpatialModel(sigma="0.25 deg", e=0.99, phi="30 deg"),
    "disk": models.DiskSpatialModel(r_0="0.25 deg"),
}
MAIN = ("point", "gaussian", "shell")


def simulated(level, *, hole=False, known=0, alpha=None):
    """Return 100 x 100 pixels in two energy bins, with ``level`` counts in a pixel."""
    axis = MapAxis.from_energy_edges([1, 3, 10] * u.TeV)
    geom = WcsGeom.create(npix=100, binsz=0.02, axes=[axis], skydir=(30, 40))
    true = geom.as_energy_true
    background = Map.from_geom(geom) + level * np.array([0.9, 0.1])[:, None, None]
    parts = {
        "counts": background.copy(data=np.rint(background.data)),
        "exposure": Map.from_geom(true, data=1e12, unit="cm2 s"),
        "psf": PSFMap.from_gauss(true.axes[0], sigma=[0.05, 0.03] * u.deg),
        "mask_safe": Map.from_geom(geom, data=np.ones(geom.data_shape, dtype=bool)),
    }
    if hole:
        parts["mask_safe"].data[:, 35:65, 52:80] = False
    if alpha:
        off = np.random.default_rng(0).poisson(background.data / alpha)
        return MapDatasetOnOff(
            counts_off=background.copy(data=off),
            acceptance=Map.from_geom(geom) + 1,
            acceptance_off=Map.from_geom(geom) + 1 / alpha,
            **parts,
        )
    dataset = MapDataset(background=background, **parts)
    if known:
        position = geom.center_skydir.directional_offset_by(90 * u.deg, 0.1 * u.deg)
        dataset.models = [source(dataset, SHAPES["point"], position, known * 1e-12)]
    return dataset


# The field, the estimator's options, the shapes, and the offsets from the centre.
CASES = {
    "hess-off": (lambda: dataset_named("hess-off"), {}, MAIN, (0, 1.5)),
    "hess-rxj1713": (lambda: dataset_named("hess-rxj1713"), {}, MAIN, (0, 1.5)),
    "cta-gc": (lambda: dataset_named("cta-gc"), {}, MAIN, (0, 1.5)),
    "fermi-like": (lambda: fermi_like(100), {}, MAIN, (0,)),
    **{
        f"flat-{level:g}": (lambda x=level: simulated(x), {}, list(SHAPES), (0,))
        for level in (1e-4, 0.01, 1000)
    },
    "beside-mask": (lambda: simulated(1, hole=True), {}, MAIN, (0,)),
    "beside-source": (lambda: simulated(0.3, known=1000), {}, MAIN, (0,)),
    "uncertain": (lambda: simulated(20), {"background_uncertainty": 0.05}, MAIN, (0,)),
    "on-off": (lambda: simulated(0.5, alpha=0.3), {}, MAIN, (0,)),
}


def source(dataset, shape, position, flux):
    """Return a model with this flux in the dataset's energy range."""
    spectrum = models.PowerLawSpectralModel(index=2)
    edges = dataset.counts.geom.axes["energy"].edges
    spectrum.amplitude.value *= flux / spectrum.integral(edges[0], edges[-1]).to_value(
        "cm-2 s-1"
    )
    shape = shape.copy()
    shape.position = position
    return models.SkyModel(spectrum, shape)


def found_share(estimator, dataset, model, n_skies, rng):
    """Return the share of skies with a detection, and the source's counts."""
    alone = dataset.copy()
    alone.models = [model]
    signal = alone.npred_signal().data * dataset.mask_safe.data
    if isinstance(dataset, MapDatasetOnOff):  # its Off counts are drawn anew, too
        alone.models, found = None, 0
        level = dataset.background.data.mean(axis=(1, 2), keepdims=True) + 0 * signal
        for _ in range(n_skies):
            alone.counts.data = rng.poisson(level + signal)
            alone.counts_off.data = rng.poisson(level / dataset.alpha.data)
            found += estimator.run(alone).p_value <= P_VALUE
        return found / n_skies, signal.sum()
    if estimator.background_model == "fit":
        alone.models, found = dataset.models, 0
        mean = dataset.npred().data + signal.clip(0)
        for _ in range(n_skies):
            alone.counts.data = rng.poisson(mean)
            found += estimator.run(alone).p_value <= P_VALUE
        return found / n_skies, signal.sum()
    search = estimator.run(dataset).search
    norm = 1 + estimator.background_uncertainty
    repeated = RepeatedSearch(search, norm)  # the same search, with its set-up kept
    expected = repeated.background / norm + repeated.known + signal.clip(0)
    log_p = [
        repeated.log_p(rng.poisson(expected), repeated.background)
        for _ in range(n_skies)
    ]
    return np.mean(np.array(log_p) <= np.log(P_VALUE)), signal.sum()


def lost_noise(n_skies):
    """Print the constant that fits wide sources on plain maps, which are no `CASES`."""
    rng, misses, tried = np.random.default_rng(0), [], (0.5, 1.0, 1.5)
    geom = WcsGeom.create(npix=90, binsz=0.05)
    fit = MultiscaleMapEstimator()

    def sky(mean):
        return Map.from_geom(geom, data=rng.poisson(mean, geom.data_shape))

    for level, size in ((1, 12), (4, 8), (30, 5)):
        exposure = Map.from_geom(geom, data=1.0, unit="cm2 s")
        inputs = {"background": level, "exposure": exposure, "psf": "0.05 deg"}
        where = {"sizes": [0.05 * size * u.deg], "position": geom.center_skydir}
        image = spot(90, np.hypot(size, 1))

        def stated(share, level=level, options=inputs | where):
            with mock.patch.object(formula, "LOST_NOISE", share):
                curves = [
                    fit.sensitivity_curve(sky(level), **options) for _ in range(9)
                ]
            return np.median([curve["flux"][0] for curve in curves])

        def is_found(flux, level=level, image=image, inputs=inputs):
            return fit.run(sky(level + flux * image), **inputs).p_value <= P_VALUE

        fluxes = np.array([stated(share) for share in tried])
        misses.append(fluxes / half_point(is_found, fluxes[1], n_skies))
        print(f"  stated over needed, for {tried}: {misses[-1].round(2)}")
    share = np.interp(0, np.log(misses).mean(axis=0), tried)
    print(f"formula.LOST_NOISE = {share:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--skies", type=int, default=400)
    parser.add_argument("--shapes", nargs="+", choices=list(SHAPES))
    parser.add_argument("--background", choices=["fit", "fixed"], default="fit")
    parser.add_argument("--derive", action="store_true", help="fit formula.LOST_NOISE")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.derive:
        lost_noise(args.skies)
        return
    print(f"{args.skies} skies each: an error of {50 / args.skies**0.5:.1f}%")
    for name in args.cases:
        make, options, shapes, offsets = CASES[name]
        estimator = MultiscaleMapEstimator(background_model=args.background, **options)
        dataset = make()
        if not isinstance(dataset, MapDatasetOnOff):
            dataset.fake(random_state=0)
        geom = dataset.counts.geom.to_image()
        rng = np.random.default_rng([zlib.crc32(name.encode()), args.skies])
        for shape in args.shapes or shapes:
            start = time.process_time()
            fluxes = estimator.sensitivity(dataset, P_VALUE, SHAPES[shape]).data[0]
            seconds = time.process_time() - start
            for offset in offsets:
                y, x = np.array(fluxes.shape) // 2 + [
                    round(offset / geom.pixel_scales[0].deg),
                    0,
                ]
                position = geom.wcs.pixel_to_world(x, y)
                model = source(dataset, SHAPES[shape], position, fluxes[y, x])
                share, counts = found_share(estimator, dataset, model, args.skies, rng)
                print(
                    f"{name:14} {shape:9} {offset:3} deg {fluxes[y, x]:.2e} cm-2 s-1 "
                    f"{counts:8.1f} counts  found {share:4.0%}  ({seconds:.1f} s)",
                    flush=True,
                )


if __name__ == "__main__":
    main()
