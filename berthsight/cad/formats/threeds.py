"""3DS, through Assimp, which is installed as an extra."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from berthsight.cad.formats.scene import HIDDEN, UNPLACED, Cad, Node, placed
from berthsight.cad.formats.surfaces import Assets, from_bottom_left, linear_from_srgb, surface
from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh

_MAIN, _EDITOR, _OBJECT, _OBJECT_HIDDEN, _TRIANGLES = 0x4D4D, 0x3D3D, 0x4000, 0x4010, 0x4100
_CHUNK_HEADER_BYTES = 6


def read_3ds(path: Path, content: bytes) -> Cad:
    if content[:2] != b"MM" or len(content) < int.from_bytes(content[2:6], "little"):
        raise InputError(f"{path} is cut short, or is not a 3DS file; copy or export it again")
    try:
        import assimp_py
    except ImportError as error:
        raise InputError(
            f"{path} is 3DS. Install its reader (pip install 'berthsight[3ds]'), or convert the file: "
            f"assimp export {path.name} {path.stem}.glb"
        ) from error
    scene, assets = assimp_py.import_file(str(path), assimp_py.Process_Triangulate), Assets(path)

    def mesh(source: Any) -> Mesh:
        material, faces = scene.materials[source.material_index], np.array(source.indices).reshape(-1, 3)
        names = material["TEXTURES"].get(assimp_py.TextureType_DIFFUSE)
        if names and source.texcoords and (texture := assets.texture(names[0])) is not None:
            uv = from_bottom_left(np.array(source.texcoords[0]).reshape(source.num_vertices, -1))
            return surface(source.vertices, faces, None, texture, uv[faces])
        return surface(source.vertices, faces, linear_from_srgb(material["COLOR_DIFFUSE"][:3]))

    def convert(node: Any) -> Node:
        own = [shapes[index] for index in node.mesh_indices]
        shown.update(shape.aliases[0] for shape in own)
        own = [replace(shape, aliases=()) if node.name in shape.aliases else shape for shape in own]
        return Node(node.name, np.array(node.transformation), children=[*own, *map(convert, node.children)])

    # Assimp names a mesh by the number of its object.
    objects = [(name, kinds) for name, kinds in _objects(content) if _TRIANGLES in kinds]
    owners = {str(number): each for number, each in enumerate(objects)}
    shapes, shown = list[Node](), set[str]()
    for source in scene.meshes:
        name, kinds = owners.get(source.name) or (source.name, dict(objects).get(source.name, set()))
        shapes.append(Node(meshes=[mesh(source)], aliases=[name], left_out=HIDDEN if _OBJECT_HIDDEN in kinds else ""))
    # Assimp turns the root to put y up, which would change the body frame.
    root = replace(convert(scene.root_node), name="", parent_from_node=np.eye(4))
    return placed(
        path, Node(children=[root, *(Node(name, unread=[UNPLACED]) for name, _ in objects if name not in shown)])
    )


def _objects(content: bytes) -> Iterator[tuple[str, set[int]]]:
    """Each object's name and the kinds of its chunks. Assimp does not say which are hidden, or which it passes over."""
    for kind, body in _chunks(content):
        if kind in (_MAIN, _EDITOR):
            yield from _objects(body)
        elif kind == _OBJECT:
            name, _, rest = body.partition(b"\0")
            yield name.decode(errors="replace"), {inner for inner, _ in _chunks(rest)}


def _chunks(content: bytes) -> Iterator[tuple[int, bytes]]:
    start = 0
    while (length := int.from_bytes(content[start + 2 : start + _CHUNK_HEADER_BYTES], "little")) >= _CHUNK_HEADER_BYTES:
        yield (
            int.from_bytes(content[start : start + 2], "little"),
            content[start + _CHUNK_HEADER_BYTES : start + length],
        )
        start += length
