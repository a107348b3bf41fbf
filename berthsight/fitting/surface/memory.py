"""The surface as the sensor itself has lately seen it. It holds a pose where the mesh has too little detail to.

Like landmarks, it says how the target has moved, and cannot say that a pose was right to begin with.
"""

import math

import numpy as np

from berthsight.fitting.surface.view import SurfaceView, framed, maps_of
from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import cross, minus, plus, put, resized, rotate_back, take_row, transform

# Pixels are made so large that noise tilts their normals by only this much. More would pass for the surface's own
# detail.
_SLOPE_NOISE = 0.08
_MOST_PX, _LEAST_PX = 80, 10
# Each has this many points in the mean at the least, and is left empty if it has under this share of the mean.
_POINTS_A_PIXEL, _LEAST_SHARE = 6.0, 0.35
# No more than this many of a pixel's points, the newest, are used.
_MOST_POINTS = 25


def remembered_view(
    mesh: Mesh, remembered: Array, sensor_from_body: Pose, points: Array, noise_m: float
) -> SurfaceView | None:
    """(m, 3) body points, the newest first, as a view that is framed on this reading's (n, 3) `points`."""
    if (frame := framed(points, _MOST_PX)) is None:
        return None
    view_from_sensor, window, distance_m = frame
    pose = view_from_sensor @ sensor_from_body
    counts = _sorted_in(
        remembered, pose.rotation, pose.translation, (window.fx, window.cx, window.cy), window.height, window.width
    )[1]
    if not counts.any():
        return None
    coarse = (
        counts[: window.height // 4 * 4, : window.width // 4 * 4].reshape(window.height // 4, 4, -1, 4).sum(axis=(1, 3))
    )
    pixel_m = distance_m / window.fx
    density = max(float(coarse[coarse > 0].mean()), 1.0) / (4 * pixel_m) ** 2 if coarse.any() else 1 / pixel_m**2
    # A median of n points errs by 1.25 / sqrt(n) of one, and a slope over three by three pixels by 1 / sqrt(6) of that.
    wanted_m = math.sqrt(max(1.25 * noise_m / (_SLOPE_NOISE * math.sqrt(6 * density)), _POINTS_A_PIXEL / density))
    shrink = min(pixel_m / wanted_m, 1.0)
    height, width = math.ceil(shrink * window.height) + 2, math.ceil(shrink * window.width) + 2
    if max(height, width) < _LEAST_PX:
        return None
    lens = shrink * window.fx, shrink * window.cx + 1, shrink * window.cy + 1
    depths, counts = _sorted_in(remembered, pose.rotation, pose.translation, lens, height, width)
    least = min(max(_LEAST_SHARE * density * (pixel_m / shrink) ** 2, 3.0), _MOST_POINTS)
    # Points may be missing for many reasons. Only where the mesh has nothing either does that make an outline.
    sky = rasterise(mesh, Camera(width, height, lens[0], *lens), pose).face < 0
    surface, exact = _surface(depths, counts, least, sky, lens, pose.rotation), np.zeros(sky.size, np.float32)
    return SurfaceView(pose, maps_of(surface, sky, pose, lens, noise_m, exact, len(points)), distance_m)


@kernel
def _sorted_in(
    points: Array, rotation: Array, translation: Array, lens: tuple[float, float, float], height: int, width: int
) -> tuple[Array, Array]:
    """The depths of each pixel's first points, in order, and how many points each has in all."""
    depths, counts = np.empty((height, width, _MOST_POINTS), np.float32), np.zeros((height, width), np.int64)
    for i in range(len(points)):
        x, y, z = transform(rotation, translation, take_row(points, i))
        u, v = lens[0] * x / z + lens[1] + 0.5, lens[0] * y / z + lens[2] + 0.5
        if z > 0 and 0 <= u < width and 0 <= v < height:
            own, place = depths[int(v), int(u)], counts[int(v), int(u)]
            counts[int(v), int(u)] += 1
            if place < _MOST_POINTS:
                while place > 0 and own[place - 1] > z:
                    own[place], place = own[place - 1], place - 1
                own[place] = z
    return depths, counts


@kernel
def _surface(
    depths: Array, counts: Array, least: float, sky: Array, lens: tuple[float, float, float], view_from_body: Array
) -> tuple[Array, Array, Array]:
    """Each pixel is a face of its own, at its points' median depth."""
    (height, width), (focal, cx, cy) = counts.shape, lens
    places, normals = np.zeros((height, width, 3)), np.zeros((height * width, 3))
    inverse_depth, face = np.zeros((height, width), np.float32), np.full((height, width), -1, np.int32)
    for row in range(height):
        for column in range(width):
            if counts[row, column] >= least:
                count = min(counts[row, column], _MOST_POINTS)
                z = (depths[row, column, count // 2] + depths[row, column, (count - 1) // 2]) / 2.0
                put(places[row, column], 0, ((column - cx) / focal * z, (row - cy) / focal * z, z))
    for row in range(1, height - 1):
        for column in range(1, width - 1):
            own, across, down = take_row(places[row], column), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
            whole = own[2] > 0
            for y in range(-1, 2):
                for x in range(-1, 2):
                    other = take_row(places[row + y], column + x)
                    whole = whole and (other[2] > 0 or sky[row + y, column + x])
                    apart = minus(other, own) if other[2] > 0 else (x * own[2] / focal, y * own[2] / focal, 0.0)
                    across, down = plus(across, apart, float(x)), plus(down, apart, float(y))
            if whole:
                inverse_depth[row, column], face[row, column] = 1 / places[row, column, 2], row * width + column
                put(normals[row * width + column], 0, rotate_back(view_from_body, resized(cross(across, down), 1.0)))
    return inverse_depth, face, normals
