"""The fit of the background as the estimators run, record, store and restore it."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from ..exceptions import BackgroundModelWarning, warn
from ..inputs.sky_planes import SkyPlanes
from ..modeling.background.correction import Correction, Layout, correction_of
from ..modeling.background.field import FittedField
from ..modeling.background.passes import SearchedPlanes, fit_and_search
from ..modeling.background.patches import RUNGS
from ..stats.multiscale.ladder import doublings
from ..stats.multiscale.search import Plan
from ..stats.planes import Planes
from ..utils.parallel import Execution
from .apply_background import apply_background
from .result import EstimatorMaps

__all__ = ["BackgroundFit"]

PSF_WIDTHS = 24  # in the correlation length
_WITHOUT_PSF = 2.0  # pixels that stand in for the PSF's width
_LEAST_WIDTHS = 6  # a shorter length would take point sources for background
_FACTOR, _MUCH = 2.0, 0.1  # a correction beyond that, on this share, is refused
_MOST, _FEW = 0.5, 0.01  # so is an exclusion of most pixels that leaves so few counts
_PREFIX = "background/"


@dataclass(frozen=True, eq=False, repr=False)
class BackgroundFit:
    """What the fit did to the background. Printing it says so in words.

    Attributes
    ----------
    amplitude : float
        The relative size of the smooth errors that the fit allowed for. It is chosen
        from the sky outside the sources; on a wide map or a cube, this is the median.
    scale : astropy.units.Quantity
        Their correlation length; the shortest, if the images of a cube differ in it.
    norm : float
        The fitted background's total over that of the model that was given.
    norms : astropy.table.Table
        The ``norm`` of each ``image``, ``dataset`` and bin from ``e_min`` to ``e_max``,
        before the smooth correction.
    excluded : float
        The share of the pixels that the fit left out.

    Examples
    --------
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import MultiscaleMapEstimator, simulate_counts
    >>> counts = simulate_counts(Map.create(npix=60, binsz=0.02) + 12, random_state=0)
    >>> fit = MultiscaleMapEstimator().run(counts, background=10).background_fit
    >>> round(fit.norm, 1), fit.scale
    (1.2, <Quantity 0.96 deg>)
    """

    amplitude: float
    scale: u.Quantity
    norm: float
    norms: Table
    excluded: float
    _range: tuple[float, float]

    def __repr__(self) -> str:
        """State the norms, the amplitude, the scale and the excluded share."""
        norms, text = self.norms["norm"], f"The background's norm is {self.norm:.3g}"
        if len(norms) > 1:
            text += f"; those of its parts are {norms.min():.3g} to {norms.max():.3g}"
        return (
            f"{text}.\nA smooth correction multiplies it by {self._range[0]:.2f} to "
            f"{self._range[1]:.2f}. It allows for errors with an amplitude of "
            f"{self.amplitude:.1%} on a scale of {self.scale:.3g}.\n"
            f"The fit excludes {self.excluded:.1%} of the pixels."
        )


class Fitted(NamedTuple):
    """The last search, and what a result keeps of the fit.

    ``maps`` are stacks of images, ``meta`` goes to the result's ``"background_fit"``,
    and ``arrays`` to its attachments.
    """

    searched: SearchedPlanes
    maps: dict[str, NDArray[Any]]
    meta: dict[str, Any]
    arrays: dict[str, NDArray[Any]]

    @property
    def planes(self) -> SkyPlanes:
        """The planes with their fitted background."""
        return self.searched.planes


def correlation_lengths(
    planes: SkyPlanes, scale: float | None, least_scale: float = 0.0
) -> list[float]:
    """Return each image's correlation length in pixels; ``scale`` is in degrees."""
    size = planes.sky.pixel_size
    widths = [max(i.psf.width / size, 1) if i.psf else math.nan for i in planes.images]
    finest = float(np.fmin.reduce(widths))
    if scale is not None:
        least = _LEAST_WIDTHS * size * (1 if math.isnan(finest) else finest)
        if scale < least * (1 - 1e-9):
            raise ValueError(
                f"background_scale is {scale:.3g} deg, so the fit would take sources "
                f"for background; it must be at least {least:.3g} deg, which is "
                f"{_LEAST_WIDTHS} pixels or widths of the PSF"
            )
        return [scale / size] * len(widths)
    finest = _WITHOUT_PSF if math.isnan(finest) else finest
    # Images share a mesh if their PSFs are within a factor 2.
    steps = np.nan_to_num(np.floor(np.log2(np.divide(widths, finest)) + 1e-9))
    return [max(PSF_WIDTHS * finest * 2**step, least_scale) for step in steps.tolist()]


