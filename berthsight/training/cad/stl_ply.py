"""STL and PLY, through trimesh, which would take a cut file for a whole one."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from trimesh.exchange.ply import load_ply
from trimesh.exchange.stl import load_stl_ascii, load_stl_binary
from trimesh.geometry import triangulate_quads

from berthsight.datasets.text import read_text
from berthsight.errors import InputError
from berthsight.geometry.arrays import Array
from berthsight.training.cad.scene import LARGEST_FILE_BYTES, Cad, Node, placed, require_within_limits
from berthsight.training.cad.surfaces import Assets, from_bottom_left, linear_from_srgb, surface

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
    if not text.rstrip().rpartition("\n")[2].lstrip().lower().startswith("endsolid") and "endsolid" not in text[-200:]:
        raise InputError(f"{path} is cut short: it does not end with 'endsolid'; copy or export it again")
    require_within_limits(path, text.count("endloop"))
    return load_stl_ascii(io.BytesIO(text.encode()))


def read_ply(path: Path, content: bytes) -> Cad:
    if b"format binary" not in content[:200]:
        content = re.sub(r"\n\s*\n", "\n", read_text(path, LARGEST_FILE_BYTES).lstrip()).encode()
    header, found, body = content.partition(b"end_header")
    if not found:
        raise InputError(f"{path} is cut short, or is not a PLY file: it has no 'end_header'")
    counts = {name: int(count) for name, count in re.findall(rb"(?m)^element\s+(\S+)\s+(\d+)", header)}
    require_within_limits(path, max(counts.get(b"face", 0), counts.get(b"vertex", 0) // 3))
    if b"format ascii" in header and body.strip().count(b"\n") + 1 < sum(counts.values()):
        raise InputError(f"{path} is cut short: its header asks for {sum(counts.values()):,} rows")
    loaded = load_ply(io.BytesIO(content), skip_materials=True)
    if loaded.get("faces") is None:
        return Cad((), None)
    faces = loaded["faces"]
    faces = faces if np.ndim(faces) == 2 and np.shape(faces)[1] == 3 else triangulate_quads(faces)
    named, uv = re.search(rb"(?i)comment\s+TextureFile\s+([^\r\n]+)", header), getattr(loaded.get("visual"), "uv", None)
    if named and uv is not None and (texture := Assets(path).texture(named[1].decode(errors="replace"))) is not None:
        mesh = surface(loaded["vertices"], faces, None, texture, from_bottom_left(uv)[faces])
    elif loaded.get("vertex_colors") is not None:
        mesh = surface(loaded["vertices"], faces, _albedo(loaded["vertex_colors"])[faces].mean(axis=1))
    else:
        colours = loaded.get("face_colors")
        usable = colours is not None and len(colours) == len(faces)
        mesh = surface(loaded["vertices"], faces, _albedo(colours) if usable else None)
    return placed(path, Node(meshes=[mesh]))


def _albedo(colours: Any) -> Array:
    levels = np.asarray(colours)[:, :3]
    return linear_from_srgb(levels / 255 if levels.dtype.kind in "iu" else levels)
