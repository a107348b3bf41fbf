"""The tree of nodes that every format is read into, and the limits on it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from berthsight.datasets.text import DEEPEST_NESTING, MEGABYTE, too_deep
from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array
from berthsight.training.mesh_edits import transformed

# Each is some twenty times that of NASA's model of the ISS or more, and keeps reading within a few gigabytes.
LARGEST_FILE_BYTES = 1024 * MEGABYTE
MOST_FACES = 5_000_000
MOST_PIECES = 100_000


@dataclass(eq=False)
class Node:
    """A node may be the child of several others, each of which makes an instance of it."""

    name: str = ""
    parent_from_node: Array = field(default_factory=lambda: np.eye(4))
    meshes: Sequence[Mesh] = ()
    children: Sequence[Node] = ()


@dataclass(frozen=True, eq=False)
class Piece:
    """One placed instance of a mesh."""

    names: tuple[str, ...]
    """Those of the nodes above it, outermost first."""
    mesh: Mesh


@dataclass(frozen=True, eq=False)
class Cad:
    """A file's surfaces, in the file's own frame and numbers."""

    pieces: tuple[Piece, ...]
    metres_per_unit: float | None
    """As the file states it, if it does."""


def require_within_limits(path: Path, faces: int, pieces: int = 0) -> None:
    for count, most, things in ((faces, MOST_FACES, "faces"), (pieces, MOST_PIECES, "parts")):
        if count > most:
            raise InputError(
                f"{path} has more than {most:,} {things}, the limit; export it more coarsely, or without its insides"
            )


def placed(path: Path, root: Node, metres_per_unit: float | None = None) -> Cad:
    """Every instance under `root`, with its nodes' transforms applied."""
    counts: dict[Node, tuple[int, int, int]] = {}

    def count(node: Node, depth: int) -> tuple[int, int, int]:
        """Faces, nodes and levels, without making the instances, of which a small file can ask for billions."""
        if node not in counts and depth <= DEEPEST_NESTING:
            below = [(0, 0, 0), *(count(child, depth + 1) for child in node.children)]
            faces, nodes, levels = zip(*below, strict=True)
            faces_here = sum(len(mesh.faces) for mesh in node.meshes)
            counts[node] = faces_here + sum(faces), max(1, len(node.meshes)) + sum(nodes), 1 + max(levels)
            require_within_limits(path, *counts[node][:2])
        if node not in counts or depth + counts[node][2] > DEEPEST_NESTING + 1:
            raise too_deep(path)
        return counts[node]

    count(root, 0)
    return Cad(tuple(_instances(root, (), np.eye(4))), metres_per_unit)


def _instances(node: Node, names: tuple[str, ...], file_from_parent: Array) -> Iterator[Piece]:
    names, file_from_node = (*names, node.name) if node.name else names, file_from_parent @ node.parent_from_node
    yield from (Piece(names, transformed(mesh, file_from_node)) for mesh in node.meshes if len(mesh.faces))
    for child in node.children:
        yield from _instances(child, names, file_from_node)
