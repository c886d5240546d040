"""How often the errors of shapes cover the truth, and shells are told from discs.

Usage: python -m benchmarks.catalog.morphology [errors|round|holes|all] [fields]

Each field is searched as a user would, and its strongest detection is measured. The
truth is that of the noiseless image at the detection's scale, from code of its own: the
pixels above half maximum on a grid five times as fine. A source's significance is the
root of the likelihood ratio that its true shape gives without noise.
"""

import functools
import sys
import warnings

import numpy as np
from gammapy.maps import Map
from scipy import ndimage, optimize

from gammapy_minkowski import MultiscaleMapEstimator
from gammapy_minkowski.catalog.morphology.brightness import Brightness
from gammapy_minkowski.catalog.morphology.cutout import patches
from gammapy_minkowski.catalog.morphology.holes import hole_significance
from gammapy_minkowski.catalog.morphology.measure import measure_shape
from gammapy_minkowski.exceptions import BackgroundModelWarning

PIXEL, SIDE, FINE = 0.02, 100, 5
PSF = 0.04
ANGLE = 30
BLANK = Map.create(npix=SIDE, binsz=PIXEL, skydir=(83.6, 22), proj="TAN")
_STEPS = (np.arange(SIDE * FINE) - (SIDE * FINE - 1) / 2) * PIXEL / FINE
EAST, NORTH = np.meshgrid(-_STEPS - 0.005, _STEPS - 0.003)


def radius(long, short):
    turn = np.radians(ANGLE)
    along = EAST * np.sin(turn) + NORTH * np.cos(turn)
    across = EAST * np.cos(turn) - NORTH * np.sin(turn)
    return np.hypot(along / long, across / short)


def gaussian(long, short=None):
    return np.exp(-(radius(long, short or long) ** 2) / 2)


def disc(long, short=None):
    return 1.0 * (radius(long, short or long) < 1)


def shell(outer):
    """Project a hollow sphere whose inner radius is 0.8 of the outer."""
    square = radius(outer, outer) ** 2
    return np.sqrt(np.maximum(1 - square, 0)) - np.sqrt(np.maximum(0.64 - square, 0))


def pair(distance):
    spot = gaussian(0.004)
    shift = round(distance / 2 / PIXEL * FINE)
    return np.roll(spot, shift, axis=0) + np.roll(spot, -shift, axis=0)


def observed(sky, sigma, background):
    """Return the counts of a source of this significance, through the PSF."""
    fine = ndimage.gaussian_filter(sky, PSF / PIXEL * FINE)
    image = fine.reshape(SIDE, FINE, SIDE, FINE).sum(axis=(1, 3)) / fine.sum()

    def shortfall(total):
        mean = background + total * image
        return 2 * (mean * np.log(mean / background) - total * image).sum() - sigma**2

    return image * optimize.brentq(shortfall, 1, 1e8)


