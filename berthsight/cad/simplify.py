"""Fewer faces for a large mesh, within a small distance of the original and with its thin parts and textures.

Edges collapse onto one of their ends in order of Garland and Heckbert's quadric error. Quadrics alone erase a boom
thinner than the tolerance, so a collapse may also take little of the area that its faces had in the original.
"""

import math

import numpy as np

from berthsight.cad.mesh_edits import without_empty_faces
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import Vector3, cross, dot, minus, take_row

# Up to this, training and tracking are quick enough on the exact shape.
LARGE_FACES = 100_000
GOAL_FACES = 40_000
# The tolerance, as a share of the mesh's radius, starts here and stops at about a pixel of a target 500 pixels wide.
_FIRST_TOLERANCE, _LAST_TOLERANCE = 2e-5, 4e-3
# The faces round a collapse keep this share of their first area, unless they lose less than a speck of this many
# squared tolerances: a bolt may go, a boom may not.
_KEPT_AREA, _SPECK_AREA = 0.75, 2.0
# No face turns by more than 60 degrees in one collapse, which keeps the surface from folding over.
_LEAST_COSINE = 0.5
_MOST_ROUNDS = 150


def simplified(mesh: Mesh, goal_faces: int = GOAL_FACES) -> Mesh:
    """A welded mesh brought down to `goal_faces`, or as near as the tolerance allows. No vertex moves."""
    points = (mesh.vertices - mesh.centre) / mesh.radius
    quadrics = _quadrics(mesh, points)
    faces, uv, kept = mesh.faces.astype(np.int64), mesh.corner_uv.copy(), np.arange(len(mesh.faces))
    corners = points[faces]
    first_area = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1) / 2
    # Colour, and whether it may be blended: not where it multiplies a texture.
    paint = np.column_stack((mesh.colours, mesh.face_texture < 0))
    tolerance = _FIRST_TOLERANCE
    for _ in range(_MOST_ROUNDS):
        if len(faces) <= goal_faces:
            break
        ends = np.stack((faces.ravel(), np.roll(faces, -1, axis=1).ravel()))
        moves = _cheap_moves(np.hstack((ends, ends[::-1])), points, quadrics, tolerance)
        around = np.argsort(faces.ravel(), kind="stable")
        starts = np.searchsorted(faces.ravel()[around], np.arange(len(points) + 1))
        alive = _collapse(moves, points, quadrics, faces, uv, paint, first_area, around, starts, tolerance, goal_faces)
        faces, uv, paint, first_area, kept = faces[alive], uv[alive], paint[alive], first_area[alive], kept[alive]
        if alive.mean() > (0.998 if tolerance == _LAST_TOLERANCE else 0.97):
            if tolerance == _LAST_TOLERANCE:
                break
            tolerance = min(1.5 * tolerance, _LAST_TOLERANCE)
    colours = paint[:, :3].astype(np.float32)
    few = Mesh(mesh.vertices, faces.astype(np.int32), colours, mesh.face_texture[kept], uv, mesh.textures)
    return without_empty_faces(few)


