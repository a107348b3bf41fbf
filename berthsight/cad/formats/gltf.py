"""glTF 2 and GLB.

trimesh is not used, since it passes silently over what changes the shape or the look: quantised and sparse arrays,
triangle fans, instancing and texture transforms, and it gives zeros for what it cannot decompress.
"""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from berthsight.cad.formats.gltf_arrays import GltfArrays, embedded
from berthsight.cad.formats.scene import HIDDEN, LINES, UNPLACED, Cad, Node, listed, placed, require_within_limits
from berthsight.cad.formats.skinning import skinned
from berthsight.cad.formats.surfaces import fan, strip, surface
from berthsight.datasets.text import DEEPEST_NESTING, too_deep
from berthsight.errors import InputError
from berthsight.geometry.mesh import PLAIN_ALBEDO, Mesh
from berthsight.geometry.rotations import matrix_from_quaternion
from berthsight.numerics.arrays import Array

_TRIANGLES, _STRIP, _FAN = 4, 5, 6
# Extensions that are applied, and those that cannot change a shape.
_UNDERSTOOD = re.compile(
    r"KHR_(draco_mesh_compression|mesh_quantization|node_visibility)|EXT_mesh_gpu_instancing|..._meshopt_compression"
    r"|\w+_(materials|texture|lights?|animation|audio|xmp|techniques)(_\w+)?"
)


def read_gltf(path: Path, content: bytes) -> Cad:
    return placed(path, GltfScene(path, content).root, 1.0)


class GltfScene:
    """The default scene at rest: morph targets at their default weights, and skins as their joints stand."""

    def __init__(self, path: Path, content: bytes) -> None:
        self._arrays = GltfArrays(path, content)
        header = self.header = self._arrays.header
        if not str(header["asset"].get("version", "2")).startswith("2"):
            raise InputError(f"{path} is glTF {header['asset']['version']}; export it as glTF 2")
        if unknown := [name for name in header.get("extensionsRequired", ()) if not _UNDERSTOOD.fullmatch(name)]:
            self._arrays.assets.warn(f"it requires {listed(unknown)}, which is not read, so parts may be lost or wrong")
        tables = header.get("nodes", [])
        self._parents = {child: index for index, table in enumerate(tables) for child in table.get("children", ())}
        self._shapes: dict[tuple[int, tuple[float, ...], int | None], Node] = {}
        self.nodes = [Node(str(table.get("name") or ""), _matrix(table)) for table in tables]
        tops = [index for index in range(len(tables)) if index not in self._parents]
        roots = header["scenes"][header.get("scene", 0)].get("nodes", []) if header.get("scenes") else tops
        shown, waiting = set(), list(roots)
        while waiting:
            if (index := waiting.pop()) not in shown:
                shown.add(index)
                self._fill(index)
                waiting += tables[index].get("children", ())
        self.root = Node(children=[*(self.nodes[index] for index in roots), *self._unplaced(shown)])

    def _unplaced(self, shown: set[int]) -> list[Node]:
        tables, meshes = self.header.get("nodes", []), self.header.get("meshes", [])
        names = [self._name(index) for index, table in enumerate(tables) if "mesh" in table and index not in shown]
        used = {table.get("mesh") for table in tables}
        names += [str(mesh.get("name", f"mesh {index}")) for index, mesh in enumerate(meshes) if index not in used]
        return [Node(name, unread=[UNPLACED]) for name in names]

    def _name(self, index: int) -> str:
        mesh = self.header["nodes"][index]["mesh"]
        return self.nodes[index].name or str(self.header["meshes"][mesh].get("name", f"mesh {mesh}"))

    def _fill(self, index: int) -> None:
        node, table = self.nodes[index], self.header["nodes"][index]
        node.children = [self.nodes[child] for child in table.get("children", ())]
        if not table.get("extensions", {}).get("KHR_node_visibility", {}).get("visible", True):
            node.left_out = HIDDEN
        if "externalAsset" in table:
            node.unread = ["a link to another file, which is not followed"]
        if "mesh" not in table:
            return
        weights = table.get("weights", self.header["meshes"][table["mesh"]].get("weights", ()))
        key = table["mesh"], tuple(weights), table.get("skin")
        if key not in self._shapes:
            self._shapes[key] = self._shape(self._name(index), *key)
        shape = self._shapes[key]
        # Only its joints place a skinned mesh, so the transforms above it are undone.
        undone = np.linalg.inv(self._file_from_node(index)) if "skin" in table else np.eye(4)
        copies = [undone @ matrix for matrix in _instance_matrices(self._arrays, table)]
        node.children += [Node("", matrix, shape.meshes, unread=shape.unread) for matrix in copies]

    def _file_from_node(self, index: int) -> Array:
        matrix = np.eye(4)
        for _ in range(DEEPEST_NESTING):
            matrix = self.nodes[index].parent_from_node @ matrix
            if index not in self._parents:
                return matrix
            index = self._parents[index]
        raise too_deep(self._arrays.path)

    def _shape(self, name: str, mesh: int, weights: tuple[float, ...], skin: int | None) -> Node:
        meshes, unread = [], []
        for primitive in self.header["meshes"][mesh]["primitives"]:
            if primitive.get("mode", _TRIANGLES) not in (_TRIANGLES, _STRIP, _FAN):
                unread.append(LINES)
            elif "POSITION" not in primitive["attributes"]:
                unread.append("a primitive with no positions")
            else:
                meshes.append(self._mesh(name, primitive, weights, skin))
        return Node(meshes=meshes, unread=unread)

    def _mesh(self, name: str, primitive: dict[str, Any], weights: tuple[float, ...], skin: int | None) -> Mesh:
        arrays = self._arrays
        joints = [key for key in primitive["attributes"] if key.startswith("JOINTS_") and skin is not None]
        shares = [key.replace("JOINTS", "WEIGHTS") for key in joints]
        attributes, indices = arrays.primitive(primitive, {"POSITION", *joints, *shares})
        vertices = attributes["POSITION"].astype(float)
        for weight, target in zip(weights, primitive.get("targets", ()), strict=False):
            if weight and "POSITION" in target and not arrays.is_zeros(target["POSITION"]):
                vertices += weight * arrays.accessor(target["POSITION"]).astype(float)
        if skin is not None and joints:
            joint, share = (np.hstack([attributes[key] for key in keys]) for keys in (joints, shares))
            vertex = np.repeat(np.arange(len(vertices)), joint.shape[1])
            vertices = skinned(vertices, self._joint_matrices(skin), vertex, joint.ravel().astype(int), share.ravel())
        mode = _TRIANGLES if "KHR_draco_mesh_compression" in primitive.get("extensions", {}) else primitive.get("mode")
        order = np.arange(len(vertices)) if indices is None else indices.astype(np.int64)
        faces = strip(order) if mode == _STRIP else fan(order) if mode == _FAN else order.reshape(-1, 3)
        return arrays.assets.painted(name, vertices, faces, lambda: _painted(arrays, name, primitive, vertices, faces))

    def _joint_matrices(self, skin: int) -> Array:
        table = self.header["skins"][skin]
        matrices = np.array([self._file_from_node(joint) for joint in table["joints"]])
        if "inverseBindMatrices" not in table:
            return matrices
        columns = self._arrays.accessor(table["inverseBindMatrices"])[: len(matrices)]
        return matrices @ columns.reshape(-1, 4, 4).transpose(0, 2, 1)


