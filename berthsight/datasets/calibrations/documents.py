"""JSON, YAML, XML and plain text, told apart by content and read into the same lists, dicts and scalars."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import yaml

from berthsight.datasets.calibrations.plain_text import parse_plain_text
from berthsight.datasets.text import DEEPEST_NESTING, parse_json, read_text, too_deep
from berthsight.errors import InputError

_MOST_REPEATS = 100
_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\\n]|\\.)*+"?)|(?://|#).*|/\*(?s:.*?)(?:\*/|\Z)')


def read_document(path: Path, limit: int) -> Any:
    """The file's content. Numbers may still be strings; repeated XML elements become a list."""
    text = read_text(path, limit)
    if text.lstrip().startswith("<"):
        return _parse_xml(text, path)
    if (document := parse_plain_text(text, path)) is not None:
        return document
    # A comment becomes spaces, so that messages count lines and columns as editors do.
    bare = _STRING_OR_COMMENT.sub(lambda found: found[1] or re.sub(".", " ", found[0]), text)
    if bare.lstrip().startswith(("{", "[")) and not text.lstrip().startswith("#"):
        return parse_json(bare, path, _table)
    return _parse_yaml(text, path)


def _table(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A repeated key's last value counts, as in other readers. The earlier ones are kept behind it, to be named."""
    pairs = list(pairs)
    table, last = dict(pairs), {key: index for index, (key, _) in enumerate(pairs)}
    earlier = [pair for index, pair in enumerate(pairs) if last[pair[0]] != index]
    return table | {key + " " * count: value for count, (key, value) in enumerate(earlier[:_MOST_REPEATS], 1)}


# The base loader builds no objects, passes over tags such as `!!opencv-matrix`, and leaves every scalar a string.
class _Loader(getattr(yaml, "CBaseLoader", yaml.BaseLoader)):  # type: ignore[misc]
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[str, Any]:
        named = ((key.value, value) for key, value in node.value if isinstance(key, yaml.ScalarNode))
        table = _table((key, self.construct_object(value, deep)) for key, value in named)
        merged = table.pop("<<", [])
        for base in merged if isinstance(merged, list) else [merged]:
            table = base | table if isinstance(base, dict) else table
        return table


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
        for event in yaml.parse(text, _Loader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > DEEPEST_NESTING:
                raise too_deep(path)
        documents = [document for document in yaml.load_all(text, _Loader) if document]
        return documents[0] if len(documents) == 1 else documents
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
        inner = (element.text or "").strip().strip('"')
        children: dict[str, list[Any]] = {key.rpartition("}")[2]: [value] for key, value in element.attrib.items()}
        if len(element) == 0 and not children:
            return inner
        if inner:
            children["data"] = [inner]
        for child in element:
            children.setdefault(child.tag.rpartition("}")[2], []).append(content(child, depth + 1))
        if children.keys() == {"_"}:  # OpenCV's list.
            return children["_"]
        return {tag: values[0] if len(values) == 1 else values for tag, values in children.items()}

    return content(root, 0)
