"""Runs of a small, made-up Cherenkov telescope."""

import os
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time
from gammapy.data import EventList, FixedPointingInfo, Observation
from gammapy.irf import PSF3D, Background2D, EffectiveAreaTable2D
from gammapy.maps import MapAxis
from gammapy.utils.time import time_ref_to_dict

TARGET = SkyCoord(83.6, 22.0, unit="deg")
EPOCH = Time("2020-01-01", scale="tt")
FIELD = 0.7  # the sigma of the camera's acceptance, in degrees
PSF = 0.06
AREA = 1e9  # cm2
THRESHOLD = 0.4  # TeV, above which all events lie
ALIVE = 0.9


def real(folder):
    if "GAMMAPY_DATA" not in os.environ:
        pytest.skip("needs GAMMAPY_DATA")
    return Path(os.environ["GAMMAPY_DATA"], folder)


def responses(rate, threshold):
    offset = MapAxis.from_edges(np.arange(21) / 10 * u.deg, name="offset")
    true = MapAxis.from_energy_bounds(0.05, 200, 18, unit="TeV", name="energy_true")
    energy = true.copy(name="energy")
    rad = MapAxis.from_edges(np.arange(61) / 150 * u.deg, name="rad")
    meta = {"LO_THRES": threshold, "HI_THRES": 100.0} if threshold else {}
    area = AREA * (true.center.value[:, None] > 0.3) * np.ones(20)
    sky = np.exp(-0.5 * (offset.center.value / FIELD) ** 2) / (2 * np.pi * FIELD**2)
    spectrum = 1.7 / THRESHOLD * (energy.center.value / THRESHOLD) ** -2.7
    core = np.exp(-0.5 * (rad.center.value / PSF) ** 2) / (2 * np.pi * PSF**2)
    per_sr = u.sr.to(u.deg**2)
    return {
        "aeff": EffectiveAreaTable2D([true, offset], area, unit="cm2", meta=meta),
        "psf": PSF3D([true, offset, rad], np.tile(core * per_sr, (18, 20, 1)), "sr-1"),
        "bkg": Background2D(
            [energy, offset], rate * np.outer(spectrum, sky) * per_sr, "s-1 TeV-1 sr-1"
        ),
    }


def scatter(center, sigma, n, rng):
    angles = rng.uniform(0, 360, n) * u.deg
    return center.directional_offset_by(angles, rng.rayleigh(sigma, n) * u.deg)


def simulate_run(
    obs_id=1,
    *,
    start=None,
    length=1000.0,
    rate=3.0,
    sources=(),
    pointing=TARGET,
    irfs=("aeff", "psf", "bkg"),
    threshold=THRESHOLD,
    keep=lambda times: times == times,
):
    """Each source is (position, events, start, stop), in seconds from the run's start.

    The events are in no order, and ``keep`` selects them by their times.
    """
    rng = np.random.default_rng(obs_id)
    start = 2000.0 * obs_id if start is None else start
    parts = [(pointing, FIELD, rng.poisson(rate * length), 0, length)]
    parts += [(place, PSF, *rest) for place, *rest in sources]
    places = [scatter(*part[:3], rng) for part in parts]
    times = np.concatenate([rng.uniform(a, b, n) for _, _, n, a, b in parts])
    table = Table(
        {
            "EVENT_ID": np.arange(len(times)),
            "TIME": EPOCH + (start + times) * u.s,
            "RA": np.concatenate([one.ra.deg for one in places]) * u.deg,
            "DEC": np.concatenate([one.dec.deg for one in places]) * u.deg,
            "ENERGY": THRESHOLD * (1 + rng.pareto(1.7, len(times))) * u.TeV,
        },
        meta={"OBS_ID": obs_id, "TELESCOP": "TOY", **time_ref_to_dict(EPOCH)},
    )[keep(times)]
    run = Observation.create(
        FixedPointingInfo(fixed_icrs=pointing),
        obs_id=obs_id,
        tstart=start * u.s,
        tstop=(start + length) * u.s,
        irfs={k: v for k, v in responses(rate, threshold).items() if k in irfs},
        deadtime_fraction=1 - ALIVE,
        reference_time=EPOCH,
    )
    run.events = EventList(table)
    return run
