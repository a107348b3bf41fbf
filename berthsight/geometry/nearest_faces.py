"""How far a point is from each face of a mesh."""

import numpy as np

from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array


def face_distances(mesh: Mesh, point_m: Array) -> Array:
    """(faces,) metres from a (3,) point to the nearest place on each triangle."""
    corners = mesh.vertices[mesh.faces] - point_m
    sides, normals = np.roll(corners, -1, axis=1) - corners, mesh.face_normals
    along = -(corners * sides).sum(axis=2) / np.maximum((sides * sides).sum(axis=2), 1e-300)
    to_rim = np.linalg.norm(corners + along.clip(0, 1)[..., None] * sides, axis=2).min(axis=1)
    above = ((np.cross(corners, sides) * normals[:, None]).sum(axis=2) > 0).all(axis=1)
    return np.where(above, np.abs((corners[:, 0] * normals).sum(axis=1)), to_rim)
