"""What the mesh's tolerance, which is in metres, means for a fit at one range."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from berthsight.geometry.hinges import body_points
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.cholesky import factorise, solve_lower
from berthsight.numerics.kernels import kernel

NO_OFFSETS = np.empty((0, 2), np.float32)
"""For points of an exact mesh."""
# The frame is shrunk until the tolerance is this many pixels, which a precise pass reaches; but the target keeps the
# second length, since edges merge in a smaller image.
TOLERANCE_PX, _LEAST_LENGTH_PX = 1.5, 150
# No part is as rigid as its drawing, so each errs apart in each of so many by so many cells of the view.
_CELLS = 3
# The variance, in pixels squared, that the fit's unit weight stands for, beside which an offset's own is set.
_UNIT_VARIANCE = 1.0
# Places are listed along the mesh's edges this many times in a radius, to say which part a point is of.
_PLACES_A_RADIUS = 60


class _Parts(NamedTuple):
    nearest: KDTree
    vertices: Array
    """Of each listed place."""
    parts: Array
    faces: Array
    """For each vertex: its part, and a face of it."""


def face_tolerances(model: TargetModel, seeming_m: float) -> Array:
    """(faces,) as stated; or else all as the fits make them seem."""
    return np.broadcast_to(seeming_m, len(model.mesh.faces)) if model.tolerances_m is None else model.tolerances_m


def usual_tolerance_m(model: TargetModel, seeming_m: float) -> float:
    """As stated for most of the surface; or else as the fits make it seem."""
    return seeming_m if model.tolerances_m is None else model.derived(_median_tolerance)


def fitting_scale(tolerance_px: float, length_px: float) -> float:
    """By how much to shrink a frame in which the mesh errs by so much, and the target is so long."""
    return min(max(TOLERANCE_PX / max(tolerance_px, 1e-9), _LEAST_LENGTH_PX / length_px), 1.0)


def offsets_of(model: TargetModel, points: Array, pose: Pose, seeming_m: float) -> Array:
    """(n, 2) float32 for each edge point: the group that errs with it, and the weight that holds the group still."""
    table, seen = model.derived(_parts), pose.apply(body_points(points, pose)[:, :3])
    vertices = table.vertices[table.nearest.query(points[:, :3])[1]]
    slopes = seen[:, :2] / seen[:, 2:]
    cells = ((slopes - slopes.min(axis=0)) * (0.999 * _CELLS / (np.ptp(slopes, axis=0).max() + 1e-12))).astype(int)
    groups = np.unique((table.parts[vertices] * _CELLS + cells[:, 0]) * _CELLS + cells[:, 1], return_inverse=True)[1]
    tolerances = np.maximum(face_tolerances(model, seeming_m)[table.faces[vertices]], 1e-6 * model.mesh.radius)
    return np.column_stack((groups, _UNIT_VARIANCE / tolerances**2)).astype(np.float32)


def connected_parts(mesh: Mesh) -> Array:
    """(vertices,) the number of the piece that each is joined to."""
    one, other = mesh.faces[:, :2].ravel(), mesh.faces[:, 1:].ravel()
    return connected_components(coo_array((np.ones(len(one)), (one, other)), (len(mesh.vertices),) * 2), False)[1]


def _median_tolerance(model: TargetModel) -> float:
    assert model.tolerances_m is not None
    corners, order = model.mesh.vertices[model.mesh.faces], np.argsort(model.tolerances_m)
    areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)[
        order
    ].cumsum()
    return float(model.tolerances_m[order[np.searchsorted(areas, areas[-1] / 2)]])


def _parts(model: TargetModel) -> _Parts:
    mesh, ends = model.mesh, model.edges.ends
    first, along = mesh.vertices[ends[:, 0]], mesh.vertices[ends[:, 1]] - mesh.vertices[ends[:, 0]]
    counts = np.ceil(np.linalg.norm(along, axis=1) * _PLACES_A_RADIUS / mesh.radius + 1e-9).astype(int)
    edges = np.repeat(np.arange(len(ends)), counts)
    shares = (np.arange(len(edges)) - (counts.cumsum() - counts)[edges] + 0.5) / counts[edges]
    faces = np.zeros(len(mesh.vertices), int)
    faces[mesh.faces] = np.arange(len(mesh.faces))[:, None]
    return _Parts(KDTree(first[edges] + shares[:, None] * along[edges]), ends[edges, 0], connected_parts(mesh), faces)


@kernel
def marginalise_offsets(
    offsets: Array,
    points: Array,
    count: int,
    weights: Array,
    columns: tuple,
    unknowns: int,
    normal: Array,
    gradient: Array,
) -> None:
    """Take from the normal equations of `count` lines all that a shift of each group of them could explain.

    `points` are the lines' rows in `offsets`. `columns` are their Jacobian, its two further rows, and their residuals.
    """
    jacobian, bleed, glare, residual = columns
    groups, freedoms = int(offsets[:, 0].max()) + 1, len(jacobian)
    sums, holding, row = np.zeros((groups, freedoms + 3, 3)), np.zeros((groups, 3)), np.empty(freedoms + 3)
    for i in range(count):
        group, row[freedoms], row[freedoms + 1], row[-1] = (
            int(offsets[int(points[i]), 0]),
            bleed[i],
            glare[i],
            residual[i],
        )
        for a in range(freedoms):
            row[a] = jacobian[a, i]
        for k in range(3):
            holding[group, k], weighted = offsets[int(points[i]), 1], weights[i] * row[3 + k]
            for a in range(len(row)):
                sums[group, a, k] += weighted * row[a]
    factor = np.empty((3, 3))
    for group in range(groups):
        if holding[group, 0] > 0:
            own = sums[group]
            for a in range(3):
                for b in range(3):
                    factor[a, b] = own[3 + a, b] + holding[group, a] * (a == b)
            factorise(factor, 3, holding[group])
            for a in range(len(own)):
                solve_lower(factor, 3, own[a])
            for a in range(unknowns):
                for k in range(3):
                    gradient[a] -= own[a, k] * own[-1, k]
                    for b in range(a + 1):
                        normal[a, b] -= own[a, k] * own[b, k]
