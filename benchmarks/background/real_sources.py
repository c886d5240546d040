"""From raw runs to a table of sources, at the defaults: RX J1713.7-3946 and the Crab.

A row lies in an HGPS source if it is within that source's radius of 70% containment, or
its radius for spectra if that is greater, plus 0.1 deg.
"""

import warnings

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.data import DataStore

from benchmarks.background.stacks import cached, observations
from benchmarks.real_fields import gammapy_data
from gammapy_minkowski import MultiscaleMapEstimator, make_datasets


def report(maps, names, positions, radii):
    rows, strays = maps.find_sources(), 0
    print(maps.background_fit)
    for row in rows:
        gaps = SkyCoord(row["ra"], row["dec"], unit="deg").separation(positions).deg
        nearest = (gaps - radii).argmin()
        inside = gaps[nearest] <= radii[nearest] + 0.1
        strays += not inside and row["significance"] > 3
        print(
            f"  {row['name']} {row['shape']:8} {row['size']:.2f} deg "
            f"{row['significance']:5.1f} sigma  {names[nearest] if inside else '-'}"
        )
    print(f"{strays} of {len(rows)} rows are above 3 sigma and outside known sources")


def magic_runs():
    store = DataStore.from_dir(gammapy_data("magic/rad_max/data"))
    return list(make_datasets(store.get_observations(required_irf="point-like")))


def main():
    warnings.simplefilter("ignore")
    run = MultiscaleMapEstimator().run
    hgps = Table.read(gammapy_data("catalogs/hgps_catalog_v1.fits.gz"), hdu=1)
    radii = np.fmax(*(np.ma.filled(hgps[name].data, 0) for name in ("R70", "RSpec")))
    positions = SkyCoord(
        hgps["GLON"].data, hgps["GLAT"].data, unit="deg", frame="galactic"
    )
    datasets = cached(
        "rxj1713", lambda: list(make_datasets(observations("TARGET_TAG", "rxj1713")))
    )
    print(f"RX J1713.7-3946, {len(datasets)} runs of H.E.S.S.")
    report(run(datasets), hgps["Source_Name"], positions, radii)
    print("The Crab, two runs of MAGIC")
    crab = SkyCoord([83.633], [22.014], unit="deg")
    report(
        run(cached("magic", magic_runs), psf="0.07 deg"), ["Crab"], crab, np.zeros(1)
    )


if __name__ == "__main__":
    main()
