"""The scan of one run's events, on plain arrays."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from gammapy_minkowski.stats.psf import Psf
from gammapy_minkowski.stats.transients.bursts import find_bursts
from gammapy_minkowski.stats.transients.events import Events
from gammapy_minkowski.stats.transients.scan import BurstSearch, Limits

PSF = 0.06
ONE_PERCENT = np.log(0.01)


def field(n, seed, *sources, radius=1.0):
    """Each source is (x, y, events, start, stop), in a run of 1000 s."""
    rng = np.random.default_rng(seed)
    r, angles = radius * np.sqrt(rng.random(n)), rng.uniform(0, 2 * np.pi, n)
    parts = [[r * np.cos(angles), r * np.sin(angles), rng.uniform(0, 1000, n)]]
    for x, y, k, start, stop in sources:
        parts.append(
            [*rng.normal([[x], [y]], PSF, (2, k)), rng.uniform(start, stop, k)]
        )
    x, y, times = np.hstack(parts)
    whole = np.array([[0, 1000.0]])
    events = Events(x, y, times, rng.random(len(x)), whole, radius, Psf.gaussian(PSF))
    return events.select(np.argsort(times))


def bursts_in(events):
    return find_bursts(BurstSearch(events, Limits(10.0)), ONE_PERCENT)


@pytest.mark.kernel
def test_each_pixel_gets_the_best_of_all_pairs_of_events():
    events = field(120, 0, (0.1, 0, 4, 400, 460), radius=0.5)
    events = events.select(events.used[events.pixels])
    search = BurstSearch(events, Limits(100.0, 300.0))
    sky, n = search.sky, len(events.times)
    where = (
        events.used & (sky.source == 0) & (np.indices(sky.source.shape).sum(0) % 5 == 0)
    )
    scan, (rows, columns), checked = search.scan(where), events.pixels, 0
    for pixel in zip(*np.nonzero(where), strict=True):
        weights = np.exp(-((rows - pixel[0]) ** 2 + (columns - pixel[1]) ** 2) / 8)
        ends, means = np.flatnonzero(weights > 0.3), sky.means[:, *pixel]
        mean, scale = means.sum(), sky.variance[pixel] / sky.third[pixel]
        scores = {}
        for i, j in itertools.combinations(ends, 2):
            inside = np.bincount(sky.bands[i : j + 1], minlength=3).astype(float)
            np.subtract.at(inside, sky.bands[[i, j]], 0.5)
            share = inside / np.bincount(sky.bands) @ means / mean
            total = weights[i : j + 1].sum()
            share = max(share - ((total - share * mean) * scale / 2 - 1) / n, 0.1)
            mu = share * sky.variance[pixel] * scale**2
            k = mu + (total - share * mean) * scale
            if k > mu and share <= 0.3 and events.times[j] - events.times[i] <= 300:
                score = k * np.log(k / mu) - k + mu + np.log(share) / 2
                scores[events.times[i], events.times[j]] = score
        if scores and len(ends) <= 12:  # among more, not all pairs are tried
            chosen = scores[scan.start[pixel], scan.stop[pixel]]
            assert chosen == pytest.approx(max(scores.values()), abs=1e-3)
            checked += 1
    assert checked > 60


@pytest.mark.parametrize("n_sources", [0, 6])
def test_steady_skies_give_about_the_nominal_false_alarms(n_sources):
    places = np.random.default_rng(1).uniform(-0.6, 0.6, (n_sources, 2))
    sources = [(*at, 10 * 2**i, 0, 1000) for i, at in enumerate(places)]
    numbers = []
    for seed in range(60):
        search = BurstSearch(field(1200, seed, *sources), Limits(10.0))
        rng = np.random.default_rng(seed)
        numbers += [
            search.scan(times=search.permuted(rng)).log_number.min() for _ in range(5)
        ]
    # The aim is 0.8 of the nominal 78, which scatters by 7.
    assert 0.5 < np.mean(np.exp(numbers) < 0.3) / -np.expm1(-0.3) < 1.1


def test_a_narrow_prior_keeps_the_false_alarms():
    numbers = []
    for seed in range(60):
        events, rng = field(1200, seed), np.random.default_rng(seed)
        weights = np.exp(-0.5 * (np.hypot(*events.centers) / events.pixel_size) ** 2)
        weights = weights / weights[events.used].mean() + 1e-30
        search, near = BurstSearch(events, Limits(10.0), weights), weights > 1e-3
        numbers += [
            search.scan(near, search.permuted(rng)).log_number.min() for _ in range(20)
        ]
    assert 0.3 < np.mean(np.exp(numbers) < 0.1) / 0.1 < 1.3


def test_the_rate_of_the_field_may_do_anything():
    events = field(3000, 2, (0.3, 0, 300, 0, 1000))
    # Half of all events come in 5 s, and there is a long pause.
    times = np.interp(events.times, [0, 200, 700, 701, 1000], [0, 300, 305, 800, 1000])
    assert bursts_in(replace(events, times=times)) == []


def test_a_drifting_threshold_makes_no_flare_of_a_hard_source():
    events = field(20000, 3, (0.3, 0, 6000, 0, 1000))
    on_source = np.hypot(events.x - 0.3, events.y) < 0.2
    events = replace(events, energies=np.where(on_source, 0.9, events.energies))
    events = events.select((events.energies > 0.3) | (events.times < 500))
    assert bursts_in(events) == []
    assert len(bursts_in(replace(events, energies=np.ones(len(events.x))))) == 1


def test_each_burst_is_found_once():
    truth = [
        (-0.4, 0.2, 500, 600, 630),
        (0.5, -0.3, 40, 605, 625),
        (-0.4, 0.2, 20, 100, 120),
    ]
    tail = (-0.4, 0.2, 60, 630, 700)
    first, *others = bursts_in(field(2000, 4, *truth, tail))
    assert [first.start, first.stop] == pytest.approx([600, 700], abs=12)
    assert len(others) == 2
    for burst, (x, y, _, start, stop) in zip(others, truth[1:], strict=True):
        assert [burst.x, burst.y] == pytest.approx([x, y], abs=0.05)
        assert [burst.start, burst.stop] == pytest.approx([start, stop], abs=8)


def test_the_wings_of_a_bright_burst_give_no_further_one():
    events, rng = (
        field(4000, 5, (0, 0, 3000, 300, 320), radius=2.0),
        np.random.default_rng(5),
    )
    own = (np.hypot(events.x, events.y) < 0.3) & (np.abs(events.times - 310) < 10)
    stretch = np.where(own, rng.gamma(1.5, 1 / 1.5, len(own)) ** -0.5, 1)  # King's PSF
    events = replace(events, x=events.x * stretch, y=events.y * stretch)
    assert len(bursts_in(events.select(np.hypot(events.x, events.y) < 2))) == 1
