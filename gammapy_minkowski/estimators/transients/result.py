"""The result of a search for bursts."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import Map
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from scipy import special
from tqdm.auto import tqdm

from ...catalog.transient_table import TransientTable, transient_row, transient_table
from ...geometry.sky import sky_of
from ...inputs.events import EventRun
from ...plotting.findings import number_positions
from ...plotting.light_curve import draw_light_curve
from ...plotting.prior import outline_prior
from ...plotting.sky import Panel, draw_sky, layout
from ...simulation.empty_sky import MAX_SIMULATIONS
from ...stats.multiscale.trials import significance
from ...stats.psf import Psf
from ...stats.transients import bursts
from ...stats.transients.events import Events
from ...stats.transients.scan import Limits
from ...utils.checks import check_integer, check_number, root_seed
from ..base import check_execution
from ..result import EstimatorMaps
from ..whole_map import WholeMapPValue

__all__ = ["TransientMaps"]

_RECORDED = ("name", "obs_id", "center", "start", "energy_range", "limits")
_BATCH = 20  # permutations of one run in a task


class TransientMaps(EstimatorMaps):
    """What `TransientEstimator` returns. The maps show the strongest burst's run.

    ``"significance"``
        The z of each pixel's strongest window of time, before trials; NaN outside the
        field. On a steady sky it reaches 5 to 6.
    ``"duration"``
        The time from that window's first event to its last.
    ``"counts"``
        The safe events of the whole run.
    ``"prior"``, ``"credible_level"``
        With a prior: its density, and the smallest credible region that holds a pixel.

    ``meta["runs"]`` describes all runs. Their events are kept and stored too.

    Parameters
    ----------
    meta : dict, optional
        The settings, the runs, the p-value and the package's version.
    **maps : gammapy.maps.Map
        The maps.

    Examples
    --------
    >>> from gammapy_minkowski import TransientMaps
    >>> TransientMaps.read("bursts.fits").find_transients()  # doctest: +SKIP
    """

    estimator = "TransientEstimator"

    @classmethod
    def _of(
        cls, runs: Sequence[EventRun], numbers: list[float], meta: dict[str, Any]
    ) -> Self:
        """Collect the runs, given the `Scan.log_number` of each one's best burst."""
        best = runs[int(np.argmin(numbers))]
        scan, geom = best.search().scan(), best.geom
        images = {
            "significance": (scan.z, ""),
            "duration": (scan.stop - scan.start, "s"),
            "counts": (best.events.image(), ""),
        }
        if best.prior is not None:
            images["prior"] = best.prior[1], "deg-2"
            images["credible_level"] = best.prior[2], ""
        result = cls(meta | {"runs": []})
        for name, (data, unit) in images.items():
            data = np.where(best.events.used, data, np.nan)
            result[name] = Map.from_geom(geom, data=data, unit=unit)
        for i, (run, number) in enumerate(zip(runs, numbers, strict=True)):
            record = {key: np.array(getattr(run, key)).tolist() for key in _RECORDED}
            events = run.events
            record |= {"offset_max": events.radius, "psf": events.psf.to_dict()}
            record |= {"intervals": events.intervals.tolist(), "log_number": number}
            result.meta["runs"].append(record)
            columns = [events.x, events.y, events.times, events.energies]
            result.attachments[f"{i}/events"] = np.rec.fromarrays(columns)
            result.attachments[f"{i}/areas"] = run.areas
            if run.prior is not None:
                result.attachments[f"{i}/prior"] = run.prior
        return result

    def _restored(self) -> None:
        self.meta["settings"].pop("background_model", None)

    def _runs(self) -> Iterator[tuple[float, EventRun]]:
        """Yield what `_of` was given for each run."""
        for i, record in enumerate(self.meta["runs"]):
            rows, psf = self.attachments[f"{i}/events"], Psf.from_dict(record["psf"])
            x, y, times, energies = (rows[name] for name in rows.dtype.names or ())
            intervals, radius = np.array(record["intervals"]), record["offset_max"]
            own: Any = {key: record[key] for key in _RECORDED} | {
                "limits": Limits(*record["limits"]),
                "events": Events(x, y, times, energies, intervals, radius, psf),
                "areas": self.attachments[f"{i}/areas"],
                "prior": self.attachments.get(f"{i}/prior"),
            }
            yield record["log_number"], EventRun(**own)

    def _log_p(self, log_number: Any) -> Any:
        """Return ln p after all trials. Each run gets an equal part of them."""
        total = np.minimum(log_number + math.log(len(self.meta["runs"])), 30)
        return np.minimum(total + np.log(special.exprel(-np.exp(total))), 0)

    @property
    def _log_number(self) -> float:
        return float(min(record["log_number"] for record in self.meta["runs"]))

    @property
    def p_value(self) -> float:
        """How often a steady sky holds a burst as strong as the strongest one here.

        It covers all places, times, durations and runs.
        """
        return math.exp(self._log_p(self._log_number))

    @property
    def whole_map_significance(self) -> float:
        """`p_value` in Gaussian sigmas. It stays finite where that rounds to 0."""
        return float(significance(self._log_p(self._log_number)))

    @property
    def prior_coverage(self) -> float | None:
        """The share of the prior that the runs' fields hold; `None` without a prior."""
        coverage: float | None = self.meta["prior_coverage"]
        return coverage

    def find_transients(self, p_value: float = 0.01) -> TransientTable:
        """List the bursts, strongest first.

        Parameters
        ----------
        p_value : float
            The share of steady skies that may give a row, after all trials.

        Returns
        -------
        TransientTable
            An Astropy table with the place, times, counts and flux of each burst.
        """
        p_value = check_number("p_value", p_value, 0, 1, bounds="()")
        limit = math.log(-math.log1p(-p_value) / len(self.meta["runs"]))
        rows = []
        for run in (run for number, run in self._runs() if number < limit):
            search = run.search()
            for one in (found := bursts.find_bursts(search, limit)):
                rows.append(transient_row(run, bursts.measure(search, one, found)))
                rows[-1]["significance"] = significance(self._log_p(one.log_number))
        rows.sort(key=lambda row: -row["significance"])
        return transient_table(rows, p_value, self.prior_coverage is not None)

    def whole_map_p_value(
        self,
        n_simulations: int = 99,
        *,
        random_state: Any = 0,
        n_jobs: int | None = None,
        parallel_backend: str | None = None,
    ) -> WholeMapPValue:
        """Check `p_value` by searching the runs again, with their times permuted.

        The events keep their places, and exchange their times within each run and
        energy band. That is an exact steady sky, whatever sources it holds.

        Parameters
        ----------
        n_simulations : int
            The number of permutations. Each takes about as long as the search.
        random_state : int or numpy.random.Generator
            The seed.
        n_jobs, parallel_backend : optional
            As for `TransientEstimator`. The result does not depend on them.

        Returns
        -------
        WholeMapPValue
            How many of them reach the observed significance.
        """
        count = check_integer("n_simulations", n_simulations, 1, MAX_SIMULATIONS)
        execution = check_execution(n_jobs, parallel_backend)
        seed, hidden = root_seed(random_state), False if execution.progress else None
        batches = [range(count)[i : i + _BATCH] for i in range(0, count, _BATCH)]
        tasks = [(i, r, b) for i, (_, r) in enumerate(self._runs()) for b in batches]
        made = execution.run(_permuted_numbers, tasks, (seed,))
        numbers = np.hstack(list(tqdm(made, "Permute", len(tasks), disable=hidden)))
        numbers = np.append(numbers.reshape(-1, count).min(axis=0), self._log_number)
        *peaks, peak = -special.ndtri_exp(np.minimum(self._log_p(numbers), -1e-12))
        return WholeMapPValue(float(peak), np.array(peaks), False, seed, "significance")

    def peek(self, p_value: float = 0.01, figsize: Any = None) -> Figure:
        """Show the sky and the light curve of the strongest burst, significant or not.

        Parameters
        ----------
        p_value : float
            The rows of `find_transients` at this p-value are numbered on the sky.
        figsize : tuple of float, optional
            The figure's size, in inches.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        table = self.find_transients(p_value)
        log_number, run = min(self._runs(), key=lambda pair: pair[0])
        figure = plt.figure(figsize=figsize or (11.5, 4.6), layout=layout())
        ax = draw_sky(figure, (1, 2, 1), self.geom, self._summary()[1])
        number_positions(ax, SkyCoord(table["ra"], table["dec"]))
        if (coverage := self.prior_coverage) is not None:
            outline_prior(
                [ax], self["credible_level"].data, sky_of(self.geom), coverage
            )
        search, curve = run.search(), figure.add_subplot(1, 2, 2)
        limit = max(log_number + 1e-6, math.log(p_value / len(self.meta["runs"])))
        if found := bursts.find_bursts(search, limit):
            burst, times = bursts.measure(search, found[0], found), run.events.times
            parts = times[burst.circle], times[search.sky.quiet], burst.steady
            ends = run.events.intervals.min(), run.events.intervals.max()
            draw_light_curve(curve, *parts, (burst.start, burst.stop), ends)
        figure.suptitle(
            f"Run {run.name}, from {run.time().utc.iso[:19]} UTC: {self._verdict()}"
        )
        return figure

    def _verdict(self) -> str:
        if self.p_value > 0.05:
            return f"p = {self.p_value:.2g} after trials"
        return f"{self.whole_map_significance:.1f} sigma after trials"

    def _summary(self) -> tuple[dict[str, str], Panel]:
        rows = {"Runs": str(len(self.meta["runs"])), "Strongest burst": self._verdict()}
        z = self["significance"].data
        norm = PowerNorm(2, 0, max(7.0, float(np.nanmax(z))))
        return rows, Panel(z, "Strongest window, before trials", "magma", norm)


def _permuted_numbers(task: tuple[int, EventRun, range], seed: int) -> list[float]:
    """Return the `Scan.log_number` of the best burst in some permutations of a run."""
    number, run, permutations = task
    search = run.search()
    skies = (
        search.permuted(np.random.default_rng([seed, number, i])) for i in permutations
    )
    return [search.scan(times=times).log_number.min() for times in skies]
