"""Wavefront OBJ and its material files.

trimesh is not used, since it misplaces faces with relative indices, fills concave polygons and reads one material file.
"""

import re
from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from berthsight.cad.formats.scene import LARGEST_FILE_BYTES, LINES, Cad, Node, listed, placed, require_within_limits
from berthsight.cad.formats.surfaces import Assets, from_bottom_left, linear_from_srgb, surface, triangulated
from berthsight.datasets.text import read_text
from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array

# One option of a texture statement, such as `-s 2 2 1` or `-clamp on`.
_TEXTURE_OPTION = re.compile(r"-(\w+)((?:\s+(?:[-+.\de]+|on|off)(?=\s))+)\s+")
# What exporters write after `usemtl` for a face that has none.
_NO_MATERIAL = {"", "None", "(null)", "default"}
_FREE_FORM = "a free-form surface (export it as polygons)"
_UNREAD = {"l": LINES, "p": LINES, "curv": LINES, "surf": _FREE_FORM, "bsp": _FREE_FORM, "bzp": _FREE_FORM}
_UNREAD |= {"cdp": _FREE_FORM, "cdc": LINES}
# The format's other statements, none of which makes geometry by itself.
_PASSED_OVER = re.compile(
    "|vn|vp|s|mg|cstype|deg|bmat|step|curv2|parm|trim|hole|scrv|sp|end|con|res|bevel|[cd]_interp|lod|maplib|usemap"
    "|shadow_obj|trace_obj|[cs]tech"
)


@dataclass
class _Polygons:
    """Those that share an object, a group and a material. Indices start at 0, and -1 is none."""

    vertices: "array[int]" = field(default_factory=lambda: array("q"))
    uvs: "array[int]" = field(default_factory=lambda: array("q"))
    counts: "array[int]" = field(default_factory=lambda: array("q"))

    def add(self, words: list[str], vertex_count: int, uv_count: int) -> None:
        if len(words) < 3:
            raise ValueError
        for word in words:
            vertex, uv = f"{word}/".split("/")[:2]
            self.vertices.append(int(vertex) + (vertex_count if vertex[0] == "-" else -1))
            self.uvs.append(int(uv) + (uv_count if uv[0] == "-" else -1) if uv else -1)
        self.counts.append(len(words))


@dataclass
class _Material:
    albedo: list[float] | None = None
    texture: str = ""
    options: dict[str, list[str]] = field(default_factory=dict)