def _quadrics(mesh: Mesh, points: Array) -> Array:
    """(n, 4, 4) for each vertex: the planes of its faces, and planes that hold rims and changes of paint in place."""
    start, end = mesh.faces.ravel().astype(np.int64), np.roll(mesh.faces, -1, axis=1).ravel()
    _, edge, uses = np.unique(
        np.minimum(start, end) * len(points) + np.maximum(start, end), return_inverse=True, return_counts=True
    )
    paint = np.repeat(mesh.colours.sum(axis=1) + 10 * mesh.face_texture, 3)
    uv = (mesh.corner_uv + np.roll(mesh.corner_uv, -1, axis=1)).reshape(-1, 2) @ np.array([1, math.e])
    held = uses[edge] != 2
    for value, step in ((paint, 0.1), (uv, 1e-3)):
        held |= np.abs(value - (np.bincount(edge, value) / uses)[edge]) > step
    rims = np.flatnonzero(held)
    across = np.cross(points[end[rims]] - points[start[rims]], mesh.face_normals[rims // 3])
    across /= np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-300)
    quadrics = np.zeros((len(points), 4, 4))
    _add_planes(quadrics, points, mesh.faces.astype(np.int64), mesh.face_normals)
    _add_planes(quadrics, points, np.column_stack((start[rims], end[rims])), across)
    return quadrics


@kernel
def _add_planes(quadrics: Array, points: Array, through: Array, normals: Array) -> None:
    for i in range(len(through)):
        x, y, z, point = normals[i, 0], normals[i, 1], normals[i, 2], through[i, 0]
        plane = (x, y, z, -(x * points[point, 0] + y * points[point, 1] + z * points[point, 2]))
        for k in range(through.shape[1]):
            for row in range(4):
                for column in range(4):
                    quadrics[through[i, k], row, column] += plane[row] * plane[column]


def _cheap_moves(moves: Array, points: Array, quadrics: Array, tolerance: float) -> Array:
    """(k, 2) the vertex that goes and the one that it joins, cheapest first."""
    costs = _costs(moves, points, quadrics)
    cheap = np.flatnonzero(costs <= tolerance**2)
    return np.ascontiguousarray(moves.T[cheap[np.argsort(costs[cheap], kind="stable")]])


@kernel
def _costs(moves: Array, points: Array, quadrics: Array) -> Array:
    """Squared distance from the planes of the vertex that goes: between their sum, too strict, and their mean."""
    costs = np.empty(moves.shape[1])
    for i in range(len(costs)):
        gone, point = moves[0, i], (points[moves[1, i], 0], points[moves[1, i], 1], points[moves[1, i], 2], 1.0)
        total = 0.0
        for row in range(4):
            for column in range(4):
                total += point[row] * quadrics[gone, row, column] * point[column]
        planes = quadrics[gone, 0, 0] + quadrics[gone, 1, 1] + quadrics[gone, 2, 2]
        costs[i] = total / math.sqrt(max(planes, 1.0))
    return costs


@kernel
def _normal(points: Array, a: int, b: int, c: int) -> Vector3:
    """Twice as long as the triangle's area."""
    corner = take_row(points, a)
    return cross(minus(take_row(points, b), corner), minus(take_row(points, c), corner))


@kernel
def _collapse(
    moves: Array, points: Array, quadrics: Array, faces: Array, uv: Array, paint: Array, first_area: Array,
    around: Array, starts: Array, tolerance: float, goal: int,
) -> Array:  # fmt: skip
    """Make the moves that do no harm and do not meet, in place. `around` lists corners by vertex, from `starts`."""
    alive, touched, count = np.ones(len(faces), np.bool_), np.zeros(len(points), np.bool_), len(faces)
    given_up = np.empty(4)
    for move in range(len(moves)):
        gone, stays = moves[move, 0], moves[move, 1]
        if count <= goal or touched[gone] or touched[stays]:
            continue
        before, after, folds = 0.0, 0.0, False
        given_up[:] = 0
        for slot in range(starts[gone], starts[gone + 1]):
            face, k = divmod(around[slot], 3)
            b, c = faces[face, (k + 1) % 3], faces[face, (k + 2) % 3]
            if alive[face]:
                old, new = _normal(points, gone, b, c), _normal(points, stays, b, c)
                was, becomes = math.sqrt(dot(old, old)), math.sqrt(dot(new, new))
                before, after = before + first_area[face], after + becomes / 2
                folds |= dot(old, new) <= _LEAST_COSINE * was * becomes and becomes > tolerance**2
                for channel in range(4):
                    given_up[channel] += max(was - becomes, 0.0) * paint[face, 3] * paint[face, channel]
        if folds or before - after > max((1 - _KEPT_AREA) * before, _SPECK_AREA * tolerance**2):
            continue
        for slot in range(starts[gone], starts[gone + 1]):
            face, k = divmod(around[slot], 3)
            next_k, last_k = (k + 1) % 3, (k + 2) % 3
            b, c = faces[face, next_k], faces[face, last_k]
            if b == stays or c == stays or not alive[face]:
                count, alive[face] = count - alive[face], False
                continue
            # The texture stays where it lay on the surface: the new corner takes the old face's map at its place.
            old, new = _normal(points, gone, b, c), _normal(points, stays, b, c)
            weight_b = min(max(dot(_normal(points, gone, stays, c), old) / max(dot(old, old), 1e-300), -50.0), 50.0)
            weight_c = min(max(dot(_normal(points, gone, b, stays), old) / max(dot(old, old), 1e-300), -50.0), 50.0)
            for axis in range(2):
                here = uv[face, k, axis]
                uv[face, k, axis] += weight_b * (uv[face, next_k, axis] - here) + weight_c * (
                    uv[face, last_k, axis] - here
                )
            # A face that grows takes on the colours that it covers, so fine stripes fade to their mean.
            was, becomes = math.sqrt(dot(old, old)), math.sqrt(dot(new, new))
            for channel in range(3 if becomes > was and paint[face, 3] * given_up[3] > 0 else 0):
                paint[face, channel] += (1 - was / becomes) * (given_up[channel] / given_up[3] - paint[face, channel])
            faces[face, k], first_area[face] = stays, before * becomes / max(2 * after, 1e-300)
        for row in range(4):
            for column in range(4):
                quadrics[stays, row, column] += quadrics[gone, row, column]
        touched[gone] = touched[stays] = True
    return alive