def widest_sigma(lengths: list[float]) -> float:
    """Return the widest kernel worth trying: what is wider counts as background."""
    return 1.001 * float(RUNGS[-1]) * max(lengths)


def fit_background(
    planes: SkyPlanes,
    lengths: list[float],
    plan: Plan | None = None,
    execution: Execution | None = None,
) -> Fitted:
    """Fit the background outside the sources that a search by ``plan`` finds.

    ``lengths`` are the `correlation_lengths`. The default plan adds the energies up.
    """
    sky = planes.sky
    if not any(
        (i.used if i.outside is None else i.used & i.outside).any()
        for i in planes.images
    ):
        raise ValueError(
            "exclusion_mask leaves no pixel to fit the background on; in a Map, True "
            "marks the pixels to use, while regions mark those to leave out"
        )
    if plan is None:
        widths = [one.psf.width / sky.pixel_size for one in planes.images if one.psf]
        finest = max(min(widths, default=1), 1)
        sigmas = doublings(finest, widest_sigma(lengths), sky.width)
        shared = any(image.shared_off for image in planes.images)
        plan = Plan(sky.grid, sigmas, "none", 0.0, shared)
    layouts = {length: Layout(sky.grid, length) for length in lengths}
    searched = fit_and_search(
        planes, [layouts[length] for length in lengths], plan, execution or Execution()
    )
    shape = (len(lengths), *sky.grid.shape)
    maps: dict[str, NDArray[Any]] = {
        "background_correction": np.full(shape, np.nan, dtype=np.float32),
        "background_error": np.full(shape, np.nan, dtype=np.float32),
        "exclusion_mask": np.ones(shape, dtype=bool),
    }
    arrays: dict[str, NDArray[Any]] = {}
    records, totals = [], np.zeros(4)
    pairs = zip(planes.images, searched.planes.images, strict=True)
    for number, (given, image) in enumerate(pairs):
        error, used = correction_of(image), image.used
        before, after = (_shape_of_background(own) for own in (given, image))
        ratio = maps["background_correction"][number]
        np.divide(after, before, out=ratio, where=before > 0, casting="same_kind")
        errors = error.layout.mesh.spread(error.field.errors)
        np.copyto(maps["background_error"][number], errors, "same_kind", where=used)
        maps["exclusion_mask"][number] = error.fitted
        records.append(_record(error, image, number))
        own = {**error.field._asdict(), "held": error.held}
        arrays |= {f"{_PREFIX}{number}/{k}": a for k, a in own.items() if a is not None}
        totals += after.sum(), before.sum(), (used & ~error.fitted).sum(), used.sum()
    norm, excluded = (totals[::2] / totals[1::2]).tolist()
    meta = {"norm": norm, "excluded": excluded, "images": records}
    return Fitted(searched, maps, meta, arrays)


def _shape_of_background(planes: Planes) -> NDArray[np.float64]:
    """Return the summed background, without the noise of Off counts."""
    total = planes.total
    return np.asarray(
        (total.background if total.acceptance is None else total.acceptance)[0]
    )