def _matrix(table: dict[str, Any]) -> Array:
    def numbers(key: str, *default: float) -> Array:
        with suppress(TypeError, ValueError):
            if (values := np.array(table.get(key, default), dtype=float)).shape == (len(default),):
                return values
        raise ValueError(f"the {key} of the node {table.get('name', '')!r} needs {len(default)} numbers")

    if "matrix" in table:
        return numbers("matrix", *np.zeros(16)).reshape(4, 4).T
    matrix = np.eye(4)
    matrix[:3, :3] = matrix_from_quaternion(np.roll(numbers("rotation", 0, 0, 0, 1), 1)) * numbers("scale", 1, 1, 1)
    matrix[:3, 3] = numbers("translation", 0, 0, 0)
    return matrix


def _instance_matrices(arrays: GltfArrays, table: dict[str, Any]) -> list[Array]:
    attributes = table.get("extensions", {}).get("EXT_mesh_gpu_instancing", {}).get("attributes", {})
    columns = {name.lower(): arrays.accessor(index) for name, index in attributes.items()}
    count = min(map(len, columns.values()), default=1)
    require_within_limits(arrays.path, 0, count)
    return [_matrix({name: values[row] for name, values in columns.items()}) for row in range(count)]


def _painted(arrays: GltfArrays, name: str, primitive: dict[str, Any], vertices: Array, faces: Array) -> Mesh:
    material = arrays.header["materials"][primitive["material"]] if "material" in primitive else None
    colour, picture = _base_colour(material or {})
    transform = picture.get("extensions", {}).get("KHR_texture_transform", {})
    uv_name = f"TEXCOORD_{transform.get('texCoord', picture.get('texCoord', 0))}"
    wanted = {"COLOR_0", uv_name if picture else ""} & primitive["attributes"].keys()
    attributes = arrays.primitive(primitive, wanted)[0] if wanted else {}
    if material and material.get("alphaMode", "OPAQUE") != "OPAQUE" and colour[3:].tolist() == [0]:
        arrays.assets.warn_of_transparent(name)
    colour = colour[:3]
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


def _base_colour(material: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
    if older := material.get("extensions", {}).get("KHR_materials_pbrSpecularGlossiness"):
        return np.array(older.get("diffuseFactor", (1, 1, 1)), dtype=float), older.get("diffuseTexture", {})
    table = material.get("pbrMetallicRoughness", {})
    return np.array(table.get("baseColorFactor", (1, 1, 1)), dtype=float), table.get("baseColorTexture", {})


def _texture(arrays: GltfArrays, index: int) -> Array | None:
    table = arrays.header["textures"][index]
    sources = [choice["source"] for choice in (table, *table.get("extensions", {}).values()) if "source" in choice]
    if not sources:
        raise ValueError("its texture has no image")
    image = arrays.header["images"][sources[0]]
    return arrays.assets.texture(embedded(image["uri"]) if "uri" in image else arrays.view(image["bufferView"]))
