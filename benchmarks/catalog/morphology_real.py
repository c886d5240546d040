"""The detections on RX J1713.7-3946, and the time that shapes take.

Usage: python -m benchmarks.catalog.morphology_real [rxj1713|speed]
"""

import sys
import time
import warnings

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import Map
from scipy import ndimage

from benchmarks.real_fields import dataset_named
from gammapy_minkowski import MultiscaleMapEstimator
from gammapy_minkowski.catalog.detections import find_detections
from gammapy_minkowski.exceptions import BackgroundModelWarning

REMNANT, RADIUS = SkyCoord(258.388, -39.762, unit="deg"), 0.65


def rxj1713():
    print("| Data | Uncertainty | Detections on the remnant | Sigma | Area | Hole |")
    for name in ("hess-rxj1713", "hess-rxj1713-ring"):
        dataset = dataset_named(name)
        for uncertainty in (0, 0.1):
            estimator = MultiscaleMapEstimator(background_uncertainty=uncertainty)
            table = estimator.run(dataset).find_detections()
            away = SkyCoord(table["ra"], table["dec"]).separation(REMNANT).deg
            rows = table[away < RADIUS]
            print(
                "| {} | {} | {} | {significance:.1f} | {area:.2f} ± {area_error:.2f} "
                "| {hole_significance:.1f} |".format(
                    name, uncertainty, len(rows), **rows[0]
                )
            )


def speed():
    """Time the table of detections for a lattice of points, without fitting them."""
    print("| Sources | Detections | CPU seconds |")
    for rows, columns in ((2, 5), (10, 10), (25, 40)):
        points = np.zeros((30 * rows, 30 * columns))
        points[15::30, 15::30] = 120
        mean = 1 + ndimage.gaussian_filter(points, 1.5)
        counts = Map.create(npix=points.shape[::-1], binsz=0.02)
        counts.data = np.random.default_rng(0).poisson(mean)
        # One scale, since at coarser ones so dense a lattice is a single detection.
        maps = MultiscaleMapEstimator(["0.03 deg"]).run(counts, background=1)
        start = time.process_time()
        found = len(find_detections(maps, 0.01, {"detection": []}))
        print(f"| {rows * columns} | {found} | {time.process_time() - start:.2f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", BackgroundModelWarning)
    STUDIES = {"rxj1713": rxj1713, "speed": speed}
    for key in sys.argv[1:] or STUDIES:
        STUDIES[key]()
