"""A range finder's beam, cast at the mesh."""

from typing import NamedTuple

import numpy as np

from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import put, take_row, transform

# Besides the beam, four rays are cast round it.
_RAYS = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1.0]])


class Hit(NamedTuple):
    range_m: float
    deviation_m: float
    """Of that range, from not knowing quite where the beam strikes."""
    face: int


def cast(mesh: Mesh, sensor_from_body: Pose, aside_m: float) -> Hit | None:
    """Along the sensor's z, with the pose unsure by `aside_m` across it. None if the beam may well miss."""
    rotation = np.ascontiguousarray(sensor_from_body.rotation)
    ranges, face = _cast(mesh.vertices, mesh.faces, rotation, sensor_from_body.translation, 2 * aside_m * _RAYS)
    if not np.isfinite(ranges).all():
        return None
    return Hit(float(ranges[0]), float(abs(ranges - ranges[0]).max()) / 2, face)


@kernel
def _cast(vertices: Array, faces: Array, rotation: Array, translation: Array, rays: Array) -> tuple[Array, int]:
    points, sides, reach = np.empty_like(vertices), np.empty(len(vertices), np.uint8), rays[1, 0]
    for i in range(len(vertices)):
        x, y, z = transform(rotation, translation, take_row(vertices, i))
        put(points[i], 0, (x, y, z))
        sides[i] = (x > reach) + 2 * (x < -reach) + 4 * (y > reach) + 8 * (y < -reach)
    ranges, struck = np.full(len(rays), np.inf), 0
    for face in range(len(faces)):
        if sides[faces[face, 0]] & sides[faces[face, 1]] & sides[faces[face, 2]]:
            continue
        a, b, c = take_row(points, faces[face, 0]), take_row(points, faces[face, 1]), take_row(points, faces[face, 2])
        area = (b[0] - a[0]) * (c[1] - a[1]) - (c[0] - a[0]) * (b[1] - a[1])
        for ray in range(len(rays)):
            x, y = rays[ray, 0] - a[0], rays[ray, 1] - a[1]
            u, v = (x * (c[1] - a[1]) - y * (c[0] - a[0])) / area, (y * (b[0] - a[0]) - x * (b[1] - a[1])) / area
            z = a[2] + u * (b[2] - a[2]) + v * (c[2] - a[2])
            if u >= -1e-9 and v >= -1e-9 and u + v <= 1 + 1e-9 and 0 < z < ranges[ray]:
                ranges[ray], struck = z, struck if ray else face
    return ranges, struck
