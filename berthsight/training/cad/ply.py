"""PLY, text or binary.

trimesh is not used, since it refuses a binary file that mixes triangles and quads, and drops the colours of polygons.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from berthsight.datasets.text import read_text
from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array
from berthsight.training.cad.scene import LARGEST_FILE_BYTES, Cad, Node, placed, require_within_limits
from berthsight.training.cad.surfaces import Assets, from_bottom_left, linear_from_srgb, surface, triangulated

_TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
_UV_NAMES = (("texture_u", "texture_v"), ("s", "t"), ("u", "v"))
_COLOUR_NAMES = ("red", "green", "blue")


@dataclass(frozen=True)
class _Property:
    name: str
    kind: np.dtype
    length_kind: np.dtype | None
    """Of a list's length; None for a single number."""


@dataclass
class _Element:
    rows: int
    properties: list[_Property] = field(default_factory=list)
    values: dict[str, Array] = field(default_factory=dict)
    """By property; lists lie end to end."""
    lengths: dict[str, Array] = field(default_factory=dict)


def read_ply(path: Path, content: bytes) -> Cad:
    binary = b"format binary" in content[:200]
    content = content if binary else read_text(path, LARGEST_FILE_BYTES).encode()
    header, found, rest = content.partition(b"end_header")
    if not found:
        raise InputError(f"{path} is cut short, or is not a PLY file: it has no 'end_header'")
    order: Literal["<", ">"] | None = (">" if b"binary_big_endian" in header else "<") if binary else None
    elements, texture_name = _parse_header(header.decode(errors="replace"), order)
    if "face" not in elements or not elements["face"].rows:
        return Cad((), None)
    vertex, face = elements["vertex"], elements["face"]
    require_within_limits(path, max(face.rows, vertex.rows // 3))
    # Text becomes a run of doubles, which is then read as a binary file is.
    body = rest.partition(b"\n")[2] if binary else np.array(rest.replace(b",", b".").split(), float).tobytes()
    offset = 0
    for name, element in elements.items():
        try:
            offset = _read_rows(element, body, offset)
        except ValueError as error:
            raise InputError(f"{path} is cut short or damaged within its {element.rows:,} {name} rows") from error
    if not binary and offset < len(body):
        raise InputError(f"{path} holds more numbers than its header declares; correct its element and property lines")
    return placed(path, Node(meshes=[_mesh(path, vertex, face, texture_name)]))


def _mesh(path: Path, vertex: _Element, face: _Element, texture_name: str) -> Mesh:
    listed = "vertex_indices" if "vertex_indices" in face.values else "vertex_index"
    indices, counts = face.values[listed].astype(np.int64), face.lengths[listed]
    if not 0 <= indices.min() <= indices.max() < vertex.rows:
        raise ValueError(f"a face uses a vertex that is not among its {vertex.rows:,}")
    corners = np.column_stack([vertex.values[axis] for axis in "xyz"])[indices]
    faces, texture, uv, albedo = triangulated(corners, counts), None, None, None
    if "texcoord" in face.values:
        uv = face.values["texcoord"].reshape(len(corners), 2)
    elif names := next((pair for pair in _UV_NAMES if pair[0] in vertex.values), None):
        uv = np.column_stack([vertex.values[name] for name in names])[indices]
    if texture_name and uv is not None and (texture := Assets(path).texture(texture_name)) is not None:
        uv = from_bottom_left(uv)[faces]
    elif "red" in vertex.values:
        albedo = _albedo(vertex)[indices][faces].mean(axis=1)
    elif "red" in face.values:
        albedo = np.repeat(_albedo(face), counts, axis=0)[faces[:, 0]]
    return surface(corners, faces, albedo, texture, uv)


def _parse_header(header: str, order: Literal["<", ">"] | None) -> tuple[dict[str, _Element], str]:
    def kind(name: str) -> np.dtype:
        return np.dtype(_TYPES.get(name, name)).newbyteorder(order) if order else np.dtype(float)

    elements: dict[str, _Element] = {}
    element, texture_name = _Element(0), ""
    for line in header.splitlines():
        match line.split():
            case ["element", name, rows]:
                element = elements[name] = _Element(int(rows))
            case ["property", "list", length, item, name]:
                element.properties.append(_Property(name, kind(item), kind(length)))
            case ["property", item, name]:
                element.properties.append(_Property(name, kind(item), None))
            case ["comment", key, _, *_] if key.lower() == "texturefile":
                texture_name = texture_name or line.split(None, 2)[2].strip()
            case ["element" | "property", *_]:
                raise ValueError(f"its header has the line {line!r}")
    return elements, texture_name


def _read_rows(element: _Element, body: bytes, offset: int) -> int:
    """Fill the element and return where it ends. Rows are taken in runs whose lists are as long as the first's."""
    runs: list[Array] = []
    left, reach = element.rows if element.properties else 0, element.rows
    while left > 0:
        fields: list[tuple[str, np.dtype, tuple[int, ...]]] = []
        for each in element.properties:
            if each.length_kind is None:
                fields.append((each.name, each.kind, (1,)))
            else:
                length = np.frombuffer(body, each.length_kind, 1, offset + np.dtype(fields).itemsize)[0]
                fields += [(f"#{each.name}", each.length_kind, ()), (each.name, each.kind, (int(length),))]
        layout = np.dtype(fields)
        run = np.frombuffer(body, layout, max(1, min(left, reach, (len(body) - offset) // layout.itemsize)), offset)
        for name in (name for name, _, _ in fields if name.startswith("#")):
            if (other := np.flatnonzero(run[name] != run[name][0])).size:
                run = run[: other[0]]
        runs.append(run)
        left, offset, reach = left - len(run), offset + run.nbytes, 16 * len(run)
    for name in (each.name for each in element.properties if runs):
        element.values[name] = np.concatenate([run[name].ravel() for run in runs])
        element.lengths[name] = np.repeat([run[name].shape[1] for run in runs], [len(run) for run in runs])
    return offset


def _albedo(element: _Element) -> Array:
    levels = np.column_stack([element.values[name] for name in _COLOUR_NAMES])
    return linear_from_srgb(levels / 255 if levels.dtype.kind in "iu" or levels.max() > 1 else levels)
