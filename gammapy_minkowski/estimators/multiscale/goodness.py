"""Whether a model describes the data: one p-value from three parts."""

import math
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import Map
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ...geometry.sky import sky_of, to_positions
from ...inputs.sky_planes import SkyPlanes
from ...modeling.background.correction import correction_of
from ...modeling.background.repeat import first_pass, fit_alike
from ...plotting.choice import choose_image, image_label
from ...plotting.goodness import Curves, plot_goodness
from ...simulation.empty_sky import EmptySky
from ...stats.goodness import comparison
from ...stats.goodness.functionals import LEVELS
from ...stats.goodness.residuals import Residuals
from ...stats.multiscale.search import Channel, Search
from ...utils.checks import check_integer, root_seed
from ...utils.parallel import Execution
from . import verdict

__all__ = ["GoodnessOfFit"]

_SIMULATIONS = (99, 100_000)
# The widest scale whose structure is tested, in correlation lengths of a fitted
# background. On wider ones the residuals show the fit's amplitude, not the sky.
_REACH = 0.25


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit:
    """How well a model describes the data; see `MultiscaleMaps.goodness_of_fit`.

    Printing it says in words what is wrong, and where.

    Attributes
    ----------
    p_value : float
        How often a right model leaves residuals as bad in any of the three parts.
    excess_p_value : float
        The same for the strongest excess alone.
    deficit_p_value : float
        The same for the deepest deficit.
    structure_p_value : float
        The same for the area, perimeter and Euler characteristic of all residuals.
        Below 0.04 it is extrapolated from the simulations, down to 1e-6.
    structure_counts : bool
        Whether that part is in `p_value`. It is not with a ``background_uncertainty``,
        or where the noise of a ring background reaches all scales.
    residuals : gammapy.maps.Map
        The signed z of each pixel's strongest scale; NaN outside the region.
    seed : int
        The ``random_state`` that repeats the simulations.

    Examples
    --------
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import MultiscaleMapEstimator
    >>> from gammapy_minkowski import make_source, simulate_counts
    >>> background = Map.create(npix=40, binsz=0.02) + 2
    >>> shell = make_source(background.geom, "shell", counts=900, width=20)
    >>> counts = simulate_counts(background, shell, random_state=1)
    >>> run = MultiscaleMapEstimator().run
    >>> right = run(counts, background=background, known_sources=shell)
    >>> right.goodness_of_fit().p_value > 0.05
    True
    >>> wrong = run(counts, background=background, known_sources=shell * 0.5)
    >>> wrong.goodness_of_fit().p_value < 1e-6
    True
    """

    p_value: float
    excess_p_value: float
    deficit_p_value: float
    structure_p_value: float
    structure_counts: bool
    residuals: Map
    seed: int
    _spots: dict[str, verdict.Spot]
    _curves: Curves
    _text: str
    _datasets: Any

    @property
    def excess_position(self) -> SkyCoord | None:
        """The peak of the strongest excess; `None` if none stands out at all."""
        return self._spots["excess"].position if "excess" in self._spots else None

    @property
    def deficit_position(self) -> SkyCoord | None:
        """The bottom of the deepest deficit; `None` if none stands out at all."""
        return self._spots["deficit"].position if "deficit" in self._spots else None

    def __repr__(self) -> str:
        """State the verdict, and what each part has found."""
        return self._text

    def plot(self, image: Any = None, figsize: Any = None) -> Figure:
        """Show the residual map, and the curves in their bands.

        The curves are those of the scale that stands out most. Below them, all scales
        are shown in standard deviations of the simulations.

        Parameters
        ----------
        image : int or tuple of int, optional
            The bin of a cube, as an index of ``data``; by default that with the
            strongest residual. The curves sum over all bins.
        figsize : tuple of float, optional
            The figure's width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure.
        """
        geom = self.residuals.geom
        images = self.residuals.data.reshape(-1, *sky_of(geom).grid.shape)
        peaks = np.fmax.reduce(np.abs(images).reshape(len(images), -1), axis=1)
        number = choose_image(geom, peaks, image)
        p_values = {"excess": self.excess_p_value, "deficit": self.deficit_p_value}
        marks = {
            name: spot.position
            for name, spot in self._spots.items()
            if spot.image == number and p_values[name] <= verdict.DOUBTFUL
        }
        label = image_label(geom, number, self._datasets)
        title = self._text.splitlines()[0]
        return plot_goodness(
            geom, images[number], label, marks, self._curves, title, figsize
        )


@dataclass(frozen=True, eq=False)
class _Measures:
    """The measures of a sky that is drawn from the model."""

    residuals: Residuals

    def __call__(self, counts: Any, background: Any, generator: Any) -> Any:
        return self.residuals.simulated(generator)


