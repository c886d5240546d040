"""How often the errors cover the truth, in the responses of H.E.S.S. and CTA.

Gammapy's makers reduce a run, and its events are drawn one by one: a true energy and
place, the exposure there, the PSF and the dispersion. Each line has all indices.
Usage: python -m benchmarks.catalog.coverage [--fields N]
"""

import argparse
import collections
import itertools
import logging
import warnings

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.data import DataStore, FixedPointingInfo, Observation
from gammapy.datasets import MapDataset
from gammapy.irf import load_irf_dict_from_file
from gammapy.makers import MapDatasetMaker
from gammapy.maps import MapAxis, WcsGeom

from benchmarks.catalog.fields import counts_of_image
from benchmarks.real_fields import gammapy_data
from gammapy_minkowski import MultiscaleMapEstimator

INDICES = (1.5, 2.5, 3.5)
SIZES = (0, 0.15)
OFFSETS = (0.5, 1.8)
PIXEL, NPIX = 0.025, 80
CTA = "cta-caldb/Prod5-South-20deg-AverageAz-14MSTs37SSTs.180000s-v0.1.fits.gz"


def observations():
    """Yield a name, a run, by how much its time is stretched, and its threshold."""
    store = DataStore.from_dir(gammapy_data("hess-dl3-dr1"))
    yield "H.E.S.S.", store.obs(20326), 20, 0.4
    pointing = FixedPointingInfo(fixed_icrs=SkyCoord(260, -30, unit="deg"))
    irfs = load_irf_dict_from_file(gammapy_data(CTA))
    yield "CTA", Observation.create(pointing, livetime=1 * u.h, irfs=irfs), 3, 0.2


class Instrument:
    """A small map at an offset from a run's pointing, and the run's own responses."""

    def __init__(self, run, stretch, threshold, offset):
        self.aeff, self.psf, self.edisp = run.aeff, run.psf, run.edisp
        self.seconds = stretch * run.observation_live_time_duration.to_value("s")
        self.pointing = run.pointing.fixed_icrs
        self.center = self.pointing.directional_offset_by(30 * u.deg, offset * u.deg)
        axis = MapAxis.from_energy_bounds(threshold, 30, 6, unit="TeV")
        true = MapAxis.from_energy_bounds(
            threshold / 3, 80, 24, unit="TeV", name="energy_true"
        )
        geom = WcsGeom.create(
            npix=NPIX, binsz=PIXEL, skydir=self.center, proj="TAN", axes=[axis]
        )
        maker = MapDatasetMaker(selection=["exposure", "background", "psf", "edisp"])
        self.data = maker.run(MapDataset.create(geom, energy_axis_true=true), run)
        self.data.counts = self.data.background * 0
        self.data.exposure.data *= stretch
        self.data.background.data *= stretch
        self.geom, self.energies = geom, true.upsample(4)

    def events(self, rng, n, index, size):
        """Return the planes and places of the events of ``n`` photons, and one's flux.

        The photons arrive on the largest effective area, and some are then lost.
        """
        true, axis = self.energies, self.geom.axes[0]
        offset = self.center.separation(self.pointing)
        fluxes = np.diff(true.edges.value ** (1 - index))
        most = 1.5 * self.aeff.evaluate(energy_true=true.center, offset=0 * u.deg).to(
            "cm2"
        )
        rates = fluxes * most.value
        bins = rng.choice(true.nbin, n, p=rates / rates.sum())
        places = rng.normal(0, size, n) + 1j * rng.normal(0, size, n)
        pointing = complex(*self.geom.wcs.world_to_pixel(self.pointing)) - (
            NPIX - 1
        ) * (0.5 + 0.5j)
        offsets = np.abs(places - pointing * PIXEL) * u.deg
        area = self.aeff.evaluate(energy_true=true.center[bins], offset=offsets)
        kept = rng.random(n) * most[bins] < area
        radii = np.linspace(0, 0.66, 661)
        planes = np.full(n, -1)
        kernel = self.edisp.to_edisp_kernel(offset, true, axis).pdf_matrix
        for k in np.unique(bins):
            own, middles = np.flatnonzero(bins == k), (radii[1:] + radii[:-1]) / 2
            density = self.psf.evaluate(
                energy_true=true.center[k], offset=offset, rad=middles * u.deg
            )
            shares = np.append(0, np.cumsum(np.nan_to_num(density.value) * middles))
            turns = np.exp(2j * np.pi * rng.random(len(own)))
            places[own] += turns * np.interp(
                rng.random(len(own)) * shares[-1], shares, radii
            )
            planes[own] = np.searchsorted(np.cumsum(kernel[k]), rng.random(len(own)))
        kept &= planes < axis.nbin
        wanted = np.diff(axis.edges.value[[0, -1]] ** (1 - index))[0]
        return planes[kept], places[kept], wanted / (rates.sum() * self.seconds)

    def binned(self, planes, places):
        edges = (np.arange(NPIX + 1) - NPIX / 2) * PIXEL
        bins = (np.arange(self.geom.axes[0].nbin + 1) - 0.5, edges, edges)
        return np.histogramdd((planes, places.imag, places.real), bins)[0]


