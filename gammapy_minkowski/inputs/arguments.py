"""From the arguments of a run to planes, whatever their kind."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from gammapy.datasets import Datasets, MapDatasetOnOff
from gammapy.maps import LabelMapAxis, Map

from ..exceptions import LostEventsWarning, warn
from ..geometry import alignment, grids
from ..geometry.covering import covering_geom
from ..geometry.grids import check_map, refuse_healpix
from ..geometry.sky import Sky
from ..stats.planes import Planes
from . import from_datasets, values
from .from_maps import open_maps
from .hidden import warn_of_hidden_excess
from .independence import check_neighbours, counted_once
from .known import KnownSources, with_known_map
from .model_checks import can_fold
from .opened import Input
from .plausibility import check_plausible
from .psf import check_psf
from .scaling import scaled_to_counts
from .sky_planes import SkyPlanes
from .summing import Summation


def listed_datasets(data: Any, *, healpix: bool = False) -> list[Any] | None:
    """Return the checked datasets in ``data``, or `None` for a counts map.

    HEALPix is refused, unless the caller takes ``healpix``.
    """
    if isinstance(data, Map):
        if not healpix:
            refuse_healpix("counts", data.geom)
        check_map("counts", data)
        return None
    datasets = list(data) if isinstance(data, Datasets | list | tuple) else [data]
    from_datasets.check_datasets(datasets)
    for dataset in () if healpix else datasets:
        refuse_healpix(f"counts of dataset {dataset.name!r}", dataset.counts.geom)
    return datasets


def read_planes(
    data: Any,
    *,
    background: Any = None,
    exposure: Any = None,
    psf: Any = None,
    known_sources: Any = None,
    mask: Any = None,
    exclusion_mask: Any = None,
    energy_edges: Any = None,
    spectral_model: Any = None,
    stack: bool = True,
    off_counts: str = "auto",
    background_model: str = "fit",
    healpix: bool = True,
) -> SkyPlanes:
    """Check the arguments of an estimator's ``run``, and reduce them to planes.

    Without ``stack``, each dataset has its own images, on a last axis named
    "dataset". The background is not fitted here, but a ``background_model`` of
    "fixed" refuses one of the wrong scale. Without ``healpix``, that is refused too.
    """
    datasets = listed_datasets(data, healpix=healpix)
    _check_choices(
        datasets, stack, off_counts, background=background, exposure=exposure
    )
    psf, known = check_psf(psf), KnownSources.of(known_sources)
    geoms = [data.geom] if datasets is None else [d.counts.geom for d in datasets]
    geom = grid = covering_geom(geoms, energy_edges)
    if datasets is not None and not stack:
        axis = LabelMapAxis(from_datasets.labels_of(datasets), name="dataset")
        geom = grids.with_axes(grid, [*grid.axes, axis])
    grids.check_size("the result", grids.array_shape(geom))
    foldable = bool(datasets) and all(
        can_fold(d) and d.psf is not None for d in datasets or ()
    )
    known = known.resolved(can_fold=foldable).near(grid, datasets or ())
    masks = {"mask": mask, "exclusion_mask": exclusion_mask}
    if datasets is None:
        groups = _open_maps(
            data, known, background=background, exposure=exposure, **masks
        )
    else:
        groups = _open_datasets(datasets, grid, known, stack, off_counts, **masks)
    times = None if stack else [from_datasets.name_and_times(d) for d in datasets or ()]
    images = _summed(groups, grid, psf, spectral_model)
    planes = SkyPlanes(geom, [], spectral_model, times).with_images(images)
    planes = known.added_to(planes)
    planes = planes.with_images(
        _finished(one, n, planes.sky) for n, one in enumerate(planes.images)
    )
    if not any(one.used.any() for one in planes.images):
        raise ValueError(
            "the map has no counts to scale the exposure to; give background="
        )
    if psf is not None and not any(one.response.psfs for one in planes.images):
        raise ValueError(
            "psf is empty or NaN wherever the map is unmasked; give one that "
            "covers its energies and its sky, or a Gaussian's sigma"
        )
    check_plausible(planes, fixed=background_model == "fixed")
    return planes


_Groups = Iterator[tuple[list[Input], Map | None]]


def _open_maps(counts: Map, known: KnownSources, **maps: Any) -> _Groups:
    """Yield the counts map, and any predicted counts that are not in its own bins."""
    if known.models:
        raise TypeError(
            "known_sources holds sky models, which need the exposure and PSF of a "
            "dataset; with a counts map, pass a Map of predicted counts, or the "
            "result of fit_point_sources"
        )
    npred, rest = known.split(counts.geom)
    yield [open_maps(counts, npred=npred, **maps)], rest


def _open_datasets(
    datasets: list[Any],
    grid: Any,
    known: KnownSources,
    stack: bool,
    off_counts: str,
    mask: Any,
    exclusion_mask: Any,
) -> _Groups:
    """Yield the datasets that are summed, and the predicted counts of their sum."""
    from_datasets.check_added_models(datasets, known.models)
    masks = from_datasets.masks_for(datasets, "mask", mask, grid)
    outside = from_datasets.masks_for(
        datasets, "exclusion_mask", exclusion_mask, grid, False
    )
    numbers, names = range(len(datasets)), [dataset.name for dataset in datasets]
    for group in [numbers] if stack else [[number] for number in numbers]:
        own = known if stack else known.for_dataset(names[group[0]], names)
        geom = datasets[group[0]].counts.geom
        alone = len(group) == 1 and alignment.same_grid(geom, grid)
        npred, rest = own.split(geom if alone else None)
        yield (
            [
                from_datasets.open_dataset(
                    datasets[i],
                    grid,
                    known.models,
                    npred,
                    [one for one in masks[i : i + 1] if one is not None],
                    outside[i],
                    off_counts,
                )
                for i in group
            ],
            rest,
        )


def _summed(groups: _Groups, grid: Any, psf: Any, spectrum: Any) -> Iterator[Planes]:
    """Yield the planes of each image, and at the end refuse or report what is lost."""
    lost, unmasked, used, exposure = 0, False, False, None
    for inputs, npred in groups:
        inputs = counted_once(inputs)
        warn_of_hidden_excess(inputs)
        summation = Summation(inputs, grid, psf, spectrum, one_class=npred is not None)
        for planes in with_known_map(summation, npred, inputs, grid):
            used |= bool(planes.used.any())
            yield planes
        lost, unmasked = lost + summation.lost_events, unmasked or summation.unmasked
        exposure = inputs[0].exposure if inputs[0].background is None else None
    if not unmasked:
        raise ValueError(
            "every pixel is masked or NaN; check mask, the dataset's mask_safe "
            "and mask_fit (True is used), and energy_edges. A dataset fresh from "
            "MapDataset.create is wholly masked until a maker has filled it"
        )
    if not used and exposure is not None:
        raise ValueError(
            f"exposure ({grids.describe(exposure.geom)}) is zero or missing all over "
            f"the counts ({grids.describe(grid)}); give one that covers them"
        )
    if not used:
        raise ValueError(
            "the background is zero in every unmasked pixel; give the expected "
            "counts as background=, or an exposure that covers the map"
        )
    if lost:
        warn(
            f"{lost} events are lost: they lie in pixels whose background is zero, "
            "and these are masked",
            LostEventsWarning,
        )


def _finished(planes: Planes, number: int, sky: Sky) -> Planes:
    """Scale an exposure to the counts, and refuse sums that cannot be searched."""
    if planes.scaled:
        planes = scaled_to_counts(planes, number)
    check_neighbours(planes, sky)
    total = planes.total
    values.check_limit("counts", total.counts.max())
    values.check_limit("background", total.background.max())
    if planes.known.any():
        values.check_known(total.background, total.known)
    if planes.known.min() < 0:
        return replace(planes, known=np.maximum(planes.known, -planes.background))
    return planes


def _check_choices(
    datasets: list[Any] | None, stack: Any, off_counts: str, **maps: Any
) -> None:
    """Refuse arguments that have no effect on these data."""
    if not isinstance(stack, bool | np.bool_):
        raise TypeError(f"stack must be True or False, got {stack!r}")
    if datasets is None and not stack:
        raise ValueError(
            "stack=False has no effect on a counts map; pass Datasets, or a map with "
            "a time axis, which gives one image for each bin"
        )
    if off_counts != "auto" and not any(
        isinstance(d, MapDatasetOnOff) for d in datasets or ()
    ):
        raise ValueError(
            f"off_counts={off_counts!r} has no effect, since the data are not a "
            "MapDatasetOnOff; drop it"
        )
    for name, value in maps.items():
        if datasets is not None and value is not None:
            raise ValueError(
                f"{name} has no effect on a dataset, which has its own background; "
                "drop it, or pass dataset.counts in place of the dataset"
            )
