"""The files that ``known_sources`` may name, told apart by their content."""

import re
from pathlib import Path

from astropy.table import Table
from gammapy.catalog import SourceCatalog
from gammapy.maps import Map
from gammapy.modeling.models import Models

from .catalogs import read_catalog
from .healpix_files import is_healpix
from .images import is_sky_image
from .map_files import chosen_hdu, is_fits, open_fits, read_map
from .model_files import read_models
from .text_files import read_text

_TABLES = (".ecsv", ".csv", ".tsv", ".vot")


def read_known(path: Path) -> Map | Models | SourceCatalog | Table:
    """Return predicted counts, sky models, a published catalogue or another table."""
    if is_fits(path):
        with open_fits(path) as hdus:
            chosen = hdus if (hdu := chosen_hdu(hdus, path)) is None else [hdu]
            is_map = any(is_sky_image(hdu) or is_healpix(hdu) for hdu in chosen)
            is_table = not is_map and any(not hdu.is_image for hdu in chosen)
        return read_catalog(path) if is_table else read_map(path)
    text = read_text(path)
    if re.search(r"^\s*<source_library", text, re.MULTILINE):
        raise ValueError(
            f"{path} is an XML model of Fermi's tools or ctools, which Gammapy cannot "
            "read; pass its predicted counts (from gtmodel or ctmodel), the catalogue "
            "that it came from, or the same sources as Gammapy models in YAML"
        )
    is_table = path.suffix.lower() in _TABLES or text.startswith("# %ECSV")
    return read_catalog(path) if is_table else read_models(path)
