"""Show RX J1713.7-3946 beside Gammapy's own maps, and count alarms off the sources."""

import matplotlib.pyplot as plt
import numpy as np
from gammapy.datasets import MapDataset
from gammapy.estimators import ExcessMapEstimator, TSMapEstimator
from gammapy.modeling.models import (
    GaussianSpatialModel,
    PowerLawSpectralModel,
    SkyModel,
)
from regions import Regions
from scipy import ndimage

from benchmarks.minkowski.studies import IMAGES, shared_file
from gammapy_minkowski import MinkowskiMapEstimator

VARIANTS = {
    "defaults": {},
    "n_trials=200": {"n_trials": 200},
    'n_trials="calibrated"': {"n_trials": "calibrated"},
    'statistic="sum"': {"statistic": "sum"},
    "background_uncertainty=0.1": {"background_uncertainty": 0.1},
}


def main():
    dataset = MapDataset.read(shared_file("hess-rxj1713.fits.gz"))
    geom = dataset.counts.geom.to_image()
    excluded = geom.region_mask(Regions.read(shared_file("hess-rxj1713-exclusion.reg")))
    clear = ~ndimage.maximum_filter(excluded.data, 15, mode="constant")
    panels = {}
    for name, options in VARIANTS.items():
        maps = MinkowskiMapEstimator(**options).run(dataset)
        strength = maps["deviation_strength"].data[0]
        share = np.mean(strength[clear & np.isfinite(strength)] > 2)
        print(
            f"{name}: peak D {np.nanmax(strength):.1f}, {share:.2%} above 2 off source"
        )
        if name != "n_trials=200" and "calibrated" not in name:
            panels[f"Minkowski, {name}"] = maps["significance"]

    model = SkyModel(PowerLawSpectralModel(), GaussianSpatialModel(sigma="0.1 deg"))
    excess = ExcessMapEstimator("0.169 deg").run(dataset)
    fitted = TSMapEstimator(model, kernel_width="0.8 deg", selection_optional=[])
    panels["ExcessMapEstimator, 0.169°"] = excess["sqrt_ts"]
    panels["TSMapEstimator, Gaussian of 0.1°"] = fitted.run(dataset)["sqrt_ts"]

    figure = plt.figure(figsize=(11, 7), layout="constrained")
    for index, (title, significance) in enumerate(panels.items(), start=1):
        data = significance.data[0]
        print(f"{title}: peak {np.nanmax(data):.1f} sigma")
        ax = figure.add_subplot(2, 3, index, projection=geom.wcs)
        image = ax.imshow(data, cmap="RdBu_r", vmin=-12, vmax=12)
        ax.contour(data, [5], colors="k", linewidths=0.5)
        ax.set(xlim=(45, 205), ylim=(45, 205), xlabel="RA", ylabel="Dec")
        ax.set_title(title, fontsize="medium")
    label = "significance (contour: 5)"
    figure.colorbar(image, ax=figure.axes, label=label, shrink=0.6)
    figure.savefig(IMAGES / "rxj1713_compared.png", dpi=80)


if __name__ == "__main__":
    main()
