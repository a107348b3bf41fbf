"""The tree of nodes that every format is read into, the limits on it, and the account of what is left out."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from berthsight.cad.mesh_edits import transformed
from berthsight.datasets.text import DEEPEST_NESTING, MEGABYTE, too_deep
from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array

# Each is some twenty times that of NASA's model of the ISS or more, and keeps reading within a few gigabytes.
LARGEST_FILE_BYTES = 1024 * MEGABYTE
MOST_FACES = 5_000_000
MOST_PIECES = 100_000
_MOST_LISTED = 40

# Reasons for leaving geometry out. Each follows the words "left out, as".
HIDDEN = "hidden in the file"
LINES = "lines or points, which have no surface"
UNPLACED = "not placed in the file's scene"

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Joint:
    """A free hinge that the file declares. What it turns is placed at an angle of zero."""

    name: str
    point: Array
    axis: Array
    range_rad: tuple[float, float]
    rest_rad: float


@dataclass(eq=False)
class Node:
    """A node may be the child of several others, each of which makes an instance of it."""

    name: str = ""
    parent_from_node: Array = field(default_factory=lambda: np.eye(4))
    meshes: Sequence[Mesh] = ()
    children: Sequence[Node] = ()
    aliases: Sequence[str] = ()
    """Other names that it answers to."""
    left_out: str = ""
    """A reason to leave out the node and all below it."""
    unread: Sequence[str] = ()
    """The kinds of geometry that it holds and that are not among its meshes."""
    joint: Joint | None = None
    """In the node's frame. It turns the node and all below it."""


@dataclass(frozen=True, eq=False)
class Piece:
    """One placed instance of a mesh."""

    names: tuple[str, ...]
    """Those of the nodes above it, outermost first."""
    mesh: Mesh
    joint: Joint | None = None


@dataclass(frozen=True)
class Omission:
    """Geometry that is in the file and not in the mesh."""

    names: tuple[str, ...]
    reason: str


@dataclass(frozen=True, eq=False)
class Cad:
    """A file's surfaces, in the file's own frame and numbers."""

    pieces: tuple[Piece, ...]
    metres_per_unit: float | None
    """As the file states it, if it does."""
    omissions: tuple[Omission, ...] = ()


def require_within_limits(path: Path, faces: int, pieces: int = 0) -> None:
    for count, most, things in ((faces, MOST_FACES, "faces"), (pieces, MOST_PIECES, "parts")):
        if count > most:
            raise InputError(
                f"{path} has more than {most:,} {things}, the limit; export it more coarsely, or without its insides"
            )


def placed(path: Path, root: Node, metres_per_unit: float | None = None) -> Cad:
    """Every instance under `root`, with its nodes' transforms applied. All else that it holds is warned of."""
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
    found = list(_instances(root, (), np.eye(4), "", ""))
    if all(isinstance(each, Omission) for each in found):
        # Exporting a selection that happens to be hidden gives such a file.
        shown = list(_instances(root, (), np.eye(4), "", HIDDEN))
        if any(isinstance(each, Piece) for each in shown):
            _log.warning("%s: every surface in it is marked as hidden, so all are read", path)
            found = shown
    omissions = tuple(each for each in found if isinstance(each, Omission))
    for reason in dict.fromkeys(each.reason for each in omissions):
        names = [each.names[-1] if each.names else "" for each in omissions if each.reason == reason]
        _log.warning("%s: left out, as %s: %s", path, reason, listed(names))
    return Cad(tuple(each for each in found if isinstance(each, Piece)), metres_per_unit, omissions)


def _instances(
    node: Node, names: tuple[str, ...], file_from_parent: Array, reason: str, waived: str
) -> Iterator[Piece | Omission]:
    names = (*names, *(name for name in dict.fromkeys((*node.aliases, node.name)) if name))
    file_from_node = file_from_parent @ node.parent_from_node
    meshes = [mesh for mesh in node.meshes if len(mesh.faces)]
    reason = reason or ("" if node.left_out == waived else node.left_out)
    reason = reason or ("" if file_from_node[:3, :3].any() else "scaled to nothing")
    yield from (Omission(names, reason or kind) for kind in node.unread)
    if meshes and reason:
        yield Omission(names, reason)
    own = (Piece(names, transformed(mesh, file_from_node)) for mesh in meshes if not reason)
    below = (each for child in node.children for each in _instances(child, names, file_from_node, reason, waived))
    linear, shift = file_from_node[:3, :3], file_from_node[:3, 3]
    joint = node.joint and replace(node.joint, point=linear @ node.joint.point + shift, axis=linear @ node.joint.axis)
    for each in chain(own, below):
        yield replace(each, joint=joint) if joint and isinstance(each, Piece) else each


def listed(names: Iterable[str]) -> str:
    words = [repr(name) if name else "a part with no name" for name in dict.fromkeys(names)]
    more = f" and {len(words) - _MOST_LISTED:,} more" if len(words) > _MOST_LISTED else ""
    return ", ".join(words[:_MOST_LISTED]) + more


def scaling(factors: ArrayLike) -> Array:
    """The (4, 4) matrix of one factor, or of one for each axis."""
    return np.diag([*np.broadcast_to(np.asarray(factors, dtype=float), 3), 1.0])
