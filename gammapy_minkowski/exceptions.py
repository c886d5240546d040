"""Errors and warnings."""

import inspect
import warnings

from astropy.utils.exceptions import AstropyUserWarning

__all__ = [
    "BackgroundModelWarning",
    "FileFormatError",
    "IgnoredInputWarning",
    "ImplausibleInputWarning",
    "KnownSourcesWarning",
    "LostEventsWarning",
    "MissingMacrostateWarning",
]


class FileFormatError(ValueError):
    """A stored file is damaged, of another kind, or of a newer format."""


class BackgroundModelWarning(AstropyUserWarning):
    """Significant deficits show that the background model is off."""


class IgnoredInputWarning(AstropyUserWarning):
    """Part of an input has no effect, such as a point in a list of regions."""


class ImplausibleInputWarning(AstropyUserWarning):
    """The inputs do not fit each other, as with a background in the wrong unit."""


class KnownSourcesWarning(AstropyUserWarning):
    """The counts under the known sources fall clearly short of their prediction."""


class LostEventsWarning(AstropyUserWarning):
    """Pixels with counts but no background were masked."""


class MissingMacrostateWarning(AstropyUserWarning):
    """A shape was seen that a sampled table lacks; it counted as unique."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the line from which the package was called."""
    frame, level = inspect.currentframe(), 1
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in (__package__, "contextlib", "functools"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
