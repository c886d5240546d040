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
}
_SYMBOLS = "cm m sr rad erg eV keV MeV GeV TeV PeV arcsec arcmin"


def spelt_unit(text: str) -> str:
    """Return a unit in Astropy's spelling and letter case."""
    for word, pattern in (_WORDS | {unit: unit for unit in _SYMBOLS.split()}).items():
        text = re.sub(rf"(?<![a-z])({pattern})(?![a-z])", word, text, flags=re.I)
    return text


def read_unit(text: Any, default: str = "") -> u.UnitBase:
    """Read a unit in the spellings of other tools; an unknown one is ``default``."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of several slashes
            return alignment.plain_unit(u.Unit(spelt_unit(str(text or default))))
    except ValueError:
        return u.Unit(default)
