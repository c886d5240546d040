"""The units in FITS headers, as other tools spell them."""

import re
import warnings
from typing import Any

import astropy.units as u

from ..geometry import alignment

_WORDS = {
    "ct": r"counts?|cts?|cnts?|events?",
    "ph": r"photons?|ph",
    "pix": r"pixels?|pix|bins?",
    "s": r"seconds?|secs?|s",
    "deg": r"degrees?|deg",
} | {
    unit: unit for unit in ("cm", "sr", "keV", "MeV", "GeV", "TeV", "arcsec", "arcmin")
}


def read_unit(text: Any, default: str = "") -> u.UnitBase:
    """Read a unit in the spellings of other tools; an unknown one is ``default``."""
    text = str(text or default)
    for word, pattern in _WORDS.items():
        text = re.sub(rf"(?<![a-z])({pattern})(?![a-z])", word, text, flags=re.I)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", u.UnitsWarning)  # of several slashes
            return alignment.plain_unit(u.Unit(text))
    except ValueError:
        return u.Unit(default)
