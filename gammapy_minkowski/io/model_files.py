"""Gammapy's YAML files of models, read strictly.

Gammapy takes the default for a parameter whose name it does not know, and passes over
a misspelt ``spatial``. Here another letter case is accepted, and the rest refused.
"""

import difflib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.modeling import models as gm

from ..exceptions import IgnoredInputWarning, warn
from .units import spelt_unit
from .yaml_files import read_list

_PARTS = {
    "spectral": gm.SPECTRAL_MODEL_REGISTRY,
    "spatial": gm.SPATIAL_MODEL_REGISTRY,
    "temporal": gm.TEMPORAL_MODEL_REGISTRY,
}
_COMPONENT_KEYS = ("name", "type", "datasets_names", "apply_irf", "filename", *_PARTS)
_ESSENTIAL = ("amplitude", "lon_0", "lat_0")  # their defaults describe no real source


def read_models(path: Path) -> gm.Models:
    """Read a models file, or raise a `ValueError` that names it and the cause."""
    try:
        data = read_list(path, "components", "Models.write")
        if stray := sorted(set(data) & {*_PARTS, "parameters"}):
            raise ValueError(f"{stray[0]!r} belongs to no component; indent it")
        for component in data["components"]:
            _tidy_component(component)
        models = gm.Models.from_dict({"components": data["components"]}, path.parent)
    except (AttributeError, LookupError, OSError, TypeError, ValueError) as error:
        cause = f"an entry {error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"models file {path}: {cause}") from error
    if not models:
        warn(f"models file {path} is empty, so it has no effect", IgnoredInputWarning)
    return models


def _spelt(what: str, word: Any, choices: Iterable[str]) -> str:
    """Return the one of ``choices`` that ``word`` is, in any letter case."""
    by_case = {choice.lower(): choice for choice in choices}
    lower = str(word).strip().lower()
    if lower not in by_case:
        near = difflib.get_close_matches(lower, by_case, n=8, cutoff=0.2)
        hint = ", ".join(by_case[choice] for choice in near or by_case)
        raise ValueError(f"{word!r} is no {what}; did you mean one of {hint}?")
    return by_case[lower]


def _model_class(entry: Any, registry: Any) -> Any:
    if not isinstance(entry, dict):
        raise ValueError(f"{entry!r:.60} is no model")
    tags = np.hstack([cls.tag for cls in registry]).tolist()
    entry["type"] = _spelt("model type", entry["type"], tags)
    return registry.get_cls(entry["type"])


def _tidy_component(component: Any) -> None:
    cls = _model_class(component, gm.MODEL_REGISTRY)
    if cls is gm.FoVBackgroundModel and "parameters" in component:  # an older file
        older = {"type": "pl-norm", "parameters": component.pop("parameters")}
        component["spectral"] = component.get("spectral") or older
    for key in component if cls in (gm.SkyModel, gm.FoVBackgroundModel) else ():
        _spelt(f"entry of a {cls.__name__}", key, _COMPONENT_KEYS)
    for key, value in dict(component.get("apply_irf") or {}).items():
        _check_switch(_spelt("response", key, ("exposure", "psf", "edisp")), value)
    for key, registry in _PARTS.items():
        if component.get(key) is not None:
            _tidy_part(component[key], registry)


def _check_switch(name: str, value: Any) -> None:
    if not isinstance(value, int):
        raise ValueError(f"{name!r} must be true or false, unquoted, but is {value!r}")


def _tidy_part(part: dict[str, Any], registry: Any) -> None:
    cls = _model_class(part, registry)
    for key, value in part.items():
        if key == "frame":
            part[key] = str(value).strip().lower()
        elif key in ("model1", "model2"):
            _tidy_part(value, registry)
        elif difflib.get_close_matches(key, ["frame"], cutoff=0.75):
            raise ValueError(f"{key!r} is no entry of {cls.__name__}; write 'frame'")
    _check_switch("normalize", part.get("normalize", True))
    names, template = cls.default_parameters.names, "Template" in cls.__name__
    if not names or "Piecewise" in cls.__name__:
        return
    given = []
    for parameter in (part.get("parameters") or []) if template else part["parameters"]:
        name = _spelt(f"parameter of {cls.__name__}", parameter["name"], names)
        if name in given:
            raise ValueError(f"{cls.__name__} has the parameter {name!r} twice")
        given.append(name)
        _tidy_parameter(parameter, name, cls.default_parameters[name].unit)
    for name in _ESSENTIAL:
        if name in names and name not in given and not template:
            raise ValueError(f"{cls.__name__} lacks the parameter {name!r}")


def _tidy_parameter(parameter: dict[str, Any], name: str, default: u.UnitBase) -> None:
    limits = filter(parameter.get, ("error", "min", "max"))
    for key in ("value", *limits):
        try:
            parameter[key] = float(parameter[key])
        except (TypeError, ValueError):
            raise ValueError(
                f"the {key} {parameter[key]!r} of {name!r} is no number; write "
                "decimals with a point, and the unit under 'unit'"
            ) from None
    if "unit" not in parameter and default != u.one:
        raise ValueError(f"the parameter {name!r} has no unit, such as {default}")
    parameter.update(name=name, unit=spelt_unit(str(parameter.get("unit") or "")))
