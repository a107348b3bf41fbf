"""Parts of a mesh that turn about fixed lines of the rest, which is called the bus."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from berthsight.geometry.joints import JOINT_COLUMNS, turn_points
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation
from berthsight.numerics.arrays import Array

MOST_HINGES = 6
# What a mesh works out from its paint alone, and so need not work out again when a part turns.
_PAINT = ("grey_colours", "face_albedo", "is_painted", "grey_textures", "texture_atlas")


@dataclass(frozen=True, eq=False)
class Leaf:
    """Faces that turn together about one line. They share no vertex with any other face."""

    axis: Array
    """(3,) unit vector in the body frame. Angles are right-handed about it."""
    point_m: Array
    """(3,) a point on the line."""
    faces: Array
    """(f,) int32 rows of the mesh's faces."""

    def turn(self, angle_rad: float) -> Pose:
        rotation = exp_rotation(angle_rad * self.axis)
        return Pose(rotation, self.point_m - rotation @ self.point_m)

    def lever_m(self, mesh: Mesh) -> float:
        """How far it reaches from its line."""
        arms = np.cross(mesh.vertices[np.unique(mesh.faces[self.faces])] - self.point_m, self.axis)
        return float(np.linalg.norm(arms, axis=1).max())


@dataclass(frozen=True, eq=False)
class Hinge:
    """One unknown angle, and what it turns."""

    name: str
    low_rad: float
    high_rad: float
    angle_rad: float
    """The angle at which the mesh is stored."""
    leaves: tuple[Leaf, ...]
    """Several, if one drive turns parts about different lines."""

    @property
    def is_endless(self) -> bool:
        return self.high_rad - self.low_rad > math.tau - 1e-6

    def wrapped(self, angle_rad: float) -> float:
        """The same position, by whole turns as near to the middle of the range as it can be."""
        middle = (self.low_rad + self.high_rad) / 2
        return middle + math.remainder(angle_rad - middle, math.tau)

    def within_range(self, angle_rad: float) -> float:
        return min(max(self.wrapped(angle_rad), self.low_rad), self.high_rad)

    def steps(self, step_rad: float) -> Array:
        """Angles over the whole range, at most so far apart."""
        count = math.ceil((self.high_rad - self.low_rad) / step_rad - 1e-9)
        return np.linspace(self.low_rad, self.high_rad, count + 1)[: count + (not self.is_endless)]


@dataclass(frozen=True, slots=True, eq=False)
class HingedPose(Pose):
    """A pose of the bus, with the angles of its hinges. Where a plain pose stands for one, they are not known."""

    angles_rad: Array
    """(hinges,)."""
    joints: Array
    """Its linkage's."""

    def __matmul__(self, other: Pose) -> HingedPose:
        return self.moved_to(Pose.__matmul__(self, other))

    def perturbed(self, step: Array) -> HingedPose:
        return self.moved_to(Pose.perturbed(self, step))

    def moved_to(self, pose: Pose) -> HingedPose:
        return HingedPose(pose.rotation, pose.translation, self.angles_rad, self.joints)

    def with_angle(self, hinge: int, angle_rad: float) -> HingedPose:
        angles = self.angles_rad.copy()
        angles[hinge] = angle_rad
        return HingedPose(self.rotation, self.translation, angles, self.joints)


def with_angles_of(source: Pose, pose: Pose) -> Pose:
    """`pose`, with the angles of `source` if that has any."""
    return source.moved_to(pose) if isinstance(source, HingedPose) else pose


def body_points(points: Array, pose: Pose) -> Array:
    """Edge points where they lie in the body frame at the pose's angles."""
    if not isinstance(pose, HingedPose) or points.shape[1] < 9:
        return points
    turn_points(points, pose.joints, pose.angles_rad, placed := np.empty_like(points))
    return placed