def true_shape(image, scale):
    """Return area, perimeter, elongation and angle of the noiseless image."""
    offsets = _STEPS[:, None] - _STEPS[FINE // 2 :: FINE]
    kernel = np.exp(-0.5 * (offsets / scale) ** 2)
    kernel /= kernel.sum(axis=1, keepdims=True)
    smooth = kernel @ image @ kernel.T
    slope = np.hypot(*np.gradient(smooth)) + 1e-300
    # Each fine pixel counts with the share of it that lies above half maximum.
    inside = np.clip((smooth - smooth.max() / 2) / slope / 2 + 0.5, 0, 1)
    step = PIXEL / FINE
    tensor = np.cov(EAST.ravel(), NORTH.ravel(), aweights=inside.ravel())
    (short, long), axes = np.linalg.eigh(tensor)
    return (
        inside.sum() * step**2,
        np.hypot(*np.gradient(inside)).sum() * step,
        np.sqrt(long / short),
        np.degrees(np.arctan2(*axes[:, 1])) % 180,
    )


def detections(image, background, n_fields, seed):
    """Yield the patch of each field's strongest detection."""
    generator = np.random.default_rng(seed)
    estimator = MultiscaleMapEstimator()
    for _ in range(n_fields):
        counts = BLANK.copy(data=generator.poisson(background + image))
        maps = estimator.run(counts, background=background, psf=f"{PSF} deg")
        if found := maps.search.detections(0.01):
            yield next(patches(maps, found, 0))[1]


def deviations(sky, sigma, background, n_fields, seed):
    """Return, for each field, by how many errors the four measures miss the truth.

    A fifth column holds the area over the true one.
    """
    image = observed(sky, sigma, background)
    truth = functools.cache(lambda scale: true_shape(image, scale))
    rows = []
    for patch in detections(image, background, n_fields, seed):
        shape = measure_shape(Brightness(patch))
        values, errors = np.transpose(
            [shape.area, shape.perimeter, shape.elongation, shape.position_angle]
        )
        misses = values - truth(patch.scale)
        misses[3] = (misses[3] + 90) % 180 - 90
        rows.append([*misses / errors, values[0] / truth(patch.scale)[0]])
    return np.array(rows)


def show(*cells):
    texts = (f"{cell:.1%}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def errors(n_fields):
    measures = "Area", "Perimeter", "Elongation", "Angle"
    show("Source", "Background", "Sigma", *measures, "Area over truth")
    cases = [
        ("Gaussian 0.15° x 0.06°", gaussian(0.15, 0.06), 2),
        ("Gaussian 0.15° x 0.06°", gaussian(0.15, 0.06), 0.1),
        ("Gaussian 0.08° x 0.03°", gaussian(0.08, 0.03), 2),
        ("Gaussian 0.25° x 0.15°", gaussian(0.25, 0.15), 2),
        ("Disc 0.35° x 0.18°", disc(0.35, 0.18), 2),
        ("Disc 0.25° x 0.2°", disc(0.25, 0.2), 20),
        ("Filament 0.4° x 0.03°", disc(0.4, 0.03), 1),
    ]
    for seed, (name, sky, background) in enumerate(cases):
        for sigma in (10, 30):
            misses = deviations(sky, sigma, background, n_fields, (10, seed, sigma))
            covered, ratio = (np.abs(misses[:, :4]) < 1).mean(axis=0), misses[:, 4]
            show(name, str(background), sigma, *covered, f"{ratio.mean():.2f}")


def round_sources(n_fields):
    show("Round source", "Sigma", "Over 1 error", "Over 2", "Over 3")
    cases = {
        "Point": gaussian(0.004),
        "Gaussian 0.1°": gaussian(0.1),
    }
    for seed, (name, sky) in enumerate(cases.items()):
        for sigma in (10, 30):
            misses = deviations(sky, sigma, 2, n_fields, (11, seed, sigma))[:, 2]
            show(name, sigma, *((misses > n).mean() for n in (1, 2, 3)))


def holes(n_fields):
    show("Source at 25 sigma", "Background", "hole_significance > 1.645")
    cases = [
        *((f"Shell {r}°", shell(r), 2) for r in (0.2, 0.25, 0.3, 0.5)),
        ("Shell 0.4°", shell(0.4), 0.1),
        *((f"Disc {r}°", disc(r), 2) for r in (0.25, 0.5)),
        ("Disc 0.4°", disc(0.4), 0.1),
        ("Gaussian 0.2°", gaussian(0.2), 2),
        ("Two points 0.2° apart", pair(0.2), 2),
        ("Shell 0.3°", shell(0.3), 0.1),
    ]
    for seed, (name, sky, background) in enumerate(cases):
        image = observed(sky, 25, background)
        found = detections(image, background, n_fields, (12, seed))
        passed = np.mean([hole_significance(patch) > 1.645 for patch in found])
        show(name, str(background), passed)


if __name__ == "__main__":
    warnings.simplefilter("ignore", BackgroundModelWarning)  # one field in a thousand
    STUDIES = {"errors": errors, "holes": holes, "round": round_sources}
    choice = sys.argv[1] if len(sys.argv) > 1 else "all"
    for key in STUDIES if choice == "all" else [choice]:
        STUDIES[key](int(sys.argv[2]) if len(sys.argv) > 2 else 200)
        print()
