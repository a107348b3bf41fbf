"""STL, through trimesh, which would take a cut file for a whole one."""

import io
import re
from pathlib import Path
from typing import Any

from trimesh.exchange.stl import load_stl_ascii, load_stl_binary

from berthsight.datasets.text import read_text
from berthsight.errors import InputError
from berthsight.training.cad.scene import LARGEST_FILE_BYTES, Cad, Node, placed, require_within_limits
from berthsight.training.cad.surfaces import surface

_STL_HEADER_BYTES, _STL_FACE_BYTES = 84, 50


def read_stl(path: Path, content: bytes) -> Cad:
    count = int.from_bytes(content[80:_STL_HEADER_BYTES], "little")
    length = _STL_HEADER_BYTES + _STL_FACE_BYTES * count
    # A binary file may begin with "solid" too, but only a text file goes on to "facet".
    if length != len(content) and re.search(rb"(?is)solid.*(facet\s|endsolid)", content[:4096].replace(b"\0", b"")):
        solids = _text_solids(path)
    elif len(content) < length:
        raise InputError(
            f"{path} is cut short, or is not an STL file: it has {len(content):,} bytes, and its header asks for "
            f"{length:,}; copy or export it again"
        )
    else:
        require_within_limits(path, count)
        solids = load_stl_binary(io.BytesIO(content[:length]))
    named = solids.get("geometry", {"": solids})
    nodes = [Node(name, meshes=[surface(solid["vertices"], solid["faces"])]) for name, solid in named.items()]
    return placed(path, Node(children=nodes))


def _text_solids(path: Path) -> dict[str, Any]:
    text = re.sub(r"(?<=\d),(?=\d)", ".", read_text(path, LARGEST_FILE_BYTES))
    if text.lower().rfind("endsolid") < text.lower().rfind("vertex "):
        raise InputError(f"{path} is cut short: it does not end with 'endsolid'; copy or export it again")
    require_within_limits(path, text.count("endloop"))
    return load_stl_ascii(io.BytesIO(text.encode()))
