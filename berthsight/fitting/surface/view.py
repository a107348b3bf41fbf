"""The mesh as a ranging sensor sees it: a small depth map, and the rims where one surface ends before another."""

import math
from typing import NamedTuple

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.geometry.rotations import turn_from_z
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import dot, minus, rotate, take_row

# The map's longer side, in pixels. It has fewer where the mesh's error would span more than the last number of them.
_MOST_PX, _LEAST_PX, _TOLERANCE_PX = 128, 48, 2.5
# The map reaches past the points by this share of their spread, and never past this slope from its axis.
_MARGIN, _WIDEST_SLOPE = 0.1, 1.5
# A surface ends where the next pixel is deeper by this many pixels' widths, and by so many deviations of a distance.
_STEP_PX, _STEP_SIGMAS = 3.0, 2.5
# A rim's direction is taken from its neighbours within this many pixels.
_NEIGHBOURS_PX = 3
# A view is stale once the sensor has moved aside by this share of its distance, or so many times as far towards it.
_STALE_SHARE, _AHEAD = 0.05, 1.5
# Points within a band of a rim say where it is. The band is so many of their spacings, and between these many pixels.
_BAND_SPACINGS, _BAND_PX = 2.0, (5, 12)


class Maps(NamedTuple):
    """What kernels read of a view."""

    inverse_depth: Array
    face: Array
    inner: Array
    outer: Array
    """(height, width) int32 rows of `rims`, or -1: the nearest of the pixel's own surface, and of one in front."""
    rims: Array
    """(k, 7) column and row, the outward normal in the map, the surface's breadth in pixels, its depth and its face."""
    lens: tuple[float, float, float]
    """The focal length and the principal point."""
    normals: Array
    """(faces, 3) in the body frame."""
    tolerances_m: Array
    """(faces,) float32."""
    spacing_px: float
    """Between the points that it was drawn for."""
    band_px: int


class SurfaceView(NamedTuple):
    view_from_body: Pose
    maps: Maps
    distance_m: float
    """To the middle of the points that it was drawn for."""

    @property
    def middle_body(self) -> Array:
        return (np.array((0.0, 0.0, self.distance_m)) - self.view_from_body.translation) @ self.view_from_body.rotation

    @property
    def pixel_m(self) -> float:
        return self.distance_m / self.maps.lens[0]


def rigid_part(model: TargetModel) -> tuple[Mesh, Array]:
    """The faces that no hinge turns, and their tolerances. Points measure no hinge, so they are fitted to these."""
    tolerances = np.zeros(len(model.mesh.faces), np.float32) if model.tolerances_m is None else model.tolerances_m
    if not model.hinges:
        return model.mesh, tolerances
    return model.linkage.part_mesh(0), tolerances[model.linkage.face_parts == 0]


def draw_view(
    model: TargetModel, sensor_from_body: Pose, points: Array, noise_m: float, tolerance_m: float
) -> SurfaceView | None:
    """From the sensor's place, framed on (n, 3) points of its own, whichever way its axes lie."""
    mesh, tolerances = model.derived(rigid_part)
    if (frame := framed(points, _MOST_PX, tolerance_m / _TOLERANCE_PX)) is None:
        return None
    view_from_sensor, window, distance_m = frame
    raster, lens = (
        rasterise(mesh, window, pose := view_from_sensor @ sensor_from_body),
        (window.fx, window.cx, window.cy),
    )
    error_m = math.hypot(noise_m, tolerance_m)
    surface = raster.inverse_depth, raster.face, mesh.face_normals
    return SurfaceView(
        pose, maps_of(surface, raster.face < 0, pose, lens, error_m, tolerances, len(points)), distance_m
    )


def maps_of(
    surface: tuple[Array, Array, Array],
    sky: Array,
    view_from_body: Pose,
    lens: tuple[float, float, float],
    error_m: float,
    tolerances_m: Array,
    points: int,
) -> Maps:
    """From inverse depths, faces and the faces' normals. An empty pixel that is not `sky` is only unknown."""
    inverse_depth, face, normals = surface
    spacing_px = math.sqrt(np.count_nonzero(inverse_depth) / points)
    band_px = min(max(round(_BAND_SPACINGS * spacing_px), _BAND_PX[0]), _BAND_PX[1])
    rims = _find_rims(inverse_depth, face, normals, view_from_body.rotation, lens, error_m, sky, band_px)
    return Maps(inverse_depth, face, *rims, lens, normals, tolerances_m, spacing_px, band_px)


def framed(points: Array, most_px: int, finest_m: float = 0.0) -> tuple[Pose, Camera, float] | None:
    """`view_from_sensor`, a camera there that takes the points in, and the distance to their middle."""
    middle = points.mean(axis=0, dtype=np.float64)
    if not (distance_m := math.hypot(*middle)) > 0:
        return None
    view_from_sensor = Pose(turn_from_z(middle).T.copy(), np.zeros(3))
    left, top, right, bottom = _slopes(view_from_sensor.rotation, points)
    if not (spread := max(right - left, bottom - top)) > 0:
        return None
    wanted_px = spread * distance_m / max(finest_m, 1e-12)
    focal, border = min(min(max(wanted_px, _LEAST_PX), most_px) / spread, 1e6), _MARGIN * spread
    width, height = (math.ceil(focal * (side + 2 * border)) for side in (right - left, bottom - top))
    window = Camera(width, height, focal, focal, focal * (border - left), focal * (border - top))
    return view_from_sensor, window, distance_m


