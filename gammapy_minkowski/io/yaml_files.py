"""YAML as people type it: keys in any case, typographic signs, but no repeated key."""

import re
from pathlib import Path
from typing import Any

import yaml

from .text_files import plain_text, read_text

_VERBATIM = ("name", "datasets_names", "filename", "link")  # text, even if it is "007"
_CURLY = re.compile("[\u201c\u201e](.*)[\u201d\u201c]|\u2018(.*)\u2019", re.DOTALL)
_BULLET = re.compile("^([ \t]*)[\u2212\u2013](?= )", re.MULTILINE)
_TEXT, _NULL = "tag:yaml.org,2002:str", "tag:yaml.org,2002:null"


def read_list(path: Path, key: str, writer: str) -> dict[str, Any]:
    """Read a file whose entry ``key`` is a list, as the method ``writer`` makes it.

    The error for any other file names the cause, but not the file.
    """
    text = _BULLET.sub(r"\1-", read_text(path))
    text = "\n".join(line.rstrip(" \t") for line in text.split("\n"))
    try:
        documents = [data for data in _load_all(text) if data is not None]
    except yaml.YAMLError as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "in").split())
        raise ValueError(f"it is not valid YAML: {cause}") from error
    except RecursionError as error:
        raise ValueError("it is nested too deeply") from error
    if len(documents) > 1:
        raise ValueError(f"it holds several documents; make one list {key!r}")
    data = documents[0] if documents else None
    if not isinstance(data, dict) or not isinstance(data.get(key), list):
        raise ValueError(f"it has no list {key!r}, as {writer} makes it")
    return data


def _load_all(text: str) -> list[Any]:
    loader, documents = yaml.SafeLoader(text), []
    while loader.check_node():
        root = loader.get_node()
        # Aliases can make a short file endless; Gammapy's repeat a few lists at most.
        _tidy(loader, root, budget=10 * len(text) + 100)
        documents.append(loader.construct_document(root))
    return documents


def _tidy(loader: Any, root: Any, budget: int) -> None:
    waiting = [(root, False)]
    while waiting:
        node, verbatim = waiting.pop()
        if isinstance(node, yaml.ScalarNode):
            _tidy_scalar(loader, node, verbatim)
            continue
        if (budget := budget - len(node.value)) < 0:
            raise ValueError("its aliases (*name) repeat without end")
        if isinstance(node, yaml.SequenceNode):
            waiting += [(item, verbatim) for item in node.value]
            continue
        seen = set()
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise ValueError(f"line {key.start_mark.line + 1} has a list for a key")
            _tidy_scalar(loader, key, False)
            key.value = key.value.lower()
            if key.value in seen:
                raise ValueError(
                    f"line {key.start_mark.line + 1} repeats {key.value!r}"
                )
            seen.add(key.value)
            waiting.append((value, key.value in _VERBATIM))


def _tidy_scalar(loader: Any, node: Any, verbatim: bool) -> None:
    if node.style is None and (match := _CURLY.fullmatch(node.value)):
        node.value, node.style = match[1] or match[2] or "", '"'
    if verbatim:
        node.tag = node.tag if node.tag == _NULL else _TEXT
    elif not node.value.isascii():
        node.value = plain_text(node.value)
        if node.style is None:
            node.tag = loader.resolve(yaml.ScalarNode, node.value, (True, False))
