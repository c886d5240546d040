"""The detections of real fields, the time that shapes take, and the manual's picture.

Usage: python benchmarks/shapes_real.py [rxj1713|speed|picture]
"""

import re
import sys
import time
import warnings

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import Map
from real_fields import dataset_named
from scipy import ndimage
from studies import IMAGES

from gammapy_minkowski import MultiscaleMapEstimator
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
    """Time `find_detections` on a lattice of points, once their sources are fitted."""
    print("| Sources | Detections | CPU seconds |")
    for rows, columns in ((2, 2), (10, 10), (25, 40)):
        points = np.zeros((30 * rows, 30 * columns))
        points[15::30, 15::30] = 120
        mean = 1 + ndimage.gaussian_filter(points, 1.5)
        counts = Map.create(npix=points.shape[::-1], binsz=0.02)
        counts.data = np.random.default_rng(0).poisson(mean)
        maps = MultiscaleMapEstimator().run(counts, background=1, psf="0.03 deg")
        maps.find_sources()
        start = time.process_time()
        found = len(maps.find_detections())
        print(f"| {rows * columns} | {found} | {time.process_time() - start:.1f} |")


def picture():
    page = (IMAGES.parent / "shapes.md").read_text(encoding="utf-8")
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], namespace)
    namespace["maps"].plot_detection(0).savefig(IMAGES / "detection.png", dpi=85)


if __name__ == "__main__":
    warnings.simplefilter("ignore", BackgroundModelWarning)
    STUDIES = {"rxj1713": rxj1713, "speed": speed, "picture": picture}
    for key in sys.argv[1:] or ("rxj1713", "speed"):
        STUDIES[key]()
