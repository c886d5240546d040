"""Sphinx settings."""

import os
import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "gammapy-minkowski"
author = "The gammapy-minkowski developers"
copyright = "2026, the gammapy-minkowski developers"
release = installed_version(project)

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.intersphinx",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "offline_inventories",  # sets intersphinx_mapping
]
exclude_patterns = ["_build", "jupyter_execute"]
default_role = "py:obj"
smartquotes_action = "qe"  # no dashes, which would spoil --options

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types
napoleon_google_docstring = False
napoleon_use_rtype = False
napoleon_use_ivar = True

myst_enable_extensions = ["colon_fence", "deflist"]
myst_heading_anchors = 3

# Without the data, the tutorials appear without their output.
nb_execution_mode = "force" if os.environ.get("GAMMAPY_DATA") else "off"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 900
nb_merge_streams = True
os.environ.pop("MPLBACKEND", None)  # any other backend would hide the tutorials' plots

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["notebooks.css"]
