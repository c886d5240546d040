"""Draw the distribution of a window's largest D, as in Figs. 3 and 4 of the paper."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.minkowski.studies import IMAGES, empty_sky, framed, statistic_of
from gammapy_minkowski.stats.minkowski.settings import FUNCTIONALS
from gammapy_minkowski.stats.minkowski.trials import LN10, correct_for_trials

N_WINDOWS = 400_000
EDGES = np.arange(0, 6.6, 0.25)
CASES = [(15, 1.0), (15, 10.0), (15, 100.0), (10, 100.0), (5, 100.0)]


def maxima(window, mean, functionals=FUNCTIONALS):
    scorer = statistic_of(window, "max", functionals)
    batches = empty_sky(mean, window, N_WINDOWS, seed=window)
    return np.concatenate([scorer(framed(counts), mean) for counts in batches])


def draw(ax, neg_log_p, label, **style):
    density = np.histogram(neg_log_p / LN10, EDGES)[0] / N_WINDOWS / np.diff(EDGES)
    ax.stairs(density, EDGES, label=label, **style)


def main():
    figure, axes = plt.subplots(
        1, 3, figsize=(11, 3.7), sharex=True, sharey=True, layout="constrained"
    )
    found = {case: maxima(*case) for case in CASES}
    for (window, mean), values in found.items():
        label = f"window {window}, λ = {mean:g}"
        draw(axes[0], values, label)
        draw(axes[1], correct_for_trials(values, 200), label)
    for name, values in [
        ("joint", found[15, 100.0]),
        ("area", maxima(15, 100.0, ("area",))),
    ]:
        colour = "C2" if name == "joint" else "C5"
        draw(axes[2], values, f"{name}, uncorrected", color=colour)
        corrected = correct_for_trials(values, 200)
        draw(axes[2], corrected, f"{name}, 200 trials", color=colour, ls=":")
    titles = ("uncorrected", "200 trials", "window 15, λ = 100")
    for ax, title in zip(axes, titles, strict=True):
        ax.plot(EDGES, LN10 * 10**-EDGES, "k--", lw=1, label="a true p-value")
        ax.set(yscale="log", ylim=(2e-5, 5), xlabel="largest D", title=title)
    axes[0].set_ylabel("probability density")
    axes[1].legend(fontsize="small")
    axes[2].legend(fontsize="small", loc="lower left")
    figure.savefig(IMAGES / "trial_factors.png", dpi=90)


if __name__ == "__main__":
    main()
