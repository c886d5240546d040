"""Gammapy's YAML files of models, read strictly.

Gammapy takes the default for a parameter whose name it does not know, and passes over
a misspelt ``spatial``. Here another letter case is accepted, and the rest refused.
"""

import difflib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import astropy.units as u
from gammapy.modeling import models as gm

from ..exceptions import IgnoredInputWarning, warn
from .yaml_files import read_list

_PARTS = {
    "spectral": gm.SPECTRAL_MODEL_REGISTRY,
    "spatial": gm.SPATIAL_MODEL_REGISTRY,
    "temporal": gm.TEMPORAL_MODEL_REGISTRY,
}
_COMPONENT_KEYS = ("name", "type", "datasets_names", "apply_irf", "filename", *_PARTS)
_UNITS = {
    unit.lower(): unit
    for unit in (
        "eV",
        "keV",
        "MeV",
        "GeV",
        "TeV",
        "PeV",
        "erg",
        "cm",
        "m",
        "s",
        "sr",
        "deg",
        "rad",
        "arcmin",
        "arcsec",
    )
}
_RESPONSES = ("exposure", "psf", "edisp")
_ESSENTIAL = ("amplitude", "lon_0", "lat_0")  # their defaults describe no real source


def read_models(path: Path) -> gm.Models:
    """Read a models file, or raise a `ValueError` that names it and the cause."""
    try:
        data = read_list(path, "components", "Models.write")
        _check_keys(data)
        if not data["components"]:
            warn(
                f"models file {path} is empty, so it has no effect", IgnoredInputWarning
            )
        for component in data["components"]:
            _tidy_component(component)
        return gm.Models.from_dict({"components": data["components"]}, path=path.parent)
    except KeyError as error:
        raise ValueError(f"models file {path}: an entry {error} is missing") from error
    except (
        ArithmeticError,
        AttributeError,
        IndexError,
        OSError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(f"models file {path}: {error}") from error


def _check_keys(data: dict[Any, Any]) -> None:
    """Refuse a part of a model that has lost its indentation."""
    if stray := sorted(set(data) & {*_PARTS, "parameters"}):
        raise ValueError(f"{stray[0]!r} belongs to no component; indent it")


def _spelt(what: str, word: Any, choices: Iterable[str]) -> str:
    """Return the one of ``choices`` that ``word`` is, in any letter case."""
    by_case = {choice.lower(): choice for choice in choices}
    lower = str(word).strip().lower()
    if lower not in by_case:
        near = difflib.get_close_matches(lower, by_case, n=8, cutoff=0.2)
        hint = ", ".join(by_case[choice] for choice in near or by_case)
        raise ValueError(f"{word!r} is no {what}; did you mean one of {hint}?")
    return by_case[lower]


def _model_class(entry: dict[str, Any], registry: Any) -> Any:
    tags = [[cls.tag] if isinstance(cls.tag, str) else cls.tag for cls in registry]
    entry["type"] = _spelt("model type", entry["type"], (t for ts in tags for t in ts))
    return registry.get_cls(entry["type"])


def _tidy_component(component: Any) -> None:
    if not isinstance(component, dict):
        raise ValueError(f"{component!r} in 'components' is no model")
    cls = _model_class(component, gm.MODEL_REGISTRY)
    if cls is gm.SkyModel:
        for key in component:
            _spelt("entry of a SkyModel", key, _COMPONENT_KEYS)
    elif cls is gm.FoVBackgroundModel:
        _tidy_background(component)
    if not isinstance(component.get("apply_irf") or {}, dict):
        raise ValueError("'apply_irf' must have the entries exposure, psf and edisp")
    for key, value in (component.get("apply_irf") or {}).items():
        _check_switch(_spelt("entry of apply_irf", key, _RESPONSES), value)
    for key, registry in _PARTS.items():
        if component.get(key) is not None:
            _tidy_part(component[key], registry)


def _tidy_background(component: dict[str, Any]) -> None:
    """Keep the parameters of an older file, which Gammapy would pass over."""
    for key in component:
        _spelt("entry of a FoVBackgroundModel", key, (*_COMPONENT_KEYS, "parameters"))
    if "parameters" in component and component.get("spectral") is None:
        parameters = component.pop("parameters")
        component["spectral"] = {"type": "pl-norm", "parameters": parameters}


def _check_switch(name: str, value: Any) -> None:
    if not isinstance(value, int):
        raise ValueError(f"{name!r} must be true or false, unquoted, but is {value!r}")


def _tidy_part(part: dict[str, Any], registry: Any) -> None:
    cls = _model_class(part, registry)
    if "frame" in part:
        part["frame"] = str(part["frame"]).strip().lower()
    for key in ("model1", "model2"):
        if key in part:
            _tidy_part(part[key], registry)
    for key in part:
        if key != "frame" and difflib.get_close_matches(key, ["frame"], cutoff=0.75):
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
        parameter["name"] = name
        _tidy_parameter(parameter, cls.default_parameters[name].unit)
    for name in _ESSENTIAL:
        if name in names and name not in given and not template:
            raise ValueError(f"{cls.__name__} lacks the parameter {name!r}")


def _tidy_parameter(parameter: dict[str, Any], default: u.UnitBase) -> None:
    name = parameter["name"]
    if parameter.get("value") is None:
        raise ValueError(f"the parameter {name!r} has no value")
    for key in ("value", "error", "min", "max"):
        if isinstance(parameter.get(key), str):
            try:
                parameter[key] = float(parameter[key])
            except ValueError:
                raise ValueError(
                    f"the {key} {parameter[key]!r} of {name!r} is no number; write "
                    "decimals with a point, and the unit under 'unit'"
                ) from None
    if "unit" not in parameter and default != u.one:
        raise ValueError(f"the parameter {name!r} has no unit, such as {default}")
    parameter["unit"] = re.sub(
        "[A-Za-z]+",
        lambda word: _UNITS.get(word[0].lower(), word[0]),
        str(parameter.get("unit") or ""),
    )