def goodness_of_fit(
    planes: SkyPlanes,
    search: Search,
    log_p_of_excess: float,
    significance: Map,
    part: NDArray[np.bool_] | None,
    *,
    n_simulations: int,
    random_state: Any,
    execution: Execution,
) -> GoodnessOfFit:
    """Check the model of a search, in the pixels that a stack of masks leaves."""
    n_simulations = check_integer("n_simulations", n_simulations, *_SIMULATIONS)
    seed, first = root_seed(random_state), planes.images[0]
    if search.plan.prior is not None:  # a model must hold everywhere alike
        search = Search(search.images, replace(search.plan, prior=None))
        part = np.array([one.used for one in search.images]) if part is None else part
    if first.error is None:
        search = search.within(part)
        residuals = Residuals(search, first.scaled)
    else:
        scale = min(correction_of(image).layout.scale for image in planes.images)
        refitted = first_pass(search, part)
        residuals = Residuals(refitted, refit=fit_alike, reach=_REACH * scale)
        search = search if part is None else refitted
    # On/Off data and fitted totals need noise of their own, so the sky holds no pixel.
    simulated = EmptySky(np.zeros(0)).simulate(
        _Measures(residuals),
        n_simulations,
        seed=_mixed(seed, search),
        execution=execution,
    )
    curves, extremes = residuals.split(np.vstack([residuals.observed(), simulated]))
    tested = residuals.tested if residuals.tested.any() else ~residuals.tested
    groups = [group for group, own in zip(residuals.groups, tested, strict=True) if own]
    curves = curves[:, tested]
    structure = comparison.compare(curves)

    uncertain = search.plan.background_uncertainty > 0
    counted = bool(residuals.tested.any()) and not uncertain
    log_p = {
        "excess": log_p_of_excess if part is None else search.log_p,
        "deficit": search.deficit_log_p,
    }
    least, trials = min(log_p.values()), 2.0
    log_p["structure"] = math.log(structure.p_values[0])
    if counted:
        parts = np.column_stack([np.exp(extremes), structure.p_values])
        least, trials = min(log_p.values()), comparison.effective_trials(parts[1:])

    worst, test = np.unravel_index(
        structure.deviations.argmax(), structure.deviations.shape
    )
    degrees = np.array(search.plan.sigmas) * planes.sky.pixel_size
    names = ("", ", energy-weighted", ", weighted for a soft spectrum")
    labels = [f"{degrees[s]:.2g} deg{names[w]}" for s, w in groups]
    shown = Curves(LEVELS, curves[0], curves[1:], labels, int(worst))
    spots = _spots(planes, search)
    note = "" if counted else verdict.LEFT_OUT[uncertain]
    pattern = verdict.describe_structure(shown, comparison.TESTS[test], search)
    return GoodnessOfFit(
        comparison.after_trials(least, trials),
        math.exp(log_p["excess"]),
        math.exp(log_p["deficit"]),
        float(structure.p_values[0]),
        counted,
        _residual_map(significance, search, part),
        seed,
        spots,
        shown,
        verdict.describe(least, trials, log_p, spots, pattern, note),
        planes.datasets,
    )


def _mixed(seed: int, search: Search) -> int:
    """Return a seed that the counts fix, whatever the order of the pixels.

    Otherwise all fields of one model would share their simulations, and so their error.
    """
    counts = [image.total.counts.astype(np.uint64) for image in search.images]
    sums = [int((own**power).sum()) for own in counts for power in (1, 2, 3)]
    return int(np.random.SeedSequence([seed, *sums]).generate_state(1, np.uint64)[0])


def _residual_map(significance: Map, search: Search, part: Any) -> Map:
    if part is None:
        return significance.copy()
    result = np.where(part, 0.0, np.nan)
    for channel in search.rates:
        z, own = search.z(channel), result[channel.image]
        np.copyto(own, z, where=np.abs(z) > np.abs(own))
    return significance.copy(data=result.reshape(significance.data.shape))


def _spots(planes: SkyPlanes, search: Search) -> dict[str, verdict.Spot]:
    """Return the strongest excess and the deepest deficit, if there are any."""

    def spot(channel: Channel, pixel: int, z: float) -> verdict.Spot:
        sky, sigma = planes.sky, search.plan.sigmas[channel.scale]
        center, scale = sky.directions(np.array(pixel)), sigma * sky.pixel_size
        near = sky.disc(center, 1.6 * scale)  # the best aperture for that scale
        total = search.images[channel.image].total
        sums = (
            a.flat[near].sum() for a in (total.counts, total.background, total.known)
        )
        label = image_label(sky.geom, channel.image, planes.datasets)
        label, where = label * (len(search.images) > 1), to_positions(center)
        return verdict.Spot(where, z, scale * u.deg, channel.image, label, *sums)

    spots = {}
    if search.sets:
        best = search.sets[0]
        peak = best.pixels[search.z(best.channel).ravel()[best.pixels].argmax()]
        spots["excess"] = spot(best.channel, int(peak), best.peak)
    if search.trough.z < -1:
        spots["deficit"] = spot(*search.trough[1:])
    return spots
