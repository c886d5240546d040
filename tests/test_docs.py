"""The manual's examples run, and its lists agree with the package."""

import re
from pathlib import Path

import pytest
import yaml

import gammapy_minkowski
from gammapy_minkowski.cli import main

ROOT = Path(__file__).parents[1]


def text(name):
    return (ROOT / name).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "pages",
    [
        ["README.md"],
        ["docs/getting_started.md", "docs/checks.md"],
        ["docs/simulation.md"],
    ],
    ids=lambda pages: pages[-1],
)
def test_the_examples_run_and_find_their_source(pages, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for page in pages:
        for block in re.findall(r"^```python\n(.*?)^```", text(page), re.M | re.S):
            exec(compile(block, page, "exec"), namespace)
    if "found" in namespace:  # of 50 fields, with a source near the limit
        assert 25 < namespace["found"] < 50
    else:
        assert len(namespace["maps"].find_sources()) >= 1


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(
        r"^\.\. auto(?:class|function):: (\w+)", text("docs/api.md"), re.M
    )
    assert sorted(listed) == sorted(gammapy_minkowski.__all__)


def test_the_command_line_page_has_every_subcommand():
    listed = re.findall(r":prog: gammapy-minkowski (\S+)", text("docs/command_line.md"))
    assert sorted(listed) == sorted(main.commands)


def test_the_version_is_the_same_everywhere():
    version = gammapy_minkowski.__version__
    assert yaml.safe_load(text("CITATION.cff"))["version"] == version
    assert f"\n## {version}\n" in text("CHANGELOG.md")
