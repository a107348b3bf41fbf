"""Reading a CAD file into placed, coloured pieces."""

import io
from dataclasses import dataclass
from pathlib import Path

import trimesh

from berthsight.errors import InputError
from berthsight.training.cad_colours import Painter
from berthsight.training.cad_gltf import read_gltf
from berthsight.training.cad_parts import Piece, transformed


@dataclass(frozen=True, eq=False)
class Cad:
    """A file's surfaces, in the file's own frame and numbers."""

    pieces: tuple[Piece, ...]
    metres_per_unit: float | None
    """As the file states it, if it does."""


def read_cad(path: Path) -> Cad:
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    kind, content = path.suffix.lower()[1:], path.read_bytes()
    if kind in ("glb", "gltf"):
        scene, paints = read_gltf(path, content)
    else:
        resolver = trimesh.resolvers.FilePathResolver(str(path))
        scene, paints = trimesh.load_scene(io.BytesIO(content), kind, resolver, process=False), {}
    painter = Painter(str(path), kind in ("glb", "gltf", "dae"), paints)
    pieces = []
    for node in scene.graph.nodes_geometry:
        matrix, name = scene.graph[node]
        if isinstance(scene.geometry[name], trimesh.Trimesh):
            pieces.append(Piece((node,), transformed(painter.mesh_of(scene.geometry[name]), matrix)))
    return Cad(tuple(pieces), None)
