"""The distribution of the whole-map p-value over simulated empty maps."""

import numpy as np
from gammapy.maps import Map, MapAxis, WcsGeom

from gammapy_minkowski import MinkowskiMapEstimator, make_source, simulate_counts

N_MAPS, N_SIMULATIONS, LEVELS = 1000, 19, (0.05, 0.2, 0.5)
GEOM = WcsGeom.create(npix=20, binsz=0.02)
CUBE = GEOM.to_cube([MapAxis.from_energy_bounds("1 TeV", "10 TeV", 2)])
COLUMN = np.indices((20, 20))[1]
STRIP = Map.from_geom(GEOM, data=COLUMN < 2)


def cube(seed):
    background = Map.from_geom(CUBE, data=[[[3.0]], [[0.5]]] * (1 + COLUMN / 10))
    known = make_source(CUBE, "gaussian", 100, width=4)
    counts = simulate_counts(background, known, random_state=seed)
    estimator = MinkowskiMapEstimator(
        8, background_model="fixed", energy_edges="all", random_state=seed
    )
    maps = estimator.run(
        counts, background=background, known_sources=known, mask=~STRIP
    )
    return maps.whole_map_p_value(N_SIMULATIONS, random_state=seed)


def scaled(seed, used):
    counts = simulate_counts(Map.from_geom(GEOM, data=3.0), random_state=seed)
    maps = MinkowskiMapEstimator(8, background_model="fixed", random_state=seed).run(
        counts, exclusion_mask=used
    )
    return maps.whole_map_p_value(N_SIMULATIONS, random_state=seed)


CASES = {
    "A cube with a gradient, a mask and a known source": cube,
    "Scaled on the whole map": lambda seed: scaled(seed, None),
    "Scaled on a tenth of the map": lambda seed: scaled(seed, STRIP),
}

if __name__ == "__main__":
    print("| 20 x 20 pixels, window 8 |", *(f"p ≤ {level} |" for level in LEVELS))
    print("|---" * (len(LEVELS) + 1) + "|")
    for name, analyse in CASES.items():
        p = np.array([analyse(seed).p_value for seed in range(N_MAPS)])
        print(f"| {name} |", *(f"{np.mean(p <= level):.3f} |" for level in LEVELS))