def still_serves(view: SurfaceView, sensor_from_body: Pose, points: Array) -> bool:
    """Whether the sensor has hardly moved about the target, and its points are still in the map."""
    view_from_sensor, (focal, cx, cy) = view.view_from_body @ sensor_from_body.inverse(), view.maps.lens
    x, y, z = view_from_sensor.translation.tolist()
    if math.hypot(x, y, z / _AHEAD) > _STALE_SHARE * view.distance_m:
        return False
    left, top, right, bottom = _slopes(view_from_sensor.rotation, points)
    height, width = view.maps.face.shape
    return min(focal * left + cx, focal * top + cy, width - focal * right - cx, height - focal * bottom - cy) > 0


@kernel
def _slopes(rotation: Array, points: Array) -> tuple[float, float, float, float]:
    left, top, right, bottom = np.inf, np.inf, -np.inf, -np.inf
    for i in range(len(points)):
        x, y, z = rotate(rotation, take_row(points, i))
        if _WIDEST_SLOPE * z > max(abs(x), abs(y)):
            left, top, right, bottom = min(left, x / z), min(top, y / z), max(right, x / z), max(bottom, y / z)
    return left, top, right, bottom


@kernel
def _find_rims(
    inverse_depth: Array,
    face: Array,
    normals: Array,
    rotation: Array,
    lens: tuple[float, float, float],
    error_m: float,
    sky: Array,
    band: int,
) -> tuple[Array, Array, Array]:
    """`inner`, `outer` and `rims`."""
    step_m = _STEP_SIGMAS * error_m
    (height, width), (focal, cx, cy) = face.shape, lens
    rims, count, on_rim = np.empty((face.size, 7)), 0, np.zeros(face.shape, np.bool_)
    for row in range(1, height - 1):
        for column in range(1, width - 1):
            near = inverse_depth[row, column]
            if near == 0:
                continue
            z = 1 / near
            deeper = 1 / (z + max(step_m, _STEP_PX * z / focal))
            for across, down in ((1, 0), (-1, 0), (0, 1), (0, -1)):
                other = inverse_depth[row + down, column + across]
                if other >= deeper or count == len(rims) or not (other or sky[row + down, column + across]):
                    continue
                if other > 0:
                    # A face that is seen nearly edge on recedes as fast, and has not ended.
                    here = (column - cx) / focal * z, (row - cy) / focal * z, z
                    there = (column + across - cx) / focal / other, (row + down - cy) / focal / other, 1 / other
                    normal = rotate(rotation, take_row(normals, face[row, column]))
                    if abs(dot(minus(there, here), normal)) < z / focal / 2:
                        continue
                rim, on_rim[row, column] = rims[count], True
                rim[0], rim[1], rim[2], rim[3], rim[5], rim[6] = column, row, across, down, z, face[row, column]
                count += 1
    inner, outer = np.full(face.shape, -1, np.int32), np.full(face.shape, -1, np.int32)
    nearest = np.full((2, height, width), np.float32(np.inf))
    for index in range(count):
        _turn_outwards(rims[index], on_rim)
        gap = max(step_m, _STEP_PX * rims[index, 5] / focal)
        _mark_band(rims[index], index, gap, band, inverse_depth, on_rim, inner, outer, nearest)
    return inner, outer, rims[:count]


@kernel
def _turn_outwards(rim: Array, on_rim: Array) -> None:
    """Move a rim from its pixel's middle to that pixel's side, and turn it square to the line of its neighbours."""
    column, row = int(rim[0]), int(rim[1])
    n = sx = sy = xx = xy = yy = 0.0
    for y in range(max(-_NEIGHBOURS_PX, -row), min(_NEIGHBOURS_PX + 1, len(on_rim) - row)):
        for x in range(max(-_NEIGHBOURS_PX, -column), min(_NEIGHBOURS_PX + 1, on_rim.shape[1] - column)):
            if on_rim[row + y, column + x]:
                n, sx, sy, xx, xy, yy = n + 1, sx + x, sy + y, xx + x * x, xy + x * y, yy + y * y
    along = math.atan2(2 * (xy - sx * sy / n), xx - sx * sx / n - yy + sy * sy / n) / 2
    across, down = -math.sin(along), math.cos(along)
    facing = across * rim[2] + down * rim[3]
    rim[0], rim[1] = column + rim[2] / 2, row + rim[3] / 2
    if abs(facing) > 0.1:
        rim[2], rim[3] = across * np.sign(facing), down * np.sign(facing)


@kernel
def _mark_band(
    rim: Array,
    index: int,
    gap: float,
    band: int,
    inverse_depth: Array,
    on_rim: Array,
    inner: Array,
    outer: Array,
    nearest: Array,
) -> None:
    """Walk from a rim each way along its normal, claiming the pixels that no rim is nearer to."""
    height, width = on_rim.shape
    last, breadth, was_on_rim = 1 / rim[5], 2.0 * band, True
    for step in range(2 * band):
        column, row = int(rim[0] - (step + 0.5) * rim[2] + 0.5), int(rim[1] - (step + 0.5) * rim[3] + 0.5)
        if not (0 <= column < width and 0 <= row < height):
            break
        here = inverse_depth[row, column]
        # The surface ends at its own far rim, or where it passes behind another's.
        if (was_on_rim and here < last / (1 + gap * last)) or (on_rim[row, column] and last < here / (1 + gap * here)):
            breadth = step
            break
        last, was_on_rim = here, on_rim[row, column]
        if step <= band and step < nearest[0, row, column]:
            nearest[0, row, column], inner[row, column] = step, index
    rim[4] = max(breadth, 1.0)
    for step in range(band):
        column, row = int(rim[0] + (step + 0.5) * rim[2] + 0.5), int(rim[1] + (step + 0.5) * rim[3] + 0.5)
        if 0 <= column < width and 0 <= row < height and step < nearest[1, row, column]:
            nearest[1, row, column], outer[row, column] = step, index
