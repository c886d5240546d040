"""Compare with the maps of minkmaps, and list the peaks of real fields.

Usage: python -m benchmarks.minkowski.reference_checks [WINDOW | TABLE_FILE]

It needs MINKOWSKI_REFERENCE, MINKOWSKI_DATASETS and GAMMAPY_DATA.
"""

import os
import sys
from pathlib import Path

import numpy as np
from gammapy.datasets import MapDataset
from gammapy.maps import Map

from benchmarks.minkowski.studies import shared_file
from gammapy_minkowski import MinkowskiMapEstimator

FERMI = "$GAMMAPY_DATA/fermi-3fhl-gc/fermi-3fhl-gc-{}.fits.gz"
N_SEEDS = 10


def strength(data, options, **arguments):
    maps = MinkowskiMapEstimator(n_trials=200, background_model="fixed", **options).run(
        data, **arguments
    )
    return maps["deviation_strength"].data


def compare_maps():
    for path in sorted(Path(os.environ["MINKOWSKI_REFERENCE"]).glob("case_*.npz")):
        case = dict(np.load(path))
        counts = Map.create(npix=case["counts"].shape[::-1], binsz=0.02)
        counts.data = case["counts"]
        for key, options in {"d_area": {"functionals": "area"}, "d_joint": {}}.items():
            options["window"] = int(case["window"])
            ours = strength(counts, options, background=float(case["lam"]))
            median, largest = np.nanquantile(abs(ours - abs(case[key])), [0.5, 1])
            print(f"{path.stem}, {key}: median {median:.1e}, largest {largest:.1e}")


def list_peaks(options):
    fields = {
        name: (MapDataset.read(shared_file(f"{name}.fits.gz")), {})
        for name in ("hess-rxj1713", "hess-crab", "hess-off")
    }
    models = {"known_sources": shared_file("hess-crab-models.yaml")}
    fields["hess-crab, with its model"] = (fields["hess-crab"][0], models)
    counts, diffuse = (Map.read(FERMI.format(n)) for n in ("counts", "background"))
    fields["Fermi-LAT"] = (counts, {"background": diffuse})
    for name, (data, arguments) in fields.items():
        peaks = [
            np.nanmax(strength(data, {"random_state": seed, **options}, **arguments))
            for seed in range(N_SEEDS)
        ]
        print(f"{name}: {np.mean(peaks):.1f} +- {np.std(peaks, ddof=1):.1f}")


if __name__ == "__main__":
    choice = sys.argv[1] if len(sys.argv) > 1 else "15"
    compare_maps()
    list_peaks({"window": int(choice)} if choice.isdigit() else {"dos": choice})
