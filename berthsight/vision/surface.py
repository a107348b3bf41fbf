"""What the mesh's surface is like at given pixels of a drawing of it."""

import math

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import Raster
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel

NORMAL, ALBEDO = 3, 6


def surface_points(mesh: Mesh, window: Camera, pose: Pose, raster: Raster, rows: Array, columns: Array) -> Array:
    """(n, 7) float32 body position, normal towards the camera and linear albedo at pixels that the mesh covers."""
    geometry = (mesh.vertices, mesh.faces, mesh.face_normals)
    paint = (mesh.grey_colours, mesh.face_texture, mesh.corner_uv, *mesh.texture_atlas)
    view = (raster.inverse_depth, raster.face, window.packed, np.ascontiguousarray(pose.rotation), pose.translation)
    return _sample(np.ascontiguousarray(rows), np.ascontiguousarray(columns), geometry, paint, view)


@kernel
def _sample(rows: Array, columns: Array, geometry: tuple, paint: tuple, view: tuple) -> Array:
    vertices, faces, normals = geometry
    greys, face_texture, corner_uv, texels, levels = paint
    inverse_depth, face_map, lens, rotation, translation = view
    result = np.empty((len(rows), 7), dtype=np.float32)
    for i in range(len(rows)):
        face, z = face_map[rows[i], columns[i]], 1 / inverse_depth[rows[i], columns[i]]
        x, y = (columns[i] - lens[2]) / lens[0] * z, (rows[i] - lens[3]) / lens[1] * z
        facing = bb = bc = cc = pb = pc = 0.0
        for axis in range(3):
            ray = rotation[0, axis] * x + rotation[1, axis] * y + rotation[2, axis] * z
            point = ray - rotation[0, axis] * translation[0] - rotation[1, axis] * translation[1]
            point -= rotation[2, axis] * translation[2]
            result[i, axis] = point
            facing += ray * normals[face, axis]
            origin = vertices[faces[face, 0], axis]
            b, c, p = vertices[faces[face, 1], axis] - origin, vertices[faces[face, 2], axis] - origin, point - origin
            bb, bc, cc, pb, pc = bb + b * b, bc + b * c, cc + c * c, pb + p * b, pc + p * c
        for axis in range(3):
            result[i, NORMAL + axis] = -normals[face, axis] if facing > 0 else normals[face, axis]
        result[i, ALBEDO] = greys[face]
        texture, area = face_texture[face], bb * cc - bc * bc
        if texture < 0 or not area > 0:
            continue
        ub, vb = corner_uv[face, 1, 0] - corner_uv[face, 0, 0], corner_uv[face, 1, 1] - corner_uv[face, 0, 1]
        uc, vc = corner_uv[face, 2, 0] - corner_uv[face, 0, 0], corner_uv[face, 2, 1] - corner_uv[face, 0, 1]
        b, c = (cc * pb - bc * pc) / area, (bb * pc - bc * pb) / area
        u, v = corner_uv[face, 0, 0] + b * ub + c * uc, corner_uv[face, 0, 1] + b * vb + c * vc
        # Read the copy of the texture whose texels are about as large as the blurred pixel.
        footprint = 3 * abs(ub * vc - uc * vb) / math.sqrt(area) * (z / lens[0]) ** 2
        level = 0
        while level + 1 < levels.shape[1] and footprint * levels[texture, level, 1] * levels[texture, level, 2] > 2:
            level += 1
        start, height, width = levels[texture, level, 0], levels[texture, level, 1], levels[texture, level, 2]
        if abs(u) + abs(v) < 1e9:
            result[i, ALBEDO] *= texels[start + int(v % 1.0 * height) % height * width + int(u % 1.0 * width) % width]
    return result
