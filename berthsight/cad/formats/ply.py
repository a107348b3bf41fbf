"""PLY, text or binary.

trimesh is not used, since it refuses a binary file that mixes triangles and quads, and drops the colours of polygons.
"""

import re
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from berthsight.cad.formats.scene import LARGEST_FILE_BYTES, LINES, Cad, Node, placed, require_within_limits
from berthsight.cad.formats.surfaces import Assets, from_bottom_left, linear_from_srgb, strip, surface, triangulated
from berthsight.datasets.text import read_text
from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array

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
    binary = re.search(rb"(?m)^\s*format\s+binary", content.partition(b"end_header")[0])
    content = content if binary else read_text(path, LARGEST_FILE_BYTES).encode()
    header, found, rest = content.partition(b"end_header")
    if not found:
        raise InputError(f"{path} is cut short, or is not a PLY file: it has no 'end_header'")
    order: Literal["<", ">"] | None = (">" if b"binary_big_endian" in header else "<") if binary else None
    elements, texture_names = _parse_header(header.decode(errors="replace"), order)
    filled = [name for name, element in elements.items() if element.rows]
    if not {"face", "tristrips"} & set(filled):
        return Cad((), None)
    require_within_limits(
        path, max(element.rows // (3 if name == "vertex" else 1) for name, element in elements.items())
    )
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
    assets, vertex = Assets(path), elements["vertex"]
    if body[offset:].strip(b"\0\r\n \x1a"):
        assets.warn(f"{len(body) - offset:,} bytes follow the rows that its header declares, and may be lost faces")
    polygons = [elements["face"]] if "face" in filled else []
    polygons += [_strips_as_faces(elements["tristrips"])] if "tristrips" in filled else []
    meshes = [mesh for face in polygons for mesh in _meshes(assets, vertex, face, texture_names)]
    others = [name for name in filled if name not in ("vertex", "face", "tristrips", "material", "camera")]
    unread = [Node(name, unread=[LINES if name == "edge" else "an element of an unknown kind"]) for name in others]
    return placed(path, Node(meshes=meshes, children=unread))


def _vertex_lists(face: _Element) -> tuple[Array, Array]:
    name = "vertex_indices" if "vertex_indices" in face.values else "vertex_index"
    return face.values[name].astype(np.int64), face.lengths[name]


def _strips_as_faces(strips: _Element) -> _Element:
    """A strip ends with its row, or at an index of -1."""
    indices, counts = _vertex_lists(strips)
    faces = strip(np.insert(indices, np.cumsum(counts), -1))
    faces = faces[faces.min(axis=1) >= 0]
    return _Element(len(faces), [], {"vertex_indices": faces.ravel()}, {"vertex_indices": np.full(len(faces), 3)})


def _meshes(assets: Assets, vertex: _Element, face: _Element, texture_names: list[str]) -> list[Mesh]:
    """One for each texture."""
    indices, counts = _vertex_lists(face)
    if indices.size and not 0 <= indices.min() <= indices.max() < vertex.rows:
        raise ValueError(f"a face uses a vertex that is not among its {vertex.rows:,}")
    corners = np.column_stack([vertex.values[axis] for axis in "xyz"])[indices]
    triangles = triangulated(corners, counts)
    numbers = np.repeat(face.values.get("texnumber", np.zeros(face.rows)), counts)[triangles[:, 0]].astype(int)

    def paint(faces: Array, number: int) -> Mesh:
        pair = next((pair for pair in _UV_NAMES if pair[0] in vertex.values), ())
        mapped = texture_names and number >= 0 and (pair or "texcoord" in face.values)
        if mapped and (texture := assets.texture(texture_names[number])) is not None:
            if "texcoord" in face.values:
                uv = face.values["texcoord"].reshape(len(corners), 2)
            else:
                uv = np.column_stack([vertex.values[name] for name in pair])[indices]
            return surface(corners, faces, None, texture, from_bottom_left(uv)[faces])
        if "red" in vertex.values:
            return surface(corners, faces, _albedo(vertex)[indices][faces].mean(axis=1))
        if "red" in face.values:
            return surface(corners, faces, np.repeat(_albedo(face), counts, axis=0)[faces[:, 0]])
        return surface(corners, faces)

    groups = [(triangles[numbers == number], number) for number in np.unique(numbers)]
    return [assets.painted("", corners, faces, partial(paint, faces, number)) for faces, number in groups]


def _parse_header(header: str, order: Literal["<", ">"] | None) -> tuple[dict[str, _Element], list[str]]:
    def kind(name: str) -> np.dtype:
        return np.dtype(_TYPES.get(name, name)).newbyteorder(order) if order else np.dtype(float)

    elements: dict[str, _Element] = {}
    element, texture_names = _Element(0), []
    for line in header.splitlines():
        match line.split():
            case ["element", name, rows] if name not in elements:
                element = elements[name] = _Element(int(rows))
            case ["property", "list", length, item, name]:
                element.properties.append(_Property(name, kind(item), kind(length)))
            case ["property", item, name]:
                element.properties.append(_Property(name, kind(item), None))
            case ["comment", key, _, *_] if key.lower() == "texturefile":
                texture_names.append(line.split(None, 2)[2].strip())
            case ["element" | "property", *_]:
                raise ValueError(f"its header has the line {line!r}")
    return elements, texture_names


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
