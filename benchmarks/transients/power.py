"""The events that a burst in a real, empty run needs to be found half of the time.

All methods have 1% false alarms on the run's permuted times. The rival counts events in
circles of 0.15 deg, over every interval between two events, which counts as at least
10 s. It is given the run's smooth background and rate without the burst. Astropy's
Bayesian blocks are given the events in that circle around the true position.
"compare" sets them side by side, and "starts" moves our bursts through the run.
"""

import argparse
import math
from dataclasses import replace

import numba
import numpy as np
from astropy.stats import bayesian_blocks
from scipy import optimize, spatial

from benchmarks.transients.runs import draw_burst, event_run, observations, with_burst
from gammapy_minkowski.stats.transients.scan import BurstSearch, Limits

RADIUS, SHORTEST, P_VALUE = 0.15, 10.0, 0.01
DURATIONS = (15, 60, 300)
STARTS = (0.0, 0.21, 0.5, 0.77, 1.0)
MOST = 48  # events of a burst


@numba.njit
def counting(members, firsts, clock, means, least):
    """Return -ln p of the least likely count in any circle and interval."""
    best = 0.0
    for circle, mean in enumerate(means):
        own = np.sort(clock[members[firsts[circle] : firsts[circle + 1]]])
        for k in range(2, len(own) + 1):
            share = 1.0
            for i in range(len(own) - k + 1):
                share = min(share, own[i + k - 1] - own[i])
            mu = mean * max(share, least)
            if k > mu:
                tail = mu - k * math.log(mu) + math.lgamma(k + 1)
                best = max(best, tail + math.log(1 - mu / (k + 1)))
    return best


class Rival:
    def __init__(self, search):
        events = self.events = search.events
        self.means = search.sky.background * math.pi * (RADIUS / events.pixel_size) ** 2
        self.shares = np.linspace(0, 1, 7)
        self.knots = np.quantile(events.times, self.shares)

    def on(self, events, where):
        """Return the statistic of some pixels, as a function of the events' times."""
        tree = spatial.KDTree(np.transpose([events.x, events.y]))
        lists = tree.query_ball_point(events.centers[:, where].T, RADIUS)
        members = np.concatenate(lists).astype(int)
        firsts = np.cumsum([0, *map(len, lists)])
        fixed = self.means[where], SHORTEST / self.events.on_time()
        return lambda times: counting(
            members, firsts, np.interp(times, self.knots, self.shares), *fixed
        )


def has_blocks(times, ncp_prior):
    return len(bayesian_blocks(times, fitness="events", ncp_prior=ncp_prior)) > 2


def in_circle(events, place):
    return events.times[np.hypot(events.x - place[0], events.y - place[1]) < RADIUS]


def near(events, place):
    return np.hypot(*(events.centers - place[:, None, None])) < 2 * RADIUS


def number(events, place):
    search = BurstSearch(events, Limits(SHORTEST))
    return search.scan(near(events, place)).log_number.min()


def at_nominal(events, place):
    return number(events, place) < math.log(P_VALUE)


def methods(events, n_null, rng):
    """Return, by name, whether each method finds a burst at a place in some events."""
    search = BurstSearch(events, Limits(SHORTEST))
    rival = Rival(search)
    whole = rival.on(events, events.used)
    skies = [search.permuted(rng) for _ in range(n_null)]
    ours = np.quantile([search.scan(times=t).log_number.min() for t in skies], P_VALUE)
    theirs = np.quantile([whole(times) for times in skies], 1 - P_VALUE)
    places = (draw_burst(events, 0, 0, rng)[0] for _ in skies)
    lists = [
        in_circle(replace(events, times=t), p)
        for t, p in zip(skies, places, strict=True)
    ]
    prior = 2.0
    while len(lists := [t for t in lists if has_blocks(t, prior)]) > P_VALUE * n_null:
        prior += 0.1

    return search, {
        "ours": lambda sky, place: number(sky, place) < ours,
        "ours at nominal p": at_nominal,
        "rival": lambda sky, place: rival.on(sky, near(sky, place))(sky.times) > theirs,
        "blocks": lambda sky, place: has_blocks(in_circle(sky, place), prior),
    }


def needed(search, finds, duration, n_trials, start=None):
    """Return the events at which half of the bursts are found, for the same bursts."""
    events, rng, fewest = search.events, np.random.default_rng(duration), []
    for _ in range(n_trials):
        sky = replace(events, times=search.permuted(rng))
        place, _, burst = draw_burst(events, MOST, duration, rng, start)
        low, high = 0, MOST
        while high - low > 1:
            n = (low + high) // 2
            low, high = (
                (low, n) if finds(with_burst(sky, burst, n), place) else (n, high)
            )
        fewest.append(high)
    shares = [np.mean(np.array(fewest) <= n) for n in range(MOST + 1)]
    return optimize.brentq(
        lambda n: np.interp(n, range(MOST + 1), shares) - 0.5, 0, MOST
    )


def compare(run, args):
    rng = np.random.default_rng(run.obs_id)
    search, finders = methods(event_run(run).events, args.permutations, rng)
    for duration in args.durations:
        n = {k: needed(search, f, duration, args.trials) for k, f in finders.items()}
        listed = ", ".join(f"{name} {value:.1f}" for name, value in n.items())
        ratio = f"{n['ours'] / n['rival']:.2f} of the rival"
        print(f"{run.obs_id}, {duration} s: {listed}; {ratio}", flush=True)


def starts(run, args):
    search = event_run(run).search()
    for duration in args.durations:
        n = [needed(search, at_nominal, duration, args.trials, s) for s in STARTS]
        spread = f"{max(n) / min(n) - 1:.0%} apart"
        print(f"{run.obs_id}, {duration} s: {np.round(n, 1)}, {spread}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["compare", "starts"])
    parser.add_argument("--runs", type=int, nargs="+", default=[20275, 23143, 26791])
    parser.add_argument("--durations", type=int, nargs="+", default=DURATIONS)
    parser.add_argument("--trials", type=int, default=80)
    parser.add_argument("--permutations", type=int, default=600)
    args = parser.parse_args()
    for run in observations("offdata"):
        if run.obs_id in args.runs:
            {"compare": compare, "starts": starts}[args.study](run, args)


if __name__ == "__main__":
    main()
