"""3MF, with its components, base materials, colour groups and textures, of which trimesh reads only the first."""

import io
import zipfile
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from lxml import etree

from berthsight.datasets.text import DEEPEST_NESTING, MEGABYTE, too_deep
from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array
from berthsight.training.cad.scene import LARGEST_FILE_BYTES, Cad, Node, placed
from berthsight.training.cad.surfaces import Assets, from_bottom_left, linear_from_srgb, surface

_METRES = {"micron": 1e-6, "millimeter": 1e-3, "centimeter": 1e-2, "inch": 0.0254, "foot": 0.3048, "meter": 1.0}
_OTHER_PART = "{http://schemas.microsoft.com/3dmanufacturing/production/2015/06}path"


def read_3mf(path: Path, content: bytes) -> Cad:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > LARGEST_FILE_BYTES:
            raise InputError(f"{path} unpacks to more than {LARGEST_FILE_BYTES // MEGABYTE} MB, the limit")
        package = _Package(archive, Assets(path))
        links = package.xml("_rels/.rels").iter("{*}Relationship")
        part = next((link.get("Target") for link in links if link.get("Type").endswith("/3dmodel")), "3D/3dmodel.model")
        model = package.xml(part)
        items = [package.instance(part, item, 0) for item in model.iterfind("{*}build/{*}item")]
        return placed(path, Node(children=items), _METRES[model.get("unit", "millimeter")])


@dataclass
class _Package:
    archive: zipfile.ZipFile
    assets: Assets
    _documents: dict[str, Any] = field(default_factory=dict)
    _resources: dict[str, dict[str, Any]] = field(default_factory=dict)
    _objects: dict[tuple[str, str], Node] = field(default_factory=dict)

    def read(self, name: str) -> bytes:
        names = {entry.lower(): entry for entry in self.archive.namelist()}
        return self.archive.read(names.get(name.lstrip("/").lower(), name))

    def xml(self, name: str) -> Any:
        if name not in self._documents:
            parser = etree.XMLParser(resolve_entities=False, remove_comments=True)
            self._documents[name] = etree.fromstring(self.read(name), parser)
        return self._documents[name]

    def resource(self, part: str, identifier: str) -> Any:
        if part not in self._resources:
            self._resources[part] = {item.get("id"): item for item in self.xml(part).find("{*}resources")}
        return self._resources[part][identifier]

    def instance(self, part: str, reference: Any, depth: int) -> Node:
        """An item of the build, or a component."""
        if depth > DEEPEST_NESTING:
            raise too_deep(self.assets.path)
        key = reference.get(_OTHER_PART, part), reference.get("objectid")
        if key not in self._objects:
            item = self.resource(*key)
            children = [self.instance(key[0], child, depth + 1) for child in item.iter("{*}component")]
            self._objects[key] = Node(item.get("name", ""), np.eye(4), self._meshes(key[0], item), children)
        matrix = np.eye(4)
        if reference.get("transform"):
            matrix[:3] = np.array(reference.get("transform").split(), dtype=float).reshape(4, 3).T
        return Node("", matrix, children=[self._objects[key]])

    def _meshes(self, part: str, item: Any) -> list[Mesh]:
        vertices = [[float(vertex.get(axis)) for axis in "xyz"] for vertex in item.iter("{*}vertex")]
        by_property = defaultdict(list)
        for face in item.iterfind("{*}mesh/{*}triangles/{*}triangle"):
            first = face.get("p1", item.get("pindex", 0))
            row = face.get("v1"), face.get("v2"), face.get("v3"), first, face.get("p2", first), face.get("p3", first)
            by_property[face.get("pid", item.get("pid"))].append(list(map(int, row)))
        return [self._painted(part, vertices, np.array(rows), group) for group, rows in by_property.items()]

    def _painted(self, part: str, vertices: list[list[float]], rows: Array, identifier: str | None) -> Mesh:
        faces, properties = rows[:, :3], rows[:, 3:]
        group = None if identifier is None else self.resource(part, identifier)
        if group is not None and etree.QName(group).localname == "texture2dgroup":
            texture = self.assets.texture(self.read(self.resource(part, group.get("texid")).get("path")))
            uv = from_bottom_left([(float(point.get("u")), float(point.get("v"))) for point in group])
            return surface(vertices, faces, None, texture, uv[properties])
        if group is not None and etree.QName(group).localname in ("basematerials", "colorgroup"):
            levels = [list(bytes.fromhex((entry.get("displaycolor") or entry.get("color"))[1:7])) for entry in group]
            return surface(vertices, faces, linear_from_srgb(np.array(levels) / 255)[properties].mean(axis=1))
        return surface(vertices, faces)
