"""glTF 2 and GLB.

trimesh is not used, since it passes silently over what changes the shape or the look: quantised and sparse arrays,
triangle fans, instancing and texture transforms, and it gives zeros for what it cannot decompress.
"""

import math
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.mesh import PLAIN_ALBEDO, Mesh
from berthsight.geometry.rotations import matrix_from_quaternion
from berthsight.numerics.arrays import Array
from berthsight.training.cad.gltf_arrays import GltfArrays, embedded
from berthsight.training.cad.scene import Cad, Node, placed, require_within_limits
from berthsight.training.cad.surfaces import surface

_TRIANGLES, _STRIP, _FAN = 4, 5, 6


def read_gltf(path: Path, content: bytes) -> Cad:
    arrays = GltfArrays(path, content)
    header = arrays.header
    if not str(header["asset"].get("version", "2")).startswith("2"):
        raise InputError(f"{path} is glTF {header['asset']['version']}; export it as glTF 2")

    @cache
    def meshes(index: int) -> list[Mesh]:
        primitives = header["meshes"][index]["primitives"]
        return [_mesh(arrays, p) for p in primitives if p.get("mode", _TRIANGLES) in (_TRIANGLES, _STRIP, _FAN)]

    tables = header.get("nodes", [])
    nodes = [Node(str(table.get("name", "")), _matrix(table)) for table in tables]
    for node, table in zip(nodes, tables, strict=True):
        node.children = [nodes[child] for child in table.get("children", ())]
        if "mesh" in table:
            copies = [Node("", matrix, meshes(table["mesh"])) for matrix in _instance_matrices(arrays, table)]
            node.children += copies
    if header.get("scenes"):
        roots = [nodes[index] for index in header["scenes"][header.get("scene", 0)].get("nodes", ())]
    else:
        children = {child for node in nodes for child in node.children}
        roots = [node for node in nodes if node not in children]
    return placed(path, Node(children=roots), 1.0)


def _matrix(table: dict[str, Any]) -> Array:
    if "matrix" in table:
        return np.array(table["matrix"], dtype=float).reshape(4, 4).T
    x, y, z, w = table.get("rotation", (0, 0, 0, 1))
    matrix = np.eye(4)
    matrix[:3, :3] = matrix_from_quaternion(np.array([w, x, y, z], dtype=float)) * table.get("scale", (1, 1, 1))
    matrix[:3, 3] = table.get("translation", (0, 0, 0))
    return matrix


def _instance_matrices(arrays: GltfArrays, table: dict[str, Any]) -> list[Array]:
    attributes = table.get("extensions", {}).get("EXT_mesh_gpu_instancing", {}).get("attributes", {})
    columns = {name.lower(): arrays.accessor(index) for name, index in attributes.items()}
    count = min(map(len, columns.values()), default=1)
    require_within_limits(arrays.path, 0, count)
    return [_matrix({name: values[row] for name, values in columns.items()}) for row in range(count)]


def _mesh(arrays: GltfArrays, primitive: dict[str, Any]) -> Mesh:
    material = arrays.header["materials"][primitive["material"]] if "material" in primitive else None
    colour, picture = _base_colour(material or {})
    transform = picture.get("extensions", {}).get("KHR_texture_transform", {})
    uv_name = f"TEXCOORD_{transform.get('texCoord', picture.get('texCoord', 0))}"
    attributes, indices = arrays.primitive(primitive, {"POSITION", "COLOR_0", uv_name if picture else ""})
    vertices = attributes["POSITION"]
    mode = _TRIANGLES if "KHR_draco_mesh_compression" in primitive.get("extensions", {}) else primitive.get("mode")
    faces = _faces(np.arange(len(vertices)) if indices is None else indices.astype(np.int64), mode)
    texture = corner_uv = None
    if uv_name in attributes and (texture := _texture(arrays, picture["index"])) is not None:
        cosine, sine = math.cos(transform.get("rotation", 0)), math.sin(transform.get("rotation", 0))
        linear = np.array([[cosine, sine], [-sine, cosine]]) * transform.get("scale", (1, 1))
        corner_uv = (attributes[uv_name] @ linear.T + transform.get("offset", (0, 0)))[faces]
    if "COLOR_0" in attributes:
        colour = colour * attributes["COLOR_0"][faces, :3].mean(axis=1)
    elif material is None or (picture and texture is None):
        colour = colour * PLAIN_ALBEDO
    return surface(vertices, faces, colour, texture, corner_uv)


def _faces(indices: Array, mode: int | None) -> Array:
    if mode == _STRIP:
        return np.column_stack((indices[:-2], indices[1:-1], indices[2:]))
    if mode == _FAN:
        return np.column_stack((np.full_like(indices[2:], indices[0]), indices[1:-1], indices[2:]))
    return indices.reshape(-1, 3)


def _base_colour(material: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
    if older := material.get("extensions", {}).get("KHR_materials_pbrSpecularGlossiness"):
        return np.array(older.get("diffuseFactor", (1, 1, 1))[:3]), older.get("diffuseTexture", {})
    table = material.get("pbrMetallicRoughness", {})
    return np.array(table.get("baseColorFactor", (1, 1, 1))[:3]), table.get("baseColorTexture", {})


def _texture(arrays: GltfArrays, index: int) -> Array | None:
    table = arrays.header["textures"][index]
    sources = [choice["source"] for choice in (table, *table.get("extensions", {}).values()) if "source" in choice]
    if not sources:
        return None
    image = arrays.header["images"][sources[0]]
    return arrays.assets.texture(embedded(image["uri"]) if "uri" in image else arrays.view(image["bufferView"]))
