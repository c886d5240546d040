"""Compare a scaled exposure with the background model of RX J1713.7-3946."""

import numpy as np
from gammapy.datasets import MapDataset

from benchmarks.minkowski.studies import shared_file
from gammapy_minkowski import MinkowskiMapEstimator

dataset = MapDataset.read(shared_file("hess-rxj1713.fits.gz"))
print("scaled exposure / background model, over the pixels: 1%, 16%, 84%, 99%")
for edges in (None, "all"):
    estimator = MinkowskiMapEstimator(
        window=5, background_model="fixed", energy_edges=edges
    )
    model = estimator.run(dataset)["background"]
    scaled = estimator.run(
        dataset.counts,
        exposure=dataset.exposure,
        mask=dataset.mask_safe,
        exclusion_mask=shared_file("hess-rxj1713-exclusion.reg"),
    )["background"]
    bins = model.geom.axes["energy"].iter_by_edges
    for (low, high), one, other in zip(bins, scaled.data, model.data, strict=True):
        ratio = one[other > 0] / other[other > 0]
        quantiles = np.percentile(ratio, [1, 16, 84, 99]).round(2)
        print(f"{low:.2g} to {high:.2g}: {quantiles}")
