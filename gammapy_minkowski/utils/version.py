"""The package's version, for modules that the top of the package imports."""

import importlib.metadata

VERSION = importlib.metadata.version("gammapy-minkowski")
