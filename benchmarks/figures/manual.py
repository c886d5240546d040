"""Make the manual's pictures, by running its pages' own code.

Usage: python -m benchmarks.figures.manual [PAGE ...], such as "getting_started".
Without a page it makes all. That of "tutorials/remnant" needs GAMMAPY_DATA.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from astropy.coordinates import SkyCoord

from gammapy_minkowski.cli import main

DOCS = Path(__file__).resolve().parents[2] / "docs"
IMAGES = DOCS / "images"
CODE = re.compile(r"^```(?:python|\{code-cell\} ipython3)\n(.*?)^```", re.M | re.S)
# These pages save their pictures themselves, under the names that they show.
SAVED = ("getting_started", "sources", "scan", "method", "simulation")
# These show the first figure that they draw.
FIRST = {
    "multiscale": "multiscale",
    "shapes": "detection",
    "goodness_of_fit": "goodness_of_fit",
    "flares": "flares",
    "healpix": "healpix",
    "alerts": "alerts",
    "transients": "transients",
    "background": "background",
}


def run(page, until=None):
    """Run a page's code, up to the block that defines a name."""
    namespace = {}
    for block in CODE.findall((DOCS / f"{page}.md").read_text("utf-8")):
        exec(block, namespace)
        if until in namespace:
            break
    return namespace


def remnant():
    """Draw the first page's picture: the counts, and the fitted shell in them."""
    page = run("tutorials/remnant", until="sources")
    maps, row = page["maps"], page["sources"][0]
    center = SkyCoord(row["ra"], row["dec"], unit="deg")
    panels = [
        (maps["counts"], "H.E.S.S. counts", "Counts per pixel"),
        (
            maps.at_scale(0),
            f"A {row['shape']}, at {row['significance']:.0f} sigma after trials",
            f"Significance at a scale of {maps.scales[0].value:.2f}°",
        ),
    ]
    figure = plt.figure(figsize=(10, 4.3), layout="constrained")
    for number, (cube, title, label) in enumerate(panels, start=1):
        image = cube.sum_over_axes(keepdims=False).cutout(center, "2.6 deg")
        ax = figure.add_subplot(1, 2, number, projection=image.geom.wcs, title=title)
        image.plot(ax=ax, cmap="inferno", vmin=0)
        figure.colorbar(ax.images[0], label=label)
    region = page["sources"].to_regions()[0].to_pixel(image.geom.wcs)
    region.plot(ax=ax, color="cyan")
    figure.supxlabel("Data: HESS DL3 DR1, H.E.S.S. collaboration", fontsize="small")
    figure.savefig("rxj1713.png")


def sensitivity():
    """Draw the map of the page's example, and its curves against the size."""
    page = run("sensitivity", until="flux")
    figure, flux = plt.figure(figsize=(11, 4), layout="constrained"), page["flux"]
    sky = figure.add_subplot(1, 2, 1, projection=flux.geom.wcs)
    flux.plot(ax=sky, add_cbar=True, cmap="viridis_r")
    sky.set_title("Point source", fontsize="medium")
    ax, curve = figure.add_subplot(1, 2, 2), page["estimator"].sensitivity_curve
    for shape in ("gaussian", "shell"):
        curve(page["counts"], shape=shape, **page["inputs"]).plot(ax)
    figure.savefig("sensitivity.png", dpi=80)


def demo():
    main(["demo", "--output", "."], standalone_mode=False)


DRAWN = {"tutorials/remnant": remnant, "sensitivity": sensitivity, "demo": demo}


def make(page):
    if page in DRAWN:
        DRAWN[page]()
    else:
        run(page)
        if page in FIRST:
            plt.figure(plt.get_fignums()[0]).savefig(f"{FIRST[page]}.png")
    plt.close("all")
    pages = [*DOCS.glob("*.md"), DOCS.parent / "README.md"]
    shown = "".join(path.read_text("utf-8") for path in pages)
    for picture in Path().glob("*.png"):
        if f"images/{picture})" in shown:
            shutil.copy(picture, IMAGES)


if __name__ == "__main__":
    for page in sys.argv[1:] or (*SAVED, *FIRST, *DRAWN):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            make(page)
