"""Energy bins: which input bins make up an image, and how a spectrum weights them."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.maps import Map, MapAxis, WcsGeom
from gammapy.modeling.models import SpectralModel
from numpy.typing import NDArray

from .alignment import same_bins

_SLACK = 1.1  # an edge may lie outside the axis by this factor, as rounded ones do
_RTOL = 1e-4


def check_energy_edges(edges: Any) -> Any:
    """Return `None`, ``"all"`` or increasing energies as a quantity."""
    if edges is None or (isinstance(edges, str) and edges == "all"):
        return edges
    message = (
        "energy_edges must be None, 'all', or two or more increasing energies with a "
        f"unit, such as [1, 3, 10] * u.TeV; got {edges!r}"
    )
    try:
        energies = u.Quantity([u.Quantity(edge) for edge in edges])
        values = energies.to_value("TeV")
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if values.ndim != 1 or len(values) < 2 or not (np.diff(values) > 0).all():
        raise ValueError(message)
    return energies


def check_spectral_model(model: Any) -> None:
    """Refuse what is neither `None` nor a spectral model."""
    if model is not None and not isinstance(model, SpectralModel):
        raise TypeError(
            "spectral_model must be a Gammapy SpectralModel, such as "
            f"PowerLawSpectralModel(index=2.5), got {type(model).__name__}"
        )
    if model is not None and model.is_norm_spectral_model:
        raise ValueError(
            f"spectral_model is a {type(model).__name__}, which is only a norm; give a "
            "spectrum, such as PowerLawSpectralModel(index=2.5), or multiply it by one"
        )


def energy_axis(geom: WcsGeom) -> MapAxis | None:
    """Return the axis of reconstructed energy, if there is one."""
    return geom.axes["energy"] if "energy" in geom.axes.names else None


def spectral_axis(value: Any) -> MapAxis | None:
    """Return a map's axis of true or reconstructed energy, if it has one."""
    if not isinstance(value, Map):
        return None
    axes = value.geom.axes
    return next((axes[n] for n in ("energy_true", "energy") if n in axes.names), None)


def result_axis(axes: Sequence[MapAxis | None], edges: Any) -> MapAxis | None:
    """Return the result's energy axis, for inputs with the energy axes ``axes``."""
    present = [axis for axis in axes if axis is not None]
    if not present:
        if edges is not None:
            raise ValueError(
                "energy_edges has no effect, since the counts have no axis named "
                "'energy'; drop it"
            )
        return None
    if len(present) < len(axes):
        raise ValueError("some datasets have an energy axis and some have none")
    axis = _union(present)
    if isinstance(edges, str):
        if any((np.diff(_snap(axis, own.edges)) > 1).any() for own in present):
            raise ValueError(
                "energy_edges='all' is ambiguous, since the datasets have different "
                "energy bins; give the edges"
            )
        return axis
    indices = np.array([0, axis.nbin]) if edges is None else _snap_inside(axis, edges)
    if len(indices) == axis.nbin + 1:
        return axis
    return MapAxis.from_edges(axis.edges[indices], name="energy", interp=axis.interp)


def _union(axes: Sequence[MapAxis]) -> MapAxis:
    first = axes[0]
    if all(same_bins(axis, first) for axis in axes):
        return first
    edges = np.unique(np.hstack([axis.edges.to_value(first.unit) for axis in axes]))
    edges = edges[np.append(True, np.diff(edges) > _RTOL * edges[1:])]
    return MapAxis.from_edges(edges * first.unit, name="energy", interp=first.interp)


def shared_axis(axes: Sequence[MapAxis], result: MapAxis) -> MapAxis:
    """Return ``result``, divided at each edge that splits no bin of ``axes``."""
    union = _union(axes)
    if all(same_bins(axis, union) for axis in axes):
        shared = np.ones(union.nbin + 1, dtype=bool)
    else:
        inside = [_snap(union, own.edges) for own in axes]
        index = np.arange(union.nbin + 1)
        shared = np.logical_and.reduce(
            [
                np.isin(index, own) | (index < own[0]) | (index > own[-1])
                for own in inside
            ]
        )
    coarse = _snap(union, result.edges)
    shared[: coarse[0]] = shared[coarse[-1] :] = False
    shared[coarse] = True
    if shared.all():
        return union
    return MapAxis.from_edges(union.edges[shared], name="energy", interp=union.interp)


def _snap(axis: MapAxis, edges: u.Quantity) -> NDArray[np.intp]:
    """Return the index of the axis' nearest edge for each of ``edges``."""
    position = np.clip(axis.coord_to_pix(edges) + 0.5, 0, axis.nbin)
    return np.asarray(np.round(position), dtype=np.intp)


def _snap_inside(axis: MapAxis, edges: u.Quantity) -> NDArray[np.intp]:
    own = np.array2string(axis.edges.value, precision=4, separator=", ")
    hint = f"choose among its edges, {own} {axis.unit}"
    if edges[0] * _SLACK < axis.edges[0] or edges[-1] > axis.edges[-1] * _SLACK:
        raise ValueError(f"energy_edges {edges} reach outside the energy axis; {hint}")
    indices = np.unique(_snap(axis, edges))
    if len(indices) < 2:
        raise ValueError(
            f"energy_edges {edges} hold no whole bin of the energy axis; {hint}"
        )
    return indices


def result_bins(axis: MapAxis, result: MapAxis) -> NDArray[np.intp]:
    """Return the result's bin for each bin of ``axis``, and -1 for one left out."""
    if axis is result:
        return np.arange(axis.nbin)
    bins = np.searchsorted(_snap(axis, result.edges), np.arange(axis.nbin), "right") - 1
    return np.where(bins < result.nbin, bins, -1)
