"""COLLADA, through pycollada. The file's `up_axis` is not applied, so the body frame stays the file's own."""

import io
from functools import cache
from pathlib import Path
from typing import Any

import collada
import numpy as np

from berthsight.geometry.mesh import Mesh
from berthsight.training.cad.scene import Cad, Node, placed
from berthsight.training.cad.surfaces import Assets, from_bottom_left, surface, triangulated


def read_collada(path: Path, content: bytes) -> Cad:
    # Lights, cameras and effects that pycollada does not know are common and harmless; damaged geometry is not.
    forgiven = [collada.common.DaeUnsupportedError, collada.common.DaeBrokenRefError]
    document, assets = collada.Collada(io.BytesIO(content), ignore=forgiven), Assets(path)
    drawn = {instance.get("url", "")[1:] for instance in document.xmlnode.iter(document.tag("instance_geometry"))}
    if lost := sorted(name for name in drawn if name not in document.geometries):
        raise ValueError(f"the geometry {lost[0]!r} is missing, or is not a mesh")

    @cache
    def convert(item: Any) -> Node:
        if isinstance(item, collada.scene.GeometryNode):
            effects = {binding.symbol: binding.target.effect for binding in item.materials}
            solid = [p for p in item.geometry.primitives if not isinstance(p, collada.lineset.LineSet) and len(p)]
            return Node(meshes=[_mesh(assets, primitive, effects.get(primitive.material)) for primitive in solid])
        if isinstance(item, collada.scene.NodeNode):
            return convert(item.node)
        if isinstance(item, collada.scene.Node):
            name = item.xmlnode.get("name") or item.id or ""
            return Node(name, np.array(item.matrix, dtype=float), children=[convert(child) for child in item.children])
        return Node()

    scene = document.scene or next(iter(document.scenes), None)
    root = Node(children=[convert(node) for node in scene.nodes] if scene else [])
    return placed(path, root, float(document.assetInfo.unitmeter or 1.0))


def _mesh(assets: Assets, primitive: Any, effect: Any) -> Mesh:
    indices = primitive.vertex_index.ravel()
    corners = primitive.vertex[indices]
    polygons = isinstance(primitive, collada.polylist.Polylist)
    faces = triangulated(corners, np.asarray(primitive.vcounts) if polygons else np.full(len(indices) // 3, 3))
    diffuse = getattr(effect, "diffuse", None)
    if isinstance(diffuse, collada.material.Map):
        if not primitive.texcoordset:
            return surface(corners, faces)
        uv = from_bottom_left(primitive.texcoordset[0][primitive.texcoord_indexset[0].ravel()])
        return surface(corners, faces, None, assets.texture(diffuse.sampler.surface.image.path), uv[faces])
    if colours := primitive.sources.get("COLOR"):
        offset, source = colours[0][0], colours[0][4]
        return surface(corners, faces, source.data[primitive.index[..., offset].ravel(), :3][faces].mean(axis=1))
    return surface(corners, faces, None if diffuse is None else diffuse[:3])
