"""Draw the pictures of the pages on goodness of fit, sensitivity and flares.

Each shows its page's own example.
"""

import re
import sys
import warnings

import matplotlib.pyplot as plt
from studies import IMAGES


def example(page, n_blocks):
    """Run the first code blocks of a page, and return their variables."""
    text = (IMAGES.parent / f"{page}.md").read_text(encoding="utf-8")
    names = {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)[:n_blocks]:
        exec(block, names)
    return names


def goodness_of_fit():
    return example("goodness_of_fit", 3)["check"].plot()


def sensitivity():
    names = example("sensitivity", 3)
    figure, flux = plt.figure(figsize=(11, 4), layout="constrained"), names["flux"]
    sky = figure.add_subplot(1, 2, 1, projection=flux.geom.wcs)
    flux.plot(ax=sky, add_cbar=True, cmap="viridis_r")
    sky.set_title("Point source", fontsize="medium")
    ax = figure.add_subplot(1, 2, 2)
    for shape in ("gaussian", "shell"):
        curve = names["estimator"].sensitivity_curve
        curve(names["counts"], shape=shape, **names["inputs"]).plot(ax)
    return figure


def flares():
    return example("flares", 1)["maps"].peek()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for draw in (goodness_of_fit, sensitivity, flares):
        if draw.__name__ in sys.argv or len(sys.argv) == 1:
            draw().savefig(IMAGES / f"{draw.__name__}.png", dpi=80)
