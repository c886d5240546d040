"""False bursts in real runs, as they are and with their times permuted."""

import argparse

import numpy as np
from astropy.coordinates import SkyCoord
from scipy import special

from benchmarks.real_fields import gammapy_data
from benchmarks.transients.runs import observations
from gammapy_minkowski.estimators.transients.estimator import TransientEstimator
from gammapy_minkowski.inputs.run_choice import read_observations

PKS_2155 = SkyCoord(329.7169, -30.2256, unit="deg")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--permutations", type=int, default=4800, help="of empty runs")
    total = parser.parse_args().permutations
    groups = {
        tag: observations(tag)
        for tag in ("offdata", "crab", "rxj1713", "pks2155_flare", "msh1552")
    }
    groups["magic"] = read_observations([gammapy_data("magic/rad_max/data")])[0]
    for tag, runs in groups.items():
        psf = "0.07 deg" if tag == "magic" else None
        results = [TransientEstimator().run(run, psf=psf) for run in runs]
        own = np.array([result.p_value for result in results])
        whole = TransientEstimator().run(runs, psf=psf)
        table = whole.find_transients()
        print(
            f"{tag}: {(own <= 0.05).sum()} of {len(own)} runs have p <= 0.05, the "
            f"least {own.min():.2g}; all: p = {whole.p_value:.2g}, {len(table)} rows"
        )
        if tag == "pks2155_flare":
            errors = PKS_2155.separation(SkyCoord(table["ra"], table["dec"])).deg
            print(" ", table["significance"].data, "sigma, off by", errors, "deg")
        if each := total // len(runs) // (1 if tag == "offdata" else 6):
            checks = [
                r.whole_map_p_value(each, random_state=i) for i, r in enumerate(results)
            ]
            p = special.ndtr(-np.concatenate([one.simulated_peaks for one in checks]))
            shares = [
                f"{(p <= level).mean() / level:.2f} at {level}" for level in (0.1, 0.01)
            ]
            print(
                f"  {len(p)} permutations, over nominal:", ", ".join(shares), flush=True
            )


if __name__ == "__main__":
    main()
