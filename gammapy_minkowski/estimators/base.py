"""What the estimators share: their options, their inputs and their records."""

from collections.abc import Mapping
from typing import Any, TypeVar

import astropy.units as u
from gammapy.estimators import Estimator
from gammapy.utils import parallel, pbar
from numpy.typing import NDArray

from ..geometry import energy
from ..inputs.arguments import make_field
from ..inputs.field import Field
from ..utils.parallel import DEFAULT_JOBS, Execution, check_backend, check_n_jobs
from ..utils.version import VERSION
from .result import EstimatorMaps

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
        energy_edges: Any = None,
        spectral_model: Any = None,
        n_jobs: int | None = None,
        parallel_backend: str | None = None,
    ) -> None:
        self.energy_edges = energy.check_energy_edges(energy_edges)
        energy.check_spectral_model(spectral_model)
        self.spectral_model = spectral_model
        self.n_jobs = n_jobs
        self.parallel_backend = parallel_backend
        self._execution()

    def _execution(self) -> Execution:
        return check_execution(self.n_jobs, self.parallel_backend)

    def _field(self, dataset: Any, **arguments: Any) -> Field:
        """Reduce the arguments of ``run``, which take precedence over the options."""
        energy.check_spectral_model(self.spectral_model)
        options = {
            "energy_edges": energy.check_energy_edges(self.energy_edges),
            "spectral_model": self.spectral_model,
        }
        return make_field(dataset, **options | arguments)

    def _result(
        self,
        kind: type[_Maps],
        field: Field,
        arrays: Mapping[str, NDArray[Any]],
        settings: Mapping[str, Any],
        **meta: Any,
    ) -> _Maps:
        """Return ``arrays`` and the field's own as maps, with how they were made."""
        edges = energy.check_energy_edges(self.energy_edges)
        if isinstance(edges, u.Quantity):
            edges = field.geom.axes["energy"].edges
            edges = [f"{value:.12g} {edges.unit}" for value in edges.value]
        meta = {
            "settings": {**settings, "energy_edges": edges},
            **meta,
            "spectral_model": _recorded_spectrum(self.spectral_model),
            "datasets": field.datasets,
            "version": VERSION,
        }
        arrays = {
            **arrays,
            "counts": field.counts,
            "background": field.background,
            "known_sources": field.known,
        }
        maps = kind(meta, **{name: field.to_map(data) for name, data in arrays.items()})
        if field.reference is not None:
            maps.attachments["reference"] = field.reference
        return maps


def _recorded_spectrum(model: Any) -> dict[str, Any] | None:
    if model is None:
        return None
    parameters = {p.name: f"{p.value} {p.unit}".strip() for p in model.parameters}
    return {"type": type(model).__name__, "parameters": parameters}
