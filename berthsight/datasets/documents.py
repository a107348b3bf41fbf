"""JSON, YAML and XML, told apart by content and read into the same plain lists, dicts and scalars."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import yaml

from berthsight.datasets.text import DEEPEST_NESTING, parse_json, read_text, too_deep
from berthsight.errors import InputError

# The base loader builds no objects, passes over tags such as `!!opencv-matrix`, and leaves every scalar a string.
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def read_document(path: Path, limit: int) -> Any:
    """The file's content. Numbers from YAML and XML are still strings; repeated XML elements become a list."""
    text = read_text(path, limit)
    first = text.lstrip()[0]
    if first == "<":
        return _parse_xml(text, path)
    return parse_json(text, path) if first in "{[" else _parse_yaml(text, path)


def _parse_yaml(text: str, path: Path) -> Any:
    # OpenCV's `%YAML:1.0` is no valid directive. Its line stays, empty, so that messages count lines as editors do.
    text = re.sub(r"(?m)^[ \t]*%YAML.*$", "", text)
    cure = "; indent with spaces, not tabs" if re.search(r"(?m)^ *\t", text) else ""
    text = text.expandtabs(4)
    # A web page leaves no-break spaces, and a name in another code page reads as controls, which YAML forbids.
    text = re.sub("[\x80-\x9f]", "?", text.replace("\N{NO-BREAK SPACE}", " "))
    try:
        depth = 0
        # The parser does not recurse and the loader does, so depth is checked first.
        for event in yaml.parse(text, _LOADER):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > DEEPEST_NESTING:
                raise too_deep(path)
        return next((document for document in yaml.load_all(text, _LOADER) if document), None)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        raise InputError(f"{place}: not valid YAML ({getattr(error, 'problem', None) or error}){cure}") from error


def _parse_xml(text: str, path: Path) -> Any:
    if "<!ENTITY" in text:
        raise InputError(f"{path} declares XML entities, which are not read; write their values out")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: not valid XML ({error})") from error

    def content(element: ElementTree.Element, depth: int) -> Any:
        if depth > DEEPEST_NESTING:
            raise too_deep(path)
        if len(element) == 0:
            return (element.text or "").strip().strip('"')
        children: dict[str, list[Any]] = {}
        for child in element:
            children.setdefault(child.tag.rpartition("}")[2], []).append(content(child, depth + 1))
        return {tag: values[0] if len(values) == 1 else values for tag, values in children.items()}

    return content(root, 0)
