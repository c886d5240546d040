"""What the estimators share: their options, their inputs and their records."""

from collections.abc import Mapping
from typing import Any, TypeVar

import astropy.units as u
from gammapy.estimators import Estimator
from gammapy.utils import parallel, pbar
from numpy.typing import NDArray

from ..catalog.source_table import SourceTable
from ..geometry import energy
from ..geometry.grids import as_angle
from ..inputs.arguments import read_planes
from ..inputs.known import KnownSources
from ..inputs.sky_planes import SkyPlanes
from ..utils.checks import check_choice
from ..utils.parallel import DEFAULT_JOBS, Execution, check_backend, check_n_jobs
from ..utils.version import VERSION
from .result import EstimatorMaps
from .stored_planes import spectrum_record

_Maps = TypeVar("_Maps", bound=EstimatorMaps)


def check_execution(n_jobs: Any, parallel_backend: Any) -> Execution:
    """Check how work is to be run, and fill in Gammapy's settings of the moment."""
    backend = check_backend(parallel_backend)
    if n_jobs is None:
        configured = parallel.N_JOBS_DEFAULT
        n_jobs = DEFAULT_JOBS if configured == 1 else configured
    n_jobs = check_n_jobs(n_jobs, backend)
    return Execution(n_jobs, backend, bool(pbar.SHOW_PROGRESS_BAR))


class MapEstimator(Estimator):
    """The base of the estimators, with the options that all of them have.

    Options are plain attributes, as in Gammapy, so each run checks them again.
    """

    def __init__(
        self,
        *,
        background_model: str = "fit",
        background_scale: Any = None,
        energy_edges: Any = None,
        spectral_model: Any = None,
        n_jobs: int | None = None,
        parallel_backend: str | None = None,
    ) -> None:
        self.background_model = background_model
        self.background_scale = background_scale
        self._background_settings()
        self.energy_edges = energy.check_energy_edges(energy_edges)
        energy.check_spectral_model(spectral_model)
        self.spectral_model = spectral_model
        self.n_jobs = n_jobs
        self.parallel_backend = parallel_backend
        self._execution()

    def _execution(self) -> Execution:
        return check_execution(self.n_jobs, self.parallel_backend)

    def _background_settings(self) -> tuple[str, float | None]:
        """Return the checked ``background_model``, and its scale in degrees."""
        model = check_choice(
            "background_model", self.background_model, ("fit", "fixed")
        )
        if self.background_scale is None:
            return model, None
        if model == "fixed":
            raise ValueError(
                "background_scale has no effect with background_model='fixed'; drop it"
            )
        if (angle := as_angle("background_scale", self.background_scale)) is None:
            raise TypeError(
                "background_scale must be an angle, such as '2 deg', got "
                f"{self.background_scale!r}"
            )
        return model, float(angle.to_value(u.deg))

    def _planes(self, dataset: Any, **arguments: Any) -> SkyPlanes:
        """Reduce the arguments of ``run``, which take precedence over the options."""
        energy.check_spectral_model(self.spectral_model)
        options = {
            "energy_edges": energy.check_energy_edges(self.energy_edges),
            "spectral_model": self.spectral_model,
            "background_model": self._background_settings()[0],
        }
        known = KnownSources.of(arguments.pop("known_sources", None), SourceTable.read)
        options["known_sources"] = known
        return read_planes(dataset, **options | arguments)

    def _result(
        self,
        kind: type[_Maps],
        planes: SkyPlanes,
        arrays: Mapping[str, NDArray[Any]],
        settings: Mapping[str, Any],
        **meta: Any,
    ) -> _Maps:
        """Return ``arrays`` and the planes' sums as maps, with how they were made."""
        edges = energy.check_energy_edges(self.energy_edges)
        if isinstance(edges, u.Quantity):
            edges = planes.geom.axes["energy"].edges
            edges = [f"{value:.12g} {edges.unit}" for value in edges.value]
        model, scale = self._background_settings()
        shared = {
            "background_model": model,
            "background_scale": scale and f"{scale:.12g} deg",
            "energy_edges": edges,
        }
        psfs = [image.psf and image.psf.to_dict() for image in planes.images]
        meta = {
            "settings": {**settings, **shared},
            "psf": psfs if any(psfs) else None,
            "spectrum": spectrum_record(self.spectral_model),
            **meta,
            "spectral_model": _recorded_spectrum(self.spectral_model),
            "datasets": planes.datasets,
            "version": VERSION,
        }
        arrays = {
            **arrays,
            "counts": planes.summed("counts"),
            "background": planes.summed("background"),
            "known_sources": planes.summed("known"),
        }
        maps = kind(
            meta, **{name: planes.to_map(data) for name, data in arrays.items()}
        )
        maps.planes = planes
        return maps


def _recorded_spectrum(model: Any) -> dict[str, Any] | None:
    if model is None:
        return None
    parameters = {p.name: f"{p.value} {p.unit}".strip() for p in model.parameters}
    return {"type": type(model).__name__, "parameters": parameters}