def _record(error: Correction, image: Planes, number: int) -> dict[str, Any]:
    """Describe one image's fit in JSON, or refuse it if it is no mere correction."""
    record = {
        "scale": error.layout.scale,
        "bands": error.bands.tolist(),
        "layers": [list(layer) for layer in error.layers],
    }
    if not image.used.any():
        return record
    own, pixels = error.field, error.layout.mesh.gather(image.used)
    pixels, totals = pixels / pixels.sum(), own.slopes[0].sum(axis=1)
    smooth = totals @ own.values[error.bands] / max(totals.sum(), 1e-300)
    order = np.argsort(smooth)
    shares = np.cumsum(pixels[order])
    ranks = np.searchsorted(shares, [1e-3, _MUCH, 0.5, 1 - _MUCH, 0.999])
    low, lower, middle, higher, high = smooth[order][ranks]
    where = f" of image {number}" if number else ""
    far = pixels[np.abs(smooth - middle) > math.log(_FACTOR)].sum()
    # An unmodelled acceptance passes for a source, on a background that is 0 or steep.
    counts, left = image.total.counts[0], error.fitted | ~image.used
    filled = np.count_nonzero(~left) / np.count_nonzero(image.used)
    factor, empty = math.exp(higher - lower), counts[left].sum() < _FEW * counts.sum()
    if image.outside is None and filled > _MOST and (empty or factor > _FACTOR):
        far = filled
    if image.outside is None and error.held is not None and not image.known.any():
        # Holes that are all but empty are as far off as any part of the correction.
        holes = error.held & image.used
        if _FACTOR * counts[holes].sum() < image.total.background[0, holes].sum():
            far = max(far, holes.sum() / image.used.sum())
    if far > _MUCH:
        raise ValueError(
            f"the background{where} has the wrong shape: beyond its norm, it is off by "
            f"more than a factor {_FACTOR:g} in {far:.0%} of the map, where a source "
            "could not be told from the correction. Give a better model as background= "
            "or exposure=, or mask the sky that was not observed. If a source fills "
            "the map, search a wider one, give an exclusion_mask around it, or use "
            "background_model='fixed'"
        )
    if factor > _FACTOR:
        warn(
            f"the correction of the background{where} varies by a factor {factor:.1f} "
            "over the map. If the model is not that poor, the fit has taken up a "
            "source that fills the map: see maps['background_correction'], and give "
            "an exclusion_mask",
            BackgroundModelWarning,
        )
    amplitude = float(np.median(own.amplitudes[0, pixels > 0]))
    return record | {"amplitude": amplitude, "range": np.exp([low, high]).tolist()}


class FittedMaps(EstimatorMaps):
    """A result whose background may have been fitted."""

    @property
    def background_fit(self) -> BackgroundFit | None:
        """The fit's amplitude, scale and norms; `None` for a fixed background."""
        if (meta := self.meta.get("background_fit")) is None:
            return None
        rows = []
        for number, image in enumerate(self.planes.images):
            for name, plane, norm in meta["images"][number]["layers"]:
                edges = (
                    [np.nan] * 2 if image.energies is None else image.energies[plane]
                )
                rows += [(number, name or "", *edges, norm)] * bool(
                    image.mask[plane].any()
                )
        names = ("image", "dataset", "e_min", "e_max", "norm")
        seen = [one for one in meta["images"] if "amplitude" in one]
        ranges = np.array([one["range"] for one in seen])
        return BackgroundFit(
            float(np.median([one["amplitude"] for one in seen])),
            min(one["scale"] for one in seen) * self.planes.sky.pixel_size * u.deg,
            meta["norm"],
            Table(rows=rows, names=names, units={"e_min": "TeV", "e_max": "TeV"}),
            meta["excluded"],
            (ranges.min(), ranges.max()),
        )

    def apply_background(self, datasets: Any) -> Any:
        """Return copies of the searched datasets that have the fitted background.

        Gammapy's ``Fit`` and estimators then start from it. Of On/Off data, the
        acceptance is corrected. Sky beyond the result's map gets the norms alone.

        Parameters
        ----------
        datasets : MapDataset, MapDatasetOnOff or Datasets
            Some or all of those that `run` was given.

        Returns
        -------
        MapDataset, MapDatasetOnOff or Datasets
            The copies, with the same names and copies of the models.
        """
        if "background_fit" not in self.meta:
            raise ValueError(
                "this result has no fitted background, since it was made with "
                "background_model='fixed'; use the datasets as they are"
            )
        return apply_background(self.planes, datasets)

    def _keep_fit(self, fitted: Fitted) -> None:
        """Take on the maps and records of a fit."""
        for name, stack in fitted.maps.items():
            self[name] = self.planes.to_map(stack)
        self.meta["background_fit"] = fitted.meta
        self.attachments |= fitted.arrays

    def _restored(self) -> None:
        if "background_fit" in self.meta:
            self.planes = self.planes.with_images(self._with_errors())

    def _with_errors(self) -> Iterator[Planes]:
        layout = functools.cache(functools.partial(Layout, self.planes.sky.grid))
        records: list[Mapping[str, Any]] = self.meta["background_fit"]["images"]
        for number, image in enumerate(self.planes.images):
            record, prefix = records[number], f"{_PREFIX}{number}/"
            error = Correction(
                layout(record["scale"]),
                FittedField(
                    *(self.attachments[prefix + k] for k in FittedField._fields)
                ),
                np.array(record["bands"], dtype=np.intp),
                [tuple(layer) for layer in record["layers"]],
                self._images("exclusion_mask")[number].astype(bool),
                self.attachments.get(prefix + "held"),
            )
            yield replace(image, error=error)
