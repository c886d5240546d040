"""The real runs of these studies, and bursts to put into them."""

import warnings
from dataclasses import replace

import numpy as np
from gammapy.data import DataStore

from benchmarks.real_fields import gammapy_data
from gammapy_minkowski.exceptions import IgnoredInputWarning
from gammapy_minkowski.inputs.events import read_events
from gammapy_minkowski.inputs.run_choice import read_observations
from gammapy_minkowski.stats.transients.scan import Limits


def observations(tag):
    """Return the H.E.S.S. runs with this TARGET_TAG whose files are there."""
    folder = gammapy_data("hess-dl3-dr1")
    table = DataStore.from_dir(folder).obs_table
    ids = table["OBS_ID"][np.char.strip(table["TARGET_TAG"].astype(str)) == tag]
    with warnings.catch_warnings(action="ignore", category=IgnoredInputWarning):
        return [run for run in read_observations([folder])[0] if run.obs_id in ids]


def event_run(observation):
    return read_events(
        (str(observation.obs_id), observation), None, None, Limits(10.0), None
    )


def draw_burst(events, n, duration, rng, start=None):
    """Return a place 0.3 to 1.3 deg off axis, a start, and n events under the PSF."""
    angle, psf = rng.uniform(0, 2 * np.pi), events.psf
    place = rng.uniform(0.3, 1.3) * np.array([np.cos(angle), np.sin(angle)])
    free = rng.random() if start is None else start
    start = free * (events.intervals.max() - duration)
    sigmas = rng.choice(psf.sigmas, n, p=psf.weights)
    x, y = place[:, None] + sigmas * rng.normal(size=(2, n))
    times = start + duration * rng.random(n)
    energies = rng.choice(events.energies, n)
    return place, start, {"x": x, "y": y, "times": times, "energies": energies}


def with_burst(events, burst, n=None):
    """Add the first n events of a burst."""
    both = {k: np.append(getattr(events, k), v[:n]) for k, v in burst.items()}
    return replace(events, **both).select(np.argsort(both["times"]))
