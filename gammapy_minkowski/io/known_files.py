"""The files that ``known_sources`` may name, told apart by their content."""

import re
import warnings
from contextlib import suppress
from pathlib import Path

from astropy.table import Table
from gammapy.catalog import CATALOG_REGISTRY, SourceCatalog
from gammapy.maps import Map
from gammapy.modeling.models import Models

from .healpix_files import is_healpix
from .images import is_sky_image
from .map_files import chosen_hdu, is_fits, open_fits, read_map
from .model_files import read_models
from .table_files import read_table
from .text_files import read_text

# A column that tells each catalogue from those after it.
_MARKS = {
    "PL_Flux_Density": "4fgl",
    "Variability_BayesBlocks": "3fhl",
    "Flux100_300": "3fgl",
    "Flux50": "2fhl",
    "Flux_Spec_PL_Diff_Pivot": "hgps",
    "spec1_dnde": "2hwc",
    "spec0_dnde": "3hwc",
    "N0_b": "1LHAASO",
    "morph_sigma": "gamma-cat",
}


def read_catalog(path: Path) -> SourceCatalog | Table:
    """Return a published catalogue in Gammapy's class, and any other as a table."""
    table = read_table(path)
    if tag := next((_MARKS[mark] for mark in _MARKS if mark in table.colnames), None):
        # An excerpt lacks the further tables, and is a plain list.
        with warnings.catch_warnings(action="ignore"), suppress(KeyError, ValueError):
            return CATALOG_REGISTRY.get_cls(tag)(path)
    return table


def read_known(path: Path) -> Map | Models | SourceCatalog | Table:
    """Return predicted counts, sky models, a published catalogue or another table.

    The table of a DS9 file is empty: `SourceTable.read` knows what its comments hold.
    """
    if is_fits(path):
        with open_fits(path) as hdus:
            chosen = hdus if (hdu := chosen_hdu(hdus, path)) is None else [hdu]
            is_map = any(is_sky_image(hdu) or is_healpix(hdu) for hdu in chosen)
            is_table = not is_map and any(not hdu.is_image for hdu in chosen)
        return read_catalog(path) if is_table else read_map(path)
    if path.suffix.lower() in (".reg", ".ds9"):
        return Table()
    text = read_text(path)
    if re.search(r"<source_library\b", text):
        raise ValueError(
            f"{path} is an XML model of Fermi's tools or ctools, which Gammapy cannot "
            "read; pass its predicted counts (from gtmodel or ctmodel), the catalogue "
            "that it came from, or the same sources as Gammapy models in YAML"
        )
    is_table = path.suffix.lower() in (".ecsv", ".csv", ".tsv", ".vot")
    is_table |= "components" not in text.lower() and bool(re.search(r"(?i)\bdec", text))
    return read_catalog(path) if is_table else read_models(path)
