"""Linear blend skinning, which glTF and COLLADA share."""

import numpy as np

from berthsight.numerics.arrays import Array


def skinned(points: Array, matrices: Array, vertex: Array, joint: Array, weight: Array) -> Array:
    """(n, 3) points moved by (j, 4, 4) matrices. The other arrays have a row for each influence of a joint on a vertex.

    A vertex's weights are made to sum to one, and a vertex with none stays where it is.
    """
    vertex, joint, weight = (values[weight != 0] for values in (vertex, joint, weight.astype(float)))
    moved = np.einsum("kij,kj->ki", matrices[joint, :3, :3], points[vertex]) + matrices[joint, :3, 3]
    sums, totals = np.zeros_like(points), np.bincount(vertex, weight, len(points))[:, None]
    np.add.at(sums, vertex, moved * weight[:, None])
    return np.divide(sums, totals, out=points.copy(), where=totals != 0)
