"""The package has no circle of imports."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import gammapy_minkowski

ROOT = Path(gammapy_minkowski.__file__).parent
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path
    for path in ROOT.rglob("*.py")
}


def imports_of(name):
    """Return our modules that one imports anywhere: in functions and for types too."""
    path, found = FILES[name], set()
    package = name if path.stem == "__init__" else name.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            parts = (f"{source}.{alias.name}" for alias in node.names)
            found |= {part if part in FILES else source for part in parts}
    return found & FILES.keys()


def test_there_is_no_circle_of_imports():
    graph = {name: imports_of(name) for name in FILES}
    assert "gammapy_minkowski.dos.sampling.run" in graph["gammapy_minkowski.dos.table"]
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert len(order) == len(FILES)
