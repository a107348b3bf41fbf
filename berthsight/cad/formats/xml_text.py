"""XML as people save it, and its lists of numbers."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from lxml import etree

from berthsight.datasets.text import decode_text
from berthsight.errors import InputError
from berthsight.numerics.arrays import Array

Element = Any


def xml_text(content: bytes) -> str:
    """Without its declaration, which editors leave as it was when they change the encoding."""
    text, assumed = decode_text(content)
    if assumed and (declared := re.match(r"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", text)):
        with suppress(LookupError, UnicodeError):
            text = other if "<?xml" in (other := content.decode(declared[1])) else text
    return re.sub(r"\A(\s*)<\?xml\s[^>]*>", r"\1", text)


def parse_xml(path: Path, content: bytes) -> Element:
    parser = etree.XMLParser(resolve_entities="internal", remove_comments=True, remove_pis=True, huge_tree=True)
    try:
        return etree.fromstring(xml_text(content).encode(), parser)
    except etree.XMLSyntaxError as error:
        raise InputError(f"{path} is damaged or cut short: its XML cannot be read ({error.msg})") from error


def tag(element: Element) -> str:
    """Without its namespace."""
    return str(element.tag).rpartition("}")[2]


def numbers(text: str | None) -> Array:
    """Spaces part the numbers, so a comma can only be a decimal one."""
    return np.array((text or "").replace(",", ".").split(), dtype=float)
