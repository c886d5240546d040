"""Make the pictures of the introductory pages, by running those pages' own code.

The picture of RX J1713.7-3946 needs GAMMAPY_DATA.
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from gammapy_minkowski.cli import main

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGES = ("getting_started", "checks", "method", "simulation", "notebooks/rxj1713")
PICTURES = (
    "overview",
    "window",
    "null_check",
    "window_shapes",
    "shapes",
    "demo",
    "demo-search",
    "rxj1713",
)
CODE = re.compile(r"^```(?:python|\{code-cell\} ipython3)\n(.*?)^```", re.M | re.S)

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        namespace = {}
        for page in PAGES:
            for block in CODE.findall((DOCS / f"{page}.md").read_text("utf-8")):
                exec(block, namespace)
        main(["demo", "--output", "."], standalone_mode=False)
        for name in PICTURES:
            shutil.copy(f"{name}.png", DOCS / "images")
