"""The faces of a COLLADA geometry, and the diffuse colours of its materials."""

from functools import partial

import numpy as np

from berthsight.cad.formats.collada_document import Document, inputs
from berthsight.cad.formats.scene import LINES, Node
from berthsight.cad.formats.surfaces import bridged, fan, from_bottom_left, strip, surface, triangulated
from berthsight.cad.formats.xml_text import Element, numbers, tag
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array

_SURFACES = ("triangles", "polylist", "polygons", "tristrips", "trifans")
_NO_GEOMETRY = ("asset", "extra", "source", "vertices")


def positions(document: Document, geometry: Element) -> Array:
    vertices = geometry.find("{*}mesh/{*}vertices")
    return np.zeros((0, 3)) if vertices is None else document.table(inputs(vertices)["POSITION"])[:, :3]


def geometry_node(
    document: Document, geometry: Element, points: Array, name: str, user: Document, instance: Element
) -> Node:
    """A geometry with its vertices at `points`, in the materials that `instance`, of the document `user`, binds."""
    bound = {each.get("symbol"): each for each in instance.iter("{*}instance_material")}
    meshes, unread = [], []
    for element in (each for child in geometry for each in (child if tag(child) == "mesh" else [child])):
        if tag(element) in _SURFACES:
            rows, faces = _faces(element, points)
            corners = points[rows[:, _offset(inputs(element)["VERTEX"])]] if len(rows) else points[:0]
            binding = bound.get(element.get("material"))
            paint = partial(_painted, document, element, rows, corners, faces, user, binding)
            meshes.append(document.assets.painted(name, corners, faces, paint))
        elif tag(element) in ("lines", "linestrips", "spline"):
            unread.append(LINES)
        elif tag(element) not in _NO_GEOMETRY:
            unread.append(f"a <{tag(element)}>, which is not read (export it as triangles)")
    return Node(meshes=meshes, unread=unread)


def _offset(given: Element) -> int:
    return int(given.get("offset", 0))


def _faces(primitive: Element, points: Array) -> tuple[Array, Array]:
    """A row of indices for each corner, one to an input; and (m, 3) indices of those rows."""
    width = 1 + max((_offset(each) for each in primitive.iterfind("{*}input")), default=0)
    elements = list(primitive.iter("{*}p", "{*}h"))
    lists = [numbers(each.text).astype(np.int64).reshape(-1, width) for each in elements]
    rows = np.concatenate([np.zeros((0, width), dtype=np.int64), *lists])
    place = f"the <{tag(primitive)}> at line {primitive.sourceline}"
    if not len(rows):
        if int(primitive.get("count", 0)):
            raise ValueError(f"{place} has lost its indices")
        return rows, np.zeros((0, 3), dtype=np.int64)
    vertex = rows[:, _offset(inputs(primitive)["VERTEX"])]
    if not 0 <= vertex.min() <= vertex.max() < len(points):
        raise ValueError(f"{place} uses a vertex that is not among its {len(points):,}")
    corners, order = points[vertex], np.arange(len(rows))
    runs = dict(zip(elements, np.split(order, np.cumsum([len(each) for each in lists])[:-1]), strict=True))
    if tag(primitive) in ("tristrips", "trifans"):
        return rows, np.concatenate([(strip if tag(primitive) == "tristrips" else fan)(run) for run in runs.values()])
    if tag(primitive) == "polygons":
        rings = [runs[each] for each in primitive.iterfind("{*}p")]
        for holed in primitive.iterfind("{*}ph"):
            rings.append(bridged(corners, runs[holed.find("{*}p")], [runs[hole] for hole in holed.iterfind("{*}h")]))
        order, counts = np.concatenate(rings), np.array([len(ring) for ring in rings])
    elif tag(primitive) == "polylist":
        counts = numbers(primitive.findtext("{*}vcount")).astype(np.int64)
    else:
        counts = np.full(len(rows) // 3, 3)
    if counts.sum() != len(order) or len(counts) < int(primitive.get("count", 0)):
        raise ValueError(f"{place} has indices for more or fewer faces than it declares")
    return rows, order[triangulated(corners[order], counts)]


def _painted(
    document: Document, primitive: Element, rows: Array, corners: Array, faces: Array, user: Document, binding: Element
) -> Mesh:
    def values(semantic: str, wanted_set: str | None = None) -> Array | None:
        """At each corner, from the primitive's own inputs or from those that its vertices share."""
        own = [each for each in primitive.iterfind("{*}input") if each.get("semantic") == semantic]
        if own:
            given = next((each for each in own if each.get("set") == wanted_set), own[0])
            return document.table(given)[rows[:, _offset(given)]]
        shared = inputs(primitive.getparent().find("{*}vertices")).get(semantic)
        return None if shared is None else document.table(shared)[rows[:, _offset(inputs(primitive)["VERTEX"])]]

    diffuse = None
    if binding is not None:
        owner, material = user.find(binding.get("target", ""), "material")
        owner, effect = owner.find(material.find("{*}instance_effect").get("url", ""), "effect")
        diffuse = effect.find("{*}profile_COMMON/{*}technique/*/{*}diffuse/*")
    if diffuse is not None and tag(diffuse) == "texture":
        sets = {each.get("semantic"): each.get("input_set") for each in binding.iterfind("{*}bind_vertex_input")}
        texture = _texture(owner, effect, diffuse.get("texture", ""))
        uv = values("TEXCOORD", sets.get(diffuse.get("texcoord")))
        return surface(corners, faces, None, texture, None if uv is None else from_bottom_left(uv)[faces])
    if (colours := values("COLOR")) is not None:
        return surface(corners, faces, colours[faces, :3].mean(axis=1))
    if diffuse is not None and tag(diffuse) == "param":
        diffuse = _parameters(effect)[diffuse.get("ref")][-1]
    return surface(corners, faces, None if diffuse is None else numbers(diffuse.text)[:3])


def _parameters(effect: Element) -> dict[str, Element]:
    return {each.get("sid"): each for each in effect.iter("{*}newparam")}


def _texture(document: Document, effect: Element, name: str) -> Array | None:
    """A sampler names a surface, which names an image. Exporters leave out either step, and version 1.5 the second."""
    parameters = _parameters(effect)
    while name in parameters:
        step = next(parameters.pop(name).iter("{*}source", "{*}init_from", "{*}instance_image"), None)
        name = name if step is None else step.get("url") or (step.text or "").strip()
    document, image = document.find(name, "image")
    if digits := image.findtext("{*}data") or image.findtext("{*}init_from/{*}hex"):
        return document.assets.texture(bytes.fromhex(digits))
    return document.assets.texture((image.findtext("{*}init_from/{*}ref") or image.findtext("{*}init_from")).strip())
