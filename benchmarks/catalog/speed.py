"""The CPU time of find_sources, against the number of sources and another version.

Usage: python -m benchmarks.catalog.speed [--against FOLDER] [--most 1000]
FOLDER holds another version of the package, whose times are measured in the same way.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from gammapy.datasets import MapDataset
from gammapy.maps import Map

from benchmarks.catalog import fields
from gammapy_minkowski import MultiscaleMapEstimator


def crowd(number, rng):
    """Return sources of 8 to 30 sigma, a third extended, 2.5 per square degree."""
    side = np.sqrt(number / 2.5)
    sizes = np.where(np.arange(number) % 3 == 0, 0.08, 0)
    counts = [fields.counts_for(rng.uniform(8, 30), size, 1) for size in sizes]
    lon, lat = rng.uniform(-0.48, 0.48, (2, number)) * side
    sources = zip(lon, lat, sizes, counts, strict=True)
    return fields.draw(fields.flat_geom(round(side / fields.PIXEL)), 1, sources, rng)


def cases(most):
    rng, plain = np.random.default_rng(1), {"background": 1, "psf": "0.04 deg"}
    yield "warm-up", crowd(20, rng), plain
    for number in (n for n in (10, 100, 1000) if n <= most):
        yield f"{number} sources", crowd(number, rng), plain
    for name in ("cta-gc", "hess-crab", "hess-rxj1713"):
        yield name, MapDataset.read(f"$MINKOWSKI_DATASETS/{name}.fits.gz"), {}
    counts, background, psf = (
        Map.read(f"$GAMMAPY_DATA/fermi-3fhl-gc/fermi-3fhl-gc-{name}.fits.gz")
        for name in ("counts", "background", "psf")
    )
    yield "Fermi-LAT", counts, {"background": background, "psf": psf}


def times(most):
    """Return the seconds and the rows of each case, at the version's own defaults."""
    result = {}
    for name, data, inputs in cases(most):
        maps = MultiscaleMapEstimator().run(data, **inputs)
        start = time.process_time()
        rows = len(maps.find_sources())
        result[name] = time.process_time() - start, rows
    del result["warm-up"]
    return result


def main(options):
    own, other = times(options.most), {}
    if options.json:
        print(json.dumps(own))
        return
    if options.against:
        # With -P, the other folder comes before the present one.
        paths = os.pathsep.join([options.against, str(Path(__file__).parents[2])])
        command = [sys.executable, "-P", __file__, "--json", f"--most={options.most}"]
        environment = os.environ | {"PYTHONPATH": paths}
        other = json.loads(subprocess.check_output(command, env=environment))
    for name, (seconds, rows) in own.items():
        line = f"{name}: {rows} rows in {seconds:.2f} s"
        if name in other:
            before, rows = other[name]
            line += (
                f", {seconds / before:.1f} times the other's {before:.2f} s for {rows}"
            )
        print(line)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against")
    parser.add_argument("--most", type=int, default=1000)
    parser.add_argument("--json", action="store_true", help=argparse.SUPPRESS)
    main(parser.parse_args())
