"""Link to the manuals of Astropy, Gammapy and regions without a network.

Each of these manuals has the page ``api/MODULE.NAME.html`` for every public class and
function. So this extension writes their inventories from the installed packages. With
MINKOWSKI_DOCS_ONLINE=1, intersphinx first tries the published inventories.
"""

import importlib
import inspect
import os
import zlib
from importlib.metadata import version
from pathlib import Path

MANUALS = {
    "astropy": "https://docs.astropy.org/en/stable/",
    "gammapy": f"https://docs.gammapy.org/{version('gammapy')}/",
    "regions": "https://astropy-regions.readthedocs.io/en/stable/",
}
MODULES = (
    "astropy.coordinates",
    "astropy.table",
    "astropy.units",
    "gammapy.datasets",
    "gammapy.estimators",
    "gammapy.irf",
    "gammapy.maps",
    "gammapy.modeling",
    "gammapy.modeling.models",
    "regions",
)


def entries(module):
    """Yield an inventory line for each public class and function of a module."""
    for name, value in vars(importlib.import_module(module)).items():
        if name.startswith("_") or not inspect.isclass(value) | inspect.isfunction(
            value
        ):
            continue
        if value.__module__.startswith(module):
            kind = "class" if inspect.isclass(value) else "function"
            yield f"{module}.{name} py:{kind} 1 api/{module}.{name}.html#$ -\n"


def inventory(package):
    """Return the bytes of a package's inventory, in Sphinx's format 2."""
    header = (
        f"# Sphinx inventory version 2\n# Project: {package}\n"
        f"# Version: {version(package)}\n"
        "# The remainder of this file is compressed using zlib.\n"
    )
    own = [module for module in MODULES if module.split(".")[0] == package]
    lines = "".join(line for module in own for line in entries(module))
    return header.encode() + zlib.compress(lines.encode())


def mapping(folder):
    """Write the inventories into a folder, and return ``intersphinx_mapping``."""
    published = (None,) if os.environ.get("MINKOWSKI_DOCS_ONLINE") == "1" else ()
    folder.mkdir(parents=True, exist_ok=True)
    result = {}
    for package, address in MANUALS.items():
        path = folder / f"{package}.inv"
        path.write_bytes(inventory(package))
        result[package] = (address, (*published, str(path)))
    return result


def setup(app):
    def configure(app, config):
        config.intersphinx_mapping = mapping(Path(app.doctreedir) / "inventories")

    app.connect("config-inited", configure)  # before intersphinx checks the mapping
    return {"parallel_read_safe": True}
