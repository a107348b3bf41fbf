"""Wavefront OBJ and its material files.

trimesh is not used, since it misplaces faces with relative indices, fills concave polygons and reads one material file.
"""

import logging
import re
from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from berthsight.datasets.text import read_text
from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array
from berthsight.training.cad.scene import LARGEST_FILE_BYTES, Cad, Node, placed, require_within_limits
from berthsight.training.cad.surfaces import Assets, from_bottom_left, linear_from_srgb, surface, triangulated

_log = logging.getLogger(__name__)

# One option of a texture statement, such as `-s 2 2 1` or `-clamp on`.
_TEXTURE_OPTION = re.compile(r"-(\w+)((?:\s+(?:[-+.\de]+|on|off)(?=\s))+)\s+")
# What exporters write after `usemtl` for a face that has none.
_NO_MATERIAL = {"", "None", "(null)", "default"}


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
    for number, line in enumerate(read_text(path, LARGEST_FILE_BYTES).replace("\\\n", " ").split("\n"), 1):
        key, *words = line.partition("#")[0].split() or [""]
        try:
            if key == "v":
                x, y, z, *rest = _numbers(words)
                vertices.extend((x, y, z, *(rest[:3] if len(rest) >= 3 else (-1, -1, -1))))
            elif key == "vt":
                uvs.extend([*_numbers(words), 0, 0][:2])
            elif key == "f":
                groups[names["o"], names["g"], names["usemtl"]].add(words, len(vertices) // 6, len(uvs) // 2)
                faces += len(words) - 2
        except (ValueError, OverflowError):
            raise InputError(f"{path}, line {number}: cannot read {line[:60]!r}; is the file cut short?") from None
        if key in names:
            names[key] = line.strip()[len(key) :].strip()
        elif key == "mtllib":
            materials |= _read_materials(assets, line.strip()[len(key) :].strip())
        elif number % 4096 == 0:
            require_within_limits(path, faces)
    undefined = {material for _, _, material in groups} - materials.keys() - _NO_MATERIAL
    if materials and undefined:
        _log.warning("%s: no material file defines %r, so its faces are plain", path, min(undefined))
    points, nodes = np.array(vertices).reshape(-1, 6), []
    for (whole, group, material), polygons in groups.items():
        mesh = _mesh(assets, points, np.array(uvs).reshape(-1, 2), polygons, materials.get(material, _Material()))
        nodes.append(Node(whole, children=[Node(group, meshes=[mesh])]))
    return placed(path, Node(children=nodes))


def _numbers(words: list[str]) -> list[float]:
    """Spaces part the numbers, so a comma can only be a decimal one."""
    return [float(word.replace(",", ".")) for word in words]


def _mesh(assets: Assets, points: Array, uvs: Array, polygons: _Polygons, material: _Material) -> Mesh:
    indices, uv_indices = np.array(polygons.vertices), np.array(polygons.uvs)
    if not 0 <= indices.min() <= indices.max() < len(points):
        raise InputError(f"{assets.path}: a face uses a vertex that is not among its {len(points):,}; is it cut short?")
    corners = points[indices]
    faces = triangulated(corners[:, :3], np.array(polygons.counts))
    mapped = material.texture and 0 <= uv_indices.max() < len(uvs)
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


def _read_materials(assets: Assets, listed: str) -> dict[str, _Material]:
    """The statement may hold one name with spaces in it, or several names."""
    materials: dict[str, _Material] = {}
    several = listed.lower().count(".mtl") > 1
    for name in listed.split() if several else [listed]:
        try:
            if (file := assets.find(name)) is None:
                raise InputError("it is missing")
            materials |= _parse_materials(file)
        except ValueError as error:
            _log.warning("%s: the material file %s cannot be read (%s), so faces are plain", assets.path, name, error)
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