def read_obj(path: Path, content: bytes) -> Cad:
    vertices, uvs, assets, faces = array("d"), array("d"), Assets(path), 0
    groups: dict[tuple[str, str, str], _Polygons] = defaultdict(_Polygons)
    materials: dict[str, _Material] = {}
    names = {"o": "", "g": "", "usemtl": ""}
    unread: dict[tuple[str, str, str], None] = {}
    unknown: list[int] = []
    for number, line in enumerate(read_text(path, LARGEST_FILE_BYTES).replace("\\\n", " ").split("\n"), 1):
        key, *words = line.partition("#")[0].lower().split() or [""]
        try:
            if key == "v":
                x, y, z, *rest = _numbers(words)
                vertices.extend((x, y, z, *(rest[:3] if len(rest) >= 3 else (-1, -1, -1))))
            elif key == "vt":
                uvs.extend([*_numbers(words), 0, 0][:2])
            elif key in ("f", "fo"):
                groups[names["o"], names["g"], names["usemtl"]].add(words, len(vertices) // 6, len(uvs) // 2)
                faces += len(words) - 2
        except (ValueError, OverflowError):
            raise InputError(f"{path}, line {number}: cannot read {line[:60]!r}; is the file cut short?") from None
        if key in names:
            names[key] = line.strip()[len(key) :].strip()
        elif key == "mtllib":
            materials |= _read_materials(assets, line.strip()[len(key) :].strip())
        elif key in _UNREAD:
            unread[names["o"], names["g"], _UNREAD[key]] = None
        elif key == "call":
            unread[line.strip()[len(key) :].strip(), "", "a link to another file, which is not followed"] = None
        elif key not in ("v", "vt", "f", "fo", "vn") and not _PASSED_OVER.fullmatch(key):
            unknown.append(number)
        if number % 4096 == 0:
            require_within_limits(path, faces)
    if unknown:
        assets.warn(f"{len(unknown):,} of its lines are not OBJ and are passed over, from line {unknown[0]}")
    undefined = {material for _, _, material in groups} - materials.keys() - _NO_MATERIAL
    if materials and undefined:
        assets.warn(f"no material file defines {listed(sorted(undefined))}, so its faces are plain")
    points, uv = np.array(vertices).reshape(-1, 6), np.array(uvs).reshape(-1, 2)
    nodes = [Node(group, aliases=[whole], unread=[kind]) for whole, group, kind in unread]
    for (whole, group, material), polygons in groups.items():
        mesh = _mesh(assets, group or whole, points, uv, polygons, materials.get(material, _Material()))
        nodes.append(Node(group, meshes=[mesh], aliases=[whole]))
    return placed(path, Node(children=nodes))


def _numbers(words: list[str]) -> list[float]:
    """Spaces part the numbers, so a comma can only be a decimal one."""
    return [float(word.replace(",", ".")) for word in words]


def _mesh(assets: Assets, name: str, points: Array, uvs: Array, polygons: _Polygons, material: _Material) -> Mesh:
    indices, uv_indices = np.array(polygons.vertices), np.array(polygons.uvs)
    if not 0 <= indices.min() <= indices.max() < len(points):
        raise InputError(f"{assets.path}: a face uses a vertex that is not among its {len(points):,}; is it cut short?")
    corners = points[indices]
    faces = triangulated(corners[:, :3], np.array(polygons.counts))
    return assets.painted(
        name, corners[:, :3], faces, lambda: _painted(assets, corners, faces, uvs, uv_indices, material)
    )


def _painted(assets: Assets, corners: Array, faces: Array, uvs: Array, uv_indices: Array, material: _Material) -> Mesh:
    mapped = material.texture and uv_indices.max() >= 0
    if mapped and (texture := assets.texture(material.texture)) is not None:
        scale = [*_numbers(material.options.get("s", [])), 1, 1][:2]
        offset = [*_numbers(material.options.get("o", [])), 0, 0][:2]
        corner_uv = from_bottom_left(uvs[uv_indices.clip(0)][faces] * scale + offset)
        # Exporters write an arbitrary Kd beside map_Kd, often black.
        return surface(corners[:, :3], faces, None, texture, corner_uv)
    if corners[:, 3:].min() >= 0:
        levels = corners[:, 3:] / (255 if corners[:, 3:].max() > 1 else 1)
        return surface(corners[:, :3], faces, linear_from_srgb(levels)[faces].mean(axis=1))
    return surface(corners[:, :3], faces, None if material.texture else material.albedo)


def _read_materials(assets: Assets, statement: str) -> dict[str, _Material]:
    """The statement may hold one name with spaces in it, or several names."""
    materials: dict[str, _Material] = {}
    several = statement.lower().count(".mtl") > 1
    for name in statement.split() if several else [statement]:
        try:
            if (file := assets.find(name)) is None:
                raise InputError("it is missing")
            materials |= _parse_materials(file)
        except ValueError as error:
            assets.warn(f"the material file {name} cannot be read ({error}), so faces are plain")
    return materials


def _parse_materials(file: Path) -> dict[str, _Material]:
    materials: dict[str, _Material] = {}
    material = _Material()
    for line in read_text(file).split("\n"):
        key, rest = [*line.strip().split(None, 1), "", ""][:2]
        if key.lower() == "newmtl":
            material = materials[rest] = _Material()
        elif key.lower() == "kd":
            material.albedo = (_numbers(rest.partition("#")[0].split()) * 3)[:3] or None
        elif key.lower() == "map_kd":
            while option := _TEXTURE_OPTION.match(rest):
                material.options[option[1]], rest = option[2].split(), rest[option.end() :]
            beside = Assets(file).find(rest) if rest else None
            material.texture = str(beside.absolute()) if beside else rest
    return materials
