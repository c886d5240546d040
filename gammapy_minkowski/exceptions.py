"""Errors and warnings."""

from astropy.utils.exceptions import AstropyUserWarning

__all__ = [
    "FileFormatError",
    "LostEventsWarning",
    "MissingMacrostateWarning",
    "NoisyBackgroundWarning",
]


class FileFormatError(ValueError):
    """A stored file is damaged, of another kind, or of a newer format."""


class LostEventsWarning(AstropyUserWarning):
    """Pixels with counts but no background were masked."""


class MissingMacrostateWarning(AstropyUserWarning):
    """A shape was seen that a sampled table lacks; it counted as unique."""


class NoisyBackgroundWarning(AstropyUserWarning):
    """An On/Off dataset has so few Off counts that their noise may pass for sources."""
