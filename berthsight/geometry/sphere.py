"""The geodesic sphere of viewpoints, which is fixed to the target."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import turn_from_z
from berthsight.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Sphere:
    """A bisected icosahedron. A finer sphere's nodes begin with a coarser one's, in the same order."""

    nodes: Array
    """(n, 3) unit directions from the target's centre towards the camera, in the body frame."""
    faces: Array
    """(m, 3) int32."""

    @cached_property
    def edges(self) -> Array:
        """(e, 2) pairs of neighbouring nodes."""
        return _unique_edges(self.faces)[0]

    @cached_property
    def edge_angle(self) -> float:
        """The mean angle between neighbours, radians."""
        first, second = self.nodes[self.edges.T]
        return float(np.arccos((first * second).sum(axis=1)).mean())

    @cached_property
    def rotations(self) -> Array:
        """(n, 3, 3) `camera_from_body` at each node, at zero roll."""
        return np.array([view_rotation(node) for node in self.nodes])


@cache
def geodesic_sphere(bisections: int = 3) -> Sphere:
    """Three bisections give 642 nodes, 1,280 faces and 1,920 edges."""
    golden = (1 + math.sqrt(5)) / 2
    nodes = np.array([np.roll([0, a, b * golden], turn) for turn in range(3) for a in (1, -1) for b in (1, -1)])
    touching = np.isclose(np.linalg.norm(nodes[:, None] - nodes, axis=2), 2)
    triples = itertools.combinations(range(12), 3)
    faces = np.array([(a, b, c) for a, b, c in triples if touching[a, b] and touching[b, c] and touching[a, c]])
    nodes /= np.linalg.norm(nodes, axis=1, keepdims=True)
    for _ in range(bisections):
        edges, edge_of_side = _unique_edges(faces)
        middles = nodes[edges].sum(axis=1)
        (a, b, c), (ab, bc, ca) = faces.T, (len(nodes) + edge_of_side).T
        nodes = np.vstack((nodes, middles / np.linalg.norm(middles, axis=1, keepdims=True)))
        faces = np.vstack([np.column_stack(face) for face in ((a, ab, ca), (b, bc, ab), (c, ca, bc), (ab, bc, ca))])
    return Sphere(nodes, faces.astype(np.int32))


def view_rotation(direction: Array) -> Array:
    """`camera_from_body` for a camera that lies along `direction` and looks back, at zero roll."""
    return turn_from_z(-direction).T.copy()


def view_pose(mesh: Mesh, direction: Array, distance_m: float) -> Pose:
    """The pose that puts the mesh's centre on the optical axis, seen from `direction`."""
    rotation = view_rotation(direction)
    return Pose(rotation, np.array([0, 0, distance_m]) - rotation @ mesh.centre)


def nearest_node(mesh: Mesh, camera_from_body: Pose) -> int:
    """The node of the 642 that lies most nearly between the mesh's centre and the camera."""
    towards = -(camera_from_body.translation @ camera_from_body.rotation) - mesh.centre
    return int((geodesic_sphere().nodes @ towards).argmax())


def _unique_edges(faces: Array) -> tuple[Array, Array]:
    sides = np.sort(faces[:, [[0, 1], [1, 2], [2, 0]]], axis=2).reshape(-1, 2)
    edges, edge_of_side = np.unique(sides, axis=0, return_inverse=True)
    return edges, edge_of_side.reshape(-1, 3)