@dataclass(frozen=True, eq=False)
class Linkage:
    """A mesh with its hinges, which may be none. Its parts are numbered: the bus 0, then each hinge's leaves."""

    mesh: Mesh
    hinges: tuple[Hinge, ...] = ()

    @cached_property
    def leaves(self) -> tuple[Leaf, ...]:
        return tuple(leaf for hinge in self.hinges for leaf in hinge.leaves)

    @cached_property
    def drives(self) -> Array:
        """(leaves,) the hinge that turns each."""
        return np.array([index for index, hinge in enumerate(self.hinges) for _ in hinge.leaves], dtype=np.int64)

    @cached_property
    def stored_angles(self) -> Array:
        return np.array([hinge.angle_rad for hinge in self.hinges])

    @cached_property
    def face_parts(self) -> Array:
        parts = np.zeros(len(self.mesh.faces), dtype=np.int32)
        for part, leaf in enumerate(self.leaves, 1):
            parts[leaf.faces] = part
        return parts

    @cached_property
    def vertex_parts(self) -> Array:
        parts = np.zeros(len(self.mesh.vertices), dtype=np.int32)
        parts[self.mesh.faces] = self.face_parts[:, None]
        return parts

    @cached_property
    def swept_radius(self) -> float:
        """Metres from the stored mesh's centre that no vertex passes, at any angle."""
        radius, centre = self.mesh.radius, self.mesh.centre
        for leaf, rows in zip(self.leaves, self._vertex_rows, strict=True):
            places = np.vstack((self.mesh.vertices[rows], centre)) - leaf.point_m
            along, out = places @ leaf.axis, np.linalg.norm(np.cross(places, leaf.axis), axis=1)
            radius = max(radius, float(np.hypot(along[:-1] - along[-1], out[:-1] + out[-1]).max()))
        return radius

    @cached_property
    def joints(self) -> Array:
        """(leaves, 11) with the columns of `geometry.joints`."""
        table = []
        for leaf, drive in zip(self.leaves, self.drives.tolist(), strict=True):
            hinge, lever = self.hinges[drive], max(leaf.lever_m(self.mesh), 1e-3 * self.mesh.radius)
            table.append([*leaf.axis, *leaf.point_m, drive, hinge.angle_rad, hinge.low_rad, hinge.high_rad, lever])
        return np.array(table).reshape(-1, JOINT_COLUMNS)

    def posed(self, pose: Pose, angles_rad: Array) -> HingedPose:
        return HingedPose(pose.rotation, pose.translation, angles_rad, self.joints)

    def mesh_of(self, pose: Pose) -> Mesh:
        """At the pose's angles, or as stored if it has none."""
        return self.mesh_at(pose.angles_rad) if isinstance(pose, HingedPose) else self.mesh

    def part_mesh(self, part: int) -> Mesh:
        """One part alone, as stored. It keeps the whole's `centre` and `radius`, which views are aimed by."""
        alone = self.mesh.with_faces(self.face_parts == part)
        vars(alone).update(centre=self.mesh.centre, radius=self.mesh.radius)
        return alone

    def random_angles(self, rng: np.random.Generator) -> Array:
        """(hinges,) drawn evenly over each range. With no hinge, nothing is drawn from `rng`."""
        return np.array([rng.uniform(hinge.low_rad, hinge.high_rad) for hinge in self.hinges])

    def turns(self, angles_rad: Array) -> list[Pose]:
        """For each leaf, the motion of the body frame that takes it from where it is stored to these angles."""
        changes = (angles_rad - self.stored_angles)[self.drives].tolist()
        return [leaf.turn(change) for leaf, change in zip(self.leaves, changes, strict=True)]

    def mesh_at(self, angles_rad: Array) -> Mesh:
        """The same faces, turned. Its `centre` is the stored mesh's, and its `radius` the swept one."""
        mesh = self.mesh
        if not self.hinges:
            return mesh
        vertices, normals = mesh.vertices.copy(), mesh.face_normals.copy()
        for leaf, rows, turn in zip(self.leaves, self._vertex_rows, self.turns(angles_rad), strict=True):
            vertices[rows] = turn.apply(vertices.take(rows, axis=0))
            normals[leaf.faces] = normals.take(leaf.faces, axis=0) @ turn.rotation.T
        turned = replace(mesh, vertices=vertices)
        known = {name: getattr(mesh, name) for name in _PAINT}
        vars(turned).update(known, face_normals=normals, centre=mesh.centre, radius=self.swept_radius)
        return turned

    @cached_property
    def _vertex_rows(self) -> tuple[Array, ...]:
        return tuple(np.flatnonzero(self.vertex_parts == part + 1) for part in range(len(self.leaves)))
