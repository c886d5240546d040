"""The import of healpy, which only HEALPix maps need."""

from typing import Any


def import_healpy() -> Any:
    """Return the module, or say how to get it."""
    try:
        import healpy
    except ImportError as error:
        raise ImportError(
            "HEALPix maps need healpy: run pip install healpy, or install "
            "gammapy-minkowski with its extra [healpix]"
        ) from error
    return healpy
