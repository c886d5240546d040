"""The import of healpy and of Ray, which only some work needs."""

from importlib import import_module
from typing import Any


def import_extra(module: str, who_needs: str, extra: str) -> Any:
    """Return an optional module, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{who_needs} {module}: run pip install {module}, or install "
            f"gammapy-minkowski with its extra [{extra}]"
        ) from error


def import_healpy() -> Any:
    """Return healpy, or say how to get it."""
    return import_extra("healpy", "HEALPix maps need", "healpix")
