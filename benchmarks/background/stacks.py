"""The 24 empty H.E.S.S. runs, laid on one grid around their pointings."""

import os
import pickle
from pathlib import Path

import astropy.units as u
import numpy as np
from gammapy.data import DataStore
from gammapy.datasets import MapDataset
from gammapy.irf import EDispKernelMap, PSFMap
from gammapy.maps import Map, MapAxis, WcsGeom

from benchmarks.real_fields import gammapy_data
from gammapy_minkowski import make_datasets

ENERGY = MapAxis.from_energy_edges([0.2, 0.4, 0.7, 1.2, 2.5, 5, 12, 100] * u.TeV)


def cached(name, make):
    """Return what ``make`` does; MINKOWSKI_CACHE may name a folder to keep it in."""
    if "MINKOWSKI_CACHE" not in os.environ:
        return make()
    if not (path := Path(os.environ["MINKOWSKI_CACHE"], f"{name}.pickle")).exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def observations(column, value):
    """Return the H.E.S.S. runs with this value in the index, whose files are there."""
    folder = gammapy_data("hess-dl3-dr1")
    store = DataStore.from_dir(folder)
    table = store.obs_table
    ids = table["OBS_ID"][np.char.strip(table[column].astype(str)) == value]
    here = [i for i in ids if list(folder.glob(f"data/*{i:06d}.fits.gz"))]
    return store.get_observations(here)


def empty_runs(binsz=0.02, count=24):
    """Return a dataset for each run, as if all had pointed in one direction."""

    def geom(center):
        return WcsGeom.create(
            width=5, binsz=binsz, skydir=center, proj="TAN", axes=[ENERGY]
        )

    runs = list(observations("TARGET_TAG", "offdata"))[:count]
    own = [
        make_datasets([run], geom(run.get_pointing_icrs(run.tmid)), n_jobs=1)[0]
        for run in runs
    ]
    return [_moved(one) for one in own]


def _moved(dataset):
    """Return a dataset with the same arrays, around RA = Dec = 0."""

    def moved(image):
        geom = image.geom
        there = WcsGeom.create(
            npix=geom.data_shape[:-3:-1],
            binsz=geom.pixel_scales[0],
            proj="TAN",
            axes=geom.axes,
        )
        return Map.from_geom(there, data=image.data, unit=image.unit)

    names = ("counts", "background", "exposure", "mask_safe")
    return MapDataset(
        **{name: moved(getattr(dataset, name)) for name in names},
        psf=PSFMap(moved(dataset.psf.psf_map)),
        edisp=EDispKernelMap(moved(dataset.edisp.edisp_map), None),
        name=dataset.name,
    )
