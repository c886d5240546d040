"""The manual's examples run, and its lists agree with the package."""

import re
import runpy
import zlib
from pathlib import Path

import pytest
import yaml
from simulated_runs import real

import gammapy_minkowski
from gammapy_minkowski.cli import main

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [
    path.relative_to(ROOT).as_posix()
    for pattern in ("*.md", "docs/*.md", "docs/tutorials/*.md")
    for path in sorted(ROOT.glob(pattern))
]
# A fenced block, with the comment above it that says why it is not run, if it has one.
BLOCK = re.compile(
    r"^(?:<!-- not run:(?P<reason>[^\n]*)-->\n+)?"
    r"(?P<indent> *)```(?P<language>[^\n]*)\n(?P<code>.*?)^ *```$",
    re.M | re.S,
)
# The docs build runs the tutorials' cells, and fills in the reference.
LANGUAGES = {"python", "sh", "text", "{code-cell} ipython3", "{eval-rst}", "{toctree}"}


def text(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(page):
    return list(BLOCK.finditer(text(page)))


def examples(page):
    return [
        b for b in blocks(page) if b["language"] == "python" and b["reason"] is None
    ]


def run_examples(page):
    """Run a page from its top, with the page's own line numbers in a traceback."""
    namespace = {}
    for block in examples(page):
        above = "\n" * block.string.count("\n", 0, block.start("code"))
        exec(compile(above + block["code"], str(ROOT / page), "exec"), namespace)
    return namespace


def finds_one_shell(page):
    assert page["sources"]["shape"].tolist() == ["shell"]
    assert page["sources"]["significance"][0] > 5


# What the text of these pages says about their output.
CLAIMS = {"README.md": finds_one_shell, "docs/getting_started.md": finds_one_shell}


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_the_examples_run(page, tmp_path, monkeypatch):
    if "healpix" in page:
        pytest.importorskip("healpy")
    if any("$GAMMAPY_DATA" in block["code"] for block in examples(page)):
        real("")
    monkeypatch.chdir(tmp_path)
    namespace = run_examples(page)
    if page in CLAIMS:
        CLAIMS[page](namespace)


def test_at_most_three_examples_are_not_run_and_each_says_why():
    reasons = [b["reason"] for page in PAGES for b in blocks(page) if b["reason"]]
    assert len(reasons) <= 3
    assert all(len(reason.split()) >= 3 for reason in reasons)


@pytest.mark.parametrize("page", PAGES)
def test_no_example_escapes_under_another_language(page):
    for block in blocks(page):
        language = block["language"]
        assert language in LANGUAGES or language.startswith("{include}")
        assert block["reason"] != ""
        assert page.startswith("docs/tutorials") or "code-cell" not in language


def test_every_picture_is_shown_and_exists():
    shown = {
        ((ROOT / page).parent / target).resolve()
        for page in PAGES
        for target in re.findall(r"!\[[^]]*\]\(([^)]+)\)", text(page))
    }
    assert shown == {path.resolve() for path in (DOCS / "images").iterdir()}


def test_the_readme_links_to_files_that_exist():
    targets = re.findall(r"\]\((?!https://)([^)#]+)", text("README.md"))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_the_scripts_are_those_that_the_manual_names_or_that_serve_them():
    manual = "".join(map(text, PAGES))
    folders = "|".join(p.parent.name for p in (ROOT / "benchmarks").glob("*/*.py"))
    cited = rf"(?:benchmarks[./]|`)((?:{folders})[./](?!py\b|md\b)\w+\b)(?!/)"
    named = set(re.findall(cited, manual))
    named = {name.replace(".", "/") for name in named}
    scripts = {
        f"{path.parent.name}/{path.stem}": path.read_text(encoding="utf-8")
        for path in (ROOT / "benchmarks").glob("*/*.py")
    }
    assert named <= scripts.keys()
    code = "".join(scripts.values())
    used = {n for n in scripts if f".{n.split('/')[1]} import" in code}
    assert scripts.keys() - named - used == set()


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


def test_other_manuals_are_linked_from_local_files_unless_asked(tmp_path, monkeypatch):
    mapping = runpy.run_path(str(DOCS / "offline_inventories.py"))["mapping"]
    monkeypatch.delenv("MINKOWSKI_DOCS_ONLINE", raising=False)
    (path,) = mapping(tmp_path)["gammapy"][1]
    *_, packed = Path(path).read_bytes().split(b"\n", 4)
    line = b"gammapy.maps.Map py:class 1 api/gammapy.maps.Map.html#$ -"
    assert line in zlib.decompress(packed).splitlines()

    monkeypatch.setenv("MINKOWSKI_DOCS_ONLINE", "1")
    assert mapping(tmp_path)["gammapy"][1] == (None, path)
