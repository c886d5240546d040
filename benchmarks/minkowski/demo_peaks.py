"""The peaks of the demo's sources under each correction, over 40 seeds."""

import numpy as np

from gammapy_minkowski.cli.demo_field import SOURCES, DemoField, source_peaks

N_SEEDS = 40

if __name__ == "__main__":
    fields = [DemoField(seed) for seed in range(N_SEEDS)]
    print(f"{'':8}" + "".join(f"{name:>14}" for name in SOURCES))
    for correction in ("filling", "target", "local"):
        peaks = np.array([source_peaks(field.scan(correction)) for field in fields])
        errors = peaks.std(axis=0, ddof=1) / np.sqrt(N_SEEDS)
        cells = zip(peaks.mean(axis=0), errors, strict=True)
        print(f"{correction:8}" + "".join(f"{m:7.1f} +- {e:.1f}" for m, e in cells))
