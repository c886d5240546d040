"""The source table on the Galactic centre, and on RX J1713.7-3946.

Usage: python -m benchmarks.catalog.real_fields [fermi speed cta rxj1713]
"""

import sys
import time
import warnings

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.catalog import SourceCatalogHGPS
from gammapy.datasets import MapDataset
from gammapy.estimators import TSMapEstimator
from gammapy.estimators.utils import find_peaks
from gammapy.irf import EDispKernelMap, PSFMap
from gammapy.maps import Map, MapAxis
from gammapy.modeling import Fit

from benchmarks.catalog.fields import galactic, pair_off
from benchmarks.real_fields import dataset_named, fermi_maps, gammapy_data
from gammapy_minkowski import MultiscaleMapEstimator

CTA_SOURCES = {"Sgr A*": (359.9442, -0.0462), "G0.9+0.1": (0.8691, 0.0758)}


def positions(table):
    return SkyCoord(table["ra"], table["dec"])


def fermi_sources(counts, background, psf):
    maps = MultiscaleMapEstimator().run(counts, background=background, psf=psf)
    return maps.find_sources(p_value=0.1)


def in_3fhl(found, geom):
    """Return the rows that pair off with 3FHL, and its number of sources in the map."""
    table = Table.read(gammapy_data("catalogs/fermi/gll_psch_v13.fit.gz"), hdu=1)
    known = SkyCoord(table["RAJ2000"], table["DEJ2000"])
    known = known[geom.contains(known)]
    return pair_off(known, found, 0.15)[1], len(known)


def fermi():
    maps = fermi_maps()
    table = fermi_sources(*maps)
    rows, total = in_3fhl(positions(table), maps[0].geom)
    others = np.delete(table["size"].data, rows)
    print(
        f"Fermi: {len(rows)} of {total} sources of 3FHL; {np.sum(others < 0.1)} other "
        f"compact rows, and {np.sum(others >= 0.1)} wide ones"
    )


def speed():
    counts, background, psf = fermi_maps()
    axis = MapAxis.from_energy_edges([10, 500] * u.GeV)
    true = axis.copy(name="energy_true")
    exposure = Map.read(gammapy_data("fermi-3fhl-gc/fermi-3fhl-gc-exposure.fits.gz"))
    psf_file = gammapy_data("fermi-3fhl-gc/fermi-3fhl-gc-psf-cube.fits.gz")
    dataset = MapDataset(
        counts=counts.to_cube([axis]),
        background=background.to_cube([axis]),
        exposure=exposure.to_cube([true]).copy(unit="cm2 s"),
        psf=PSFMap.read(psf_file, format="gtpsf"),
        edisp=EDispKernelMap.from_diagonal_response(axis, true),
    )
    seconds = []
    for _ in range(2):
        start = time.process_time()
        fermi_sources(counts, background, psf)
        seconds.append(time.process_time() - start)
    start = time.process_time()
    maps = TSMapEstimator(kernel_width="1 deg", selection_optional=[]).run(dataset)
    peaks = find_peaks(maps["sqrt_ts"], threshold=5, min_distance="0.1 deg")
    rival = time.process_time() - start
    rows, total = in_3fhl(positions(peaks), counts.geom)
    print(
        f"TSMapEstimator and find_peaks: {rival:.1f} s; {len(rows)} of {total}, "
        f"{len(peaks) - len(rows)} other rows"
    )
    for name, own in zip(("first", "second"), seconds, strict=True):
        print(
            f"Search and table, {name} run: {own:.2f} s, {rival / own:.1f} times faster"
        )


def cta():
    dataset, estimator = dataset_named("cta-gc"), MultiscaleMapEstimator()
    estimator.run(dataset).find_sources()  # loads the kernels
    maps, start = estimator.run(dataset), time.process_time()
    table = maps.find_sources()
    own = time.process_time() - start
    for name, place in CTA_SOURCES.items():
        apart = positions(table).separation(galactic(*place)).deg.min()
        print(f"CTA: {name} is {apart:.3f} deg from the nearest of {len(table)} rows")
    dataset.models = table.to_models()
    start = time.process_time()
    result = Fit().optimize([dataset])
    rival = time.process_time() - start
    print(
        f"Gammapy's Fit of these models: success {result.success}, {rival:.0f} s, or "
        f"{rival / own:.0f} times as long as find_sources"
    )
    maps = estimator.run(dataset)
    print(
        f"Second search: p = {maps.p_value:.2g}; at most "
        f"{np.nanmax(maps['detection_significance'].data):.1f} sigma after trials, and "
        f"{np.nanmax(maps['significance'].data):.1f} sigma before"
    )


def rxj1713():
    hgps = SourceCatalogHGPS(gammapy_data("catalogs/hgps_catalog_v1.fits.gz"))
    remnant = hgps["HESS J1713-397"]
    for name in ("hess-rxj1713", "hess-rxj1713-ring"):
        maps = MultiscaleMapEstimator().run(dataset_named(name))
        table = maps.find_sources(flux_range=[1, 1e5] * u.TeV).associate(hgps)
        table["offset"] = positions(table).separation(remnant.position).deg
        table["over_hgps"] = table["flux"] / remnant.data["Flux_Spec_Int_1TeV"].value
        table["offset"].format = table["over_hgps"].format = ".3f"
        names = "association shape runner_up shape_margin radius significance index"
        print(name)
        table[(*names.split(), "offset", "over_hgps")].pprint_all()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {study.__name__: study for study in (speed, fermi, cta, rxj1713)}
    for chosen in sys.argv[1:] or studies:
        studies[chosen]()
