"""Turning the pieces of a target about its hinges, and gathering the free ones into the mesh's hinges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from berthsight.cad.target_schema import HingeTable
from berthsight.errors import InputError
from berthsight.geometry.hinges import MOST_HINGES, Hinge, Leaf
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation
from berthsight.numerics.arrays import Array

# One drive may turn a few parts about lines of their own. Each has its own stored views.
_MOST_LEAVES = 2 * MOST_HINGES


@dataclass(frozen=True, eq=False)
class Mount:
    """The free hinge that a piece is on, with its line in the frame that the piece is now in."""

    table: HingeTable
    axis: Array
    point_m: Array

    def is_with(self, other: "Mount") -> bool:
        """Whether the two turn as one body."""
        apart = math.hypot(*np.cross(other.point_m - self.point_m, self.axis))
        return self.table.name == other.table.name and math.dist(self.axis, other.axis) + apart < 1e-9


@dataclass(frozen=True, eq=False)
class MountedPiece:
    names: tuple[str, ...]
    """Those of the nodes and the parts above it."""
    mesh: Mesh
    mount: Mount | None = None
    tolerance_m: float | None = None

    def moved(self, pose: Pose) -> "MountedPiece":
        mount = self.mount and Mount(self.mount.table, pose.rotation @ self.mount.axis, pose.apply(self.mount.point_m))
        return replace(self, mesh=replace(self.mesh, vertices=pose.apply(self.mesh.vertices)), mount=mount)


def hinge_pose(hinge: HingeTable) -> Pose:
    rotation, point = exp_rotation(math.radians(hinge.angle_deg) * np.array(hinge.axis)), np.array(hinge.point_m)
    return Pose(rotation, point - rotation @ point)


def in_boxes(hinge: HingeTable, points: Array) -> Array:
    """Which of (n, 3) points lie in one of the hinge's boxes; all, if it has none."""
    inside = np.full(len(points), not hinge.boxes_m)
    for corners in np.array(hinge.boxes_m):
        inside |= ((points >= corners.min(axis=0)) & (points <= corners.max(axis=0))).all(axis=1)
    return inside


def turned(
    path: Path, pieces: Sequence[MountedPiece], named: set[MountedPiece], hinge: HingeTable
) -> list[MountedPiece]:
    """The pieces, with what the hinge takes of those `named` turned by it, and mounted on it if it is free."""
    mount = Mount(hinge, np.array(hinge.axis), np.array(hinge.point_m)) if hinge.range_deg else None
    result, found = [], not hinge.boxes_m
    for piece in pieces:
        taken = in_boxes(hinge, piece.mesh.vertices)[piece.mesh.faces].min(axis=1) & (piece in named)
        if not taken.any():
            result.append(piece)
            continue
        if mount and piece.mount:
            raise InputError(
                f"{path}: the free hinges {piece.mount.table.name!r} and {hinge.name!r} take the same faces; each "
                "turns about a fixed line of the bus, so give each its own nodes or boxes_m, or fix one"
            )
        found, mesh = True, piece.mesh if taken.all() else piece.mesh.with_faces(taken)
        result.append(replace(piece, mesh=mesh, mount=mount or piece.mount).moved(hinge_pose(hinge)))
        if not taken.all():
            result.append(replace(piece, mesh=piece.mesh.with_faces(~taken)))
    if not found:
        spans = np.vstack([piece.mesh.bounds for piece in pieces if piece in named] or [np.zeros(3)]).round(3)
        raise InputError(
            f"{path}: no face lies wholly inside the boxes_m of the hinge {hinge.name or hinge.axis!r}; they are in "
            f"metres, in the frame of a part that spans {spans.min(axis=0).tolist()} to {spans.max(axis=0).tolist()}"
        )
    return result


def rigid_bodies(pieces: Sequence[MountedPiece]) -> dict[Mount | None, list[MountedPiece]]:
    """The bus's pieces under None, then those of each leaf."""
    bodies: dict[Mount | None, list[MountedPiece]] = {None: []}
    for piece in pieces:
        known = (each for each in bodies if each and piece.mount and each.is_with(piece.mount))
        bodies.setdefault(next(known, piece.mount), []).append(piece)
    return bodies


def hinges_of(path: Path, bodies: dict[Mount | None, Mesh]) -> tuple[Hinge, ...]:
    """The hinges of the mesh that joins these in their order."""
    hinges: dict[str, Hinge] = {}
    start = 0
    for mount, mesh in bodies.items():
        faces = np.arange(start, start := start + len(mesh.faces), dtype=np.int32)
        if mount is None:
            continue
        table = mount.table
        if not len(faces):
            raise InputError(f"{path}: the free hinge {table.name!r} turns no face that has any area")
        low, high, angle = (math.radians(each) for each in (*(table.range_deg or ()), table.angle_deg))
        hinge = hinges.get(table.name, Hinge(table.name, low, high, angle, ()))
        if (hinge.low_rad, hinge.high_rad, hinge.angle_rad) != (low, high, angle):
            raise InputError(
                f"{path}: hinges named {table.name!r} are one drive, so they need the same range_deg and angle_deg; "
                "give them different names if they turn apart"
            )
        hinges[table.name] = replace(hinge, leaves=(*hinge.leaves, Leaf(mount.axis, mount.point_m, faces)))
    if len(hinges) > MOST_HINGES or len(bodies) - 1 > _MOST_LEAVES:
        raise InputError(
            f"{path} has {len(hinges)} free hinges on {len(bodies) - 1} lines, and the limit is {MOST_HINGES} on "
            f"{_MOST_LEAVES}; take range_deg off some of {', '.join(hinges)}"
        )
    return tuple(hinges.values())
