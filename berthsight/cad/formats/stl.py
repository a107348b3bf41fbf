"""STL, text or binary.

trimesh is not used, since it takes a cut file for a whole one, and passes over facets that it does not expect.
"""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from berthsight.cad.formats.scene import LARGEST_FILE_BYTES, Cad, Node, placed, require_within_limits
from berthsight.cad.formats.surfaces import Assets, surface, triangulated
from berthsight.datasets.text import read_text
from berthsight.errors import InputError

_HEADER_BYTES = 84
_FACE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
# A name runs to the end of its line, or in a file of one line to the next statement.
_SOLID = re.compile(r"(?i)\b(end ?)?solid\b(.*?)(?=\bfacet\s+normal\b|\bendsolid\b|$)", re.M)


def read_stl(path: Path, content: bytes) -> Cad:
    count = int.from_bytes(content[80:_HEADER_BYTES], "little")
    length = _HEADER_BYTES + _FACE.itemsize * count
    # A binary file may begin with "solid" too, but only a text file goes on to "facet".
    if length != len(content) and re.search(rb"(?is)solid.*(facet\s|endsolid)", content[:4096].replace(b"\0", b"")):
        return placed(path, Node(children=_text_solids(path)))
    if len(content) < length:
        raise InputError(
            f"{path} is cut short, or is not an STL file: it has {len(content):,} bytes, and its header asks for "
            f"{length:,}; copy or export it again"
        )
    more, odd = divmod(len(content) - length, _FACE.itemsize)
    if more and content[length:].strip(b"\0\r\n \x1a"):
        fate = "are not whole faces, and are left out" if odd else "are read as faces too"
        Assets(path).warn(f"its header counts {count:,} faces; the {len(content) - length:,} bytes after them {fate}")
        count += 0 if odd else more
    require_within_limits(path, count)
    corners = np.frombuffer(content, _FACE, count, _HEADER_BYTES)["corners"]
    return placed(path, Node(meshes=[surface(corners, np.arange(3 * count))]))


def _text_solids(path: Path) -> list[Node]:
    text = read_text(path, LARGEST_FILE_BYTES)
    require_within_limits(path, text.count("endloop"))
    marks = list(_SOLID.finditer(text))
    if not marks or not marks[-1][1] or "vertex" in text[marks[-1].end() :].lower():
        raise InputError(f"{path} is cut short: it does not end with 'endsolid'; copy or export it again")
    if "vertex" in text[: marks[0].start()].lower():
        raise InputError(f"{path} has facets before its first 'solid'; copy or export it again")
    nodes = []
    for mark, following in pairwise(marks):
        body = text[mark.end() : following.start()].lower().replace(",", ".")
        points = re.findall(r"vertex\s+(\S+)\s+(\S+)\s+(\S+)", body)
        counts = np.array([facet.count("vertex") for facet in re.split("facet|endloop", body)])
        if counts.sum() != len(points) or ((counts > 0) & (counts < 3)).any():
            raise ValueError("a facet has fewer than three whole vertices")
        corners = np.array(points, dtype=float).reshape(-1, 3)
        nodes.append(Node("" if mark[1] else mark[2].strip(), meshes=[surface(corners, triangulated(corners, counts))]))
    return nodes
