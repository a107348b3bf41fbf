"""3MF, with its components, base materials, colour groups and textures, of which trimesh reads only the first."""

import io
import re
import zipfile
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from numpy.typing import ArrayLike

from berthsight.cad.formats.scene import LARGEST_FILE_BYTES, UNPLACED, Cad, Node, listed, placed, scaling
from berthsight.cad.formats.surfaces import Assets, from_bottom_left, linear_from_srgb, surface
from berthsight.cad.formats.xml_text import Element, numbers, parse_xml, tag
from berthsight.datasets.text import DEEPEST_NESTING, MEGABYTE, too_deep
from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array

_METRES = {"micron": 1e-6, "millimeter": 1e-3, "centimeter": 1e-2, "inch": 0.0254, "foot": 0.3048, "meter": 1.0}
_OTHER_PART = "{http://schemas.microsoft.com/3dmanufacturing/production/2015/06}path"
# The core, and the extensions for materials and for objects in other parts.
_UNDERSTOOD = ("/core/2015/02", "/material/2015/02", "/production/2015/06", "/trianglesets/2021/07")
_READ = ("mesh", "vertices", "triangles", "components", "metadatagroup", "trianglesets")
# How slicers mark, in their own settings, a volume that is not printed.
_NOT_SOLID = re.compile(
    rb'"(negative_?(?:part|volume)|modifier_part|parametermodifier|support_?(?:blocker|enforcer))"', re.I
)


def read_3mf(path: Path, content: bytes) -> Cad:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > LARGEST_FILE_BYTES:
            raise InputError(f"{path} unpacks to more than {LARGEST_FILE_BYTES // MEGABYTE} MB, the limit")
        package = _Package(archive, Assets(path))
        links = package.xml("_rels/.rels").iter("{*}Relationship")
        part = next((link.get("Target") for link in links if link.get("Type").endswith("/3dmodel")), "3D/3dmodel.model")
        model = package.xml(part)
        items = [package.instance(part, item, 0) for item in model.iterfind("{*}build/{*}item")]
        package.warn_of_slicer_volumes()
        return placed(path, Node(children=items + package.unbuilt()), package.unit(part))


@dataclass
class _Package:
    archive: zipfile.ZipFile
    assets: Assets
    _documents: dict[str, Element] = field(default_factory=dict)
    _resources: dict[str, dict[str, Element]] = field(default_factory=dict)
    _objects: dict[Element, Node] = field(default_factory=dict)

    def read(self, name: str) -> bytes:
        names = {_key(entry): entry for entry in self.archive.namelist()}
        return self.archive.read(names.get(_key(name), name))

    def xml(self, name: str) -> Element:
        if (key := _key(name)) not in self._documents:
            root = self._documents[key] = parse_xml(self.assets.path, self.read(name))
            required = [root.nsmap.get(prefix, prefix) for prefix in root.get("requiredextensions", "").split()]
            if unknown := [extension for extension in required if not extension.endswith(_UNDERSTOOD)]:
                self.assets.warn(f"it requires {listed(unknown)}, which is not read, so parts may be lost or wrong")
        return self._documents[key]

    def unit(self, part: str) -> float:
        if (unit := self.xml(part).get("unit", "millimeter")) not in _METRES:
            raise InputError(f"{self.assets.path} says that its unit is {unit!r}; 3MF has {', '.join(_METRES)}")
        return _METRES[unit]

    def resource(self, part: str, identifier: str) -> Element:
        if part not in self._resources:
            self._resources[part] = {item.get("id"): item for item in self.xml(part).find("{*}resources")}
        if identifier not in self._resources[part]:
            raise ValueError(f"the resource {identifier} is missing")
        return self._resources[part][identifier]

    def instance(self, part: str, reference: Element, depth: int) -> Node:
        """An item of the build, or a component."""
        if depth > DEEPEST_NESTING:
            raise too_deep(self.assets.path)
        other = _key(reference.get(_OTHER_PART, part))
        if (item := self.resource(other, reference.get("objectid"))) not in self._objects:
            components = item.iterfind("{*}components/{*}component")
            children = [self.instance(other, component, depth + 1) for component in components]
            node = self._objects[item] = Node(_name(item), np.eye(4), self._meshes(other, item), children)
            kinds = [tag(each) for each in (*item, *item.iterfind("{*}mesh/*")) if tag(each) not in _READ]
            node.unread = [f"a <{kind}>, which is not read (export it as triangles)" for kind in kinds]
            node.left_out = "supports for printing" if item.get("type") in ("support", "solidsupport") else ""
        matrix = np.eye(4)
        if reference.get("transform"):
            matrix[:3] = numbers(reference.get("transform")).reshape(4, 3).T
        # A part that states no unit is taken to share the unit of the one that uses it.
        ratio = self.unit(other) / self.unit(part) if self.xml(other).get("unit") else 1.0
        return Node("", matrix @ scaling(ratio), children=[self._objects[item]])

    def unbuilt(self) -> list[Node]:
        items = (item for root in self._documents.values() for item in root.iterfind("{*}resources/{*}object"))
        return [Node(_name(item), unread=[UNPLACED]) for item in items if item not in self._objects]

    def warn_of_slicer_volumes(self) -> None:
        settings = (self.archive.read(name) for name in self.archive.namelist() if name.endswith(".config"))
        if kinds := sorted({kind.decode() for text in settings for kind in _NOT_SOLID.findall(text)}):
            self.assets.warn(f"a slicer's {listed(kinds)} is read as solid; export the parts without it")

    def _meshes(self, part: str, item: Element) -> list[Mesh]:
        points = item.iterfind("{*}mesh/{*}vertices/{*}vertex")
        vertices = numbers(" ".join(point.attrib[axis] for point in points for axis in "xyz"))
        by_property = defaultdict(list)
        for face in item.iterfind("{*}mesh/{*}triangles/{*}triangle"):
            first = face.get("p1", item.get("pindex", 0))
            row = face.get("v1"), face.get("v2"), face.get("v3"), first, face.get("p2", first), face.get("p3", first)
            by_property[face.get("pid", item.get("pid"))].append(row)
        meshes = []
        for group, rows in by_property.items():
            faces = np.array([row[:3] for row in rows], dtype=np.int64)
            paint = partial(self._painted, part, vertices, faces, [row[3:] for row in rows], group)
            meshes.append(self.assets.painted(_name(item), vertices, faces, paint))
        return meshes

    def _painted(self, part: str, vertices: Array, faces: Array, rows: ArrayLike, identifier: str | None) -> Mesh:
        if identifier is None:
            return surface(vertices, faces)
        group, properties = self.resource(part, identifier), np.array(rows, dtype=np.int64)
        if tag(group) == "texture2dgroup":
            texture = self.assets.texture(self.read(self.resource(part, group.get("texid")).get("path")))
            uv = from_bottom_left([(float(point.get("u")), float(point.get("v"))) for point in group])
            return surface(vertices, faces, None, texture, uv[properties])
        if tag(group) not in ("basematerials", "colorgroup"):
            raise ValueError(f"it is <{tag(group)}>")
        levels = [list(bytes.fromhex((entry.get("displaycolor") or entry.get("color"))[1:7])) for entry in group]
        return surface(vertices, faces, linear_from_srgb(np.array(levels) / 255)[properties].mean(axis=1))


def _key(name: str) -> str:
    """Names in the package are URIs, in any letter case."""
    return unquote(name).lstrip("/").lower()


def _name(item: Element) -> str:
    return item.get("name") or f"object {item.get('id')}"
