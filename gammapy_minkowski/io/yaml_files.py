"""YAML as people type it: keys in any case, but none repeated."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from ..utils.files import expand_path
from .text_files import plain_text, read_text

_FILE_KEYS = ("filename", "covariance")


class _Loader(yaml.SafeLoader):
    """PyYAML would drop the first of two equal keys, and read the name 023 as 19."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, value in node.value:
            key.value = name = str(key.value).lower()
            if name in seen:
                raise ValueError(f"line {key.start_mark.line + 1} repeats {name!r}")
            seen.add(name)
            if name in ("name", "datasets_names", "filename", "link"):
                for item in value.value if value.id == "sequence" else [value]:
                    item.tag = re.sub("(int|float|bool|timestamp)$", "str", item.tag)
        return super().construct_mapping(node, deep)


def read_list(path: Path, key: str, writer: str) -> dict[str, Any]:
    """Read a file whose entry ``key`` is a list, as the method ``writer`` makes it.

    The error for any other file names the cause, but not the file.
    """
    text = re.sub(r"(?m)[ \t]+$", "", plain_text(read_text(path)))
    try:
        data, *others = [data for data in yaml.load_all(text, _Loader) if data] or [{}]
    except (yaml.YAMLError, RecursionError) as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "in").split())
        raise ValueError(f"it is not valid YAML: {cause}") from error
    if others:
        raise ValueError(f"it holds several documents; make one list {key!r}")
    if not isinstance(data, dict) or not isinstance(data.get(key), list):
        raise ValueError(f"it has no list {key!r}, as {writer} makes it")
    return data


def named_file(name: str, path: Path) -> Path:
    """Return a file that the YAML file ``path`` names: beside it, or else as it is."""
    beside = path.parent / expand_path(name)
    return beside if beside.is_file() else expand_path(name)


def listed_files(path: Path) -> list[Path]:
    """Return the datasets, templates and so on that a file names, if it is YAML."""
    with suppress(ValueError, yaml.YAMLError):
        events = yaml.parse(plain_text(read_text(path)))
        words = [str(getattr(event, "value", "")) for event in events]
        keys = (n for n, word in enumerate(words) if word.lower() in _FILE_KEYS)
        return [named_file(words[n + 1], path) for n in keys]
    return []