def study(instrument, size, options, rng):
    """Return for each significance whether each error covers, field by field."""
    estimator = MultiscaleMapEstimator(background_model=options.background_model)
    data, hits = (
        instrument.data,
        collections.defaultdict(lambda: collections.defaultdict(list)),
    )
    for index in INDICES:
        photons = 1_000_000
        planes, places, per_photon = instrument.events(rng, photons, index, size)
        shares = instrument.binned(planes, places) / photons
        for significance in (10, 30):
            mean = counts_of_image(significance, shares, data.background.data + 1e-9)
            for _ in range(options.fields // len(INDICES)):
                chosen = rng.integers(
                    len(planes), size=rng.poisson(mean * len(planes) / photons)
                )
                shift = complex(*rng.uniform(-PIXEL / 2, PIXEL / 2, 2))
                source = instrument.binned(planes[chosen], places[chosen] + shift)
                data.counts.data = source + rng.poisson(data.background.data)
                row = estimator.run(data).find_sources()[0]
                x, y = (NPIX - 1) / 2 + np.array([shift.real, shift.imag]) / PIXEL
                true = instrument.geom.wcs.pixel_to_world(x, y)
                apart = true.separation(SkyCoord(row["ra"], row["dec"], unit="deg")).deg
                own = hits[significance]
                own["position"].append(apart < row["position_error"])
                truth = {"index": index, "flux": mean * per_photon}
                for name, value in (truth | ({"size": size} if size else {})).items():
                    own[name].append((row[name] - value) / row[f"{name}_error"])
    return hits


def main(options):
    rng, pooled = np.random.default_rng(1), collections.defaultdict(list)
    for (name, *run), offset in itertools.product(observations(), OFFSETS):
        instrument = Instrument(*run, offset)
        for size in SIZES:
            for significance, own in study(instrument, size, options, rng).items():
                cells = []
                for key, values in own.items():
                    covered = values if key == "position" else np.abs(values) < 1
                    pooled[key, size > 0].extend(covered)
                    bias = "" if key == "position" else f" ({np.mean(values):+.1f})"
                    cells.append(f"{key} {np.mean(covered):.0%}{bias}")
                kind = "Gaussian" if size else "point"
                case = f"{name}, {offset} deg off, {kind}, {significance} sigma"
                print(f"{case}: {', '.join(cells)}", flush=True)
    print("In brackets: the mean deviation, in errors. All together:")
    for (key, extended), covered in pooled.items():
        kind = "Gaussians" if extended else "points"
        print(f"  {key} of {kind}: {np.mean(covered):.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=150, help="for each line")
    parser.add_argument("--background-model", default="fit")
    main(parser.parse_args())
