"""From a reading to the points that are worth fitting."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.models.distance_field import nearest_hull
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import dot, length, minus, plus, put, rotate, scaled, take, take_row, transform
from berthsight.vision.points.planes import on_plane_of, thickness_m

# So many points are fitted. More help only a pose that is in doubt, since few of them lie by its rims or on its
# details.
MOST_FITTED, MOST_IN_DOUBT = 600, 2400
# Up to so many times as many are looked at to find them.
_MOST_TRIED = 8
# A depth image is thinned to this many pixels for each of those, in the part that is read; and to so many for a search.
_PIXELS_A_POINT, _MOST_SEARCHED_PIXELS = 6, 30_000
# There is a floor or a wall if, of more than so many points round the target, this share lie on one plane.
_FLOOR_POINTS, _FLOOR_SHARE = 100, 0.4
_CORNERS = np.array([[-1, -1, 0], [1, 1, 0]])
# A point can be the target's within this many radii of its hull, besides any doubt about the pose.
_NEAR_RADII = 0.08
# A beam that ends further off has passed through the hull if it came within this many cells of it.
_THROUGH_CELLS = 0.6


@dataclass(frozen=True, eq=False)
class Cloud:
    """A lidar's (n, 3) points, or a depth image with its `camera`, as `checked_readings` gives them."""

    reading: Array
    noise_m: float
    camera: Camera | None = None

    @cached_property
    def points(self) -> Array:
        """(n, 3) float32, all finite."""
        if self.camera:
            return self._of_pixels(0, 0, self.camera.width, self.camera.height, _MOST_SEARCHED_PIXELS)
        ranges = np.einsum("ij,ij->i", self.reading, self.reading)
        return self.reading[(ranges > 0) & (ranges < math.inf)]

    def near(
        self, model: TargetModel, sensor_from_body: Pose, slack_m: float = 0.0, most: int = MOST_FITTED
    ) -> tuple[Array, Array]:
        """An even sample of the points near the hull; and the same, with those whose beams have passed through it.

        Near points on a floor or a wall that runs on past the target are left out.
        """
        field, radius_m, body = model.distance_field, model.linkage.swept_radius, sensor_from_body.inverse()
        reach_m = _NEAR_RADII * radius_m + slack_m + self.noise_m
        points = self._round(sensor_from_body.apply(model.mesh.centre), radius_m + reach_m, most)
        hull = field.distances_m, field.origin_m, field.spacing_m
        chosen, near, around = _near_hull(points, body.rotation, body.translation, hull, reach_m, most)
        if len(around) > _FLOOR_POINTS:
            flat = on_plane_of(around, np.vstack((around, chosen)), thickness_m(radius_m, self.noise_m))
            if flat[: len(around)].mean() > _FLOOR_SHARE:
                kept = ~(near & flat[len(around) :])
                chosen, near = chosen[kept], near[kept]
        return chosen[near], chosen

    def _round(self, middle: Array, radius_m: float, most: int) -> Array:
        """All of a lidar's points, or those of the pixels round a sphere."""
        if self.camera is None:
            return self.reading
        (x, y, z), size = middle.tolist(), (self.camera.width, self.camera.height)
        box = np.array([(0, 0), size], float)
        if z > 2 * radius_m:
            corners = self.camera.project(middle + 1.1 * radius_m * math.hypot(x, y, z) / z * _CORNERS)
            box = corners.clip(0, size) if np.isfinite(corners).all() else box
        left, top, right, bottom = box.astype(int).ravel().tolist()
        return self._of_pixels(left, top, right, bottom, _PIXELS_A_POINT * most)

    def _of_pixels(self, left: int, top: int, right: int, bottom: int, most: int) -> Array:
        assert self.camera is not None
        stride = math.ceil(math.sqrt(max((right - left) * (bottom - top), 1) / most))
        window = np.s_[top:bottom:stride, left:right:stride]
        depths = self.reading[window]
        usable = (depths > 0) & (depths < math.inf)
        rows, columns = np.nonzero(usable & self.camera.mask.usable[window] if self.camera.mask else usable)
        rays = self.camera.unproject(np.column_stack((left + stride * columns, top + stride * rows)))
        points = rays * depths[rows, columns, None]
        return points[np.isfinite(rays[:, 0])].astype(np.float32)


@kernel
def _near_hull(
    points: Array, rotation: Array, translation: Array, hull: tuple[Array, Array, float], reach_m: float, most: int
) -> tuple[Array, Array, Array]:
    """The chosen points, which of them are near, and the points round the target that are not."""
    grid, origin, spacing = hull
    middle = plus(take(origin), (grid.shape[0] - 1.0, grid.shape[1] - 1.0, grid.shape[2] - 1.0), spacing / 2)
    radius, eye = length(minus(middle, take(origin))), take(translation)
    # The grid's own sphere rules out most of a scene, and shows how many points are left to choose from.
    listed, count = np.empty(len(points), np.int64), 0
    for i in range(len(points)):
        beam = rotate(rotation, take_row(points, i))
        squared = dot(beam, beam)
        if 0 < squared < np.inf:
            along = min(max(dot(minus(middle, eye), beam) / squared, 0.0), 1.0)
            if length(minus(plus(eye, beam, along), middle)) < radius + reach_m:
                listed[count], count = i, count + 1
    chosen, near, kept = np.empty((most, 3), np.float32), np.empty(most, np.bool_), 0
    around, others = np.empty((_MOST_TRIED * most, 3), np.float32), 0
    # Steps of about the golden ratio of the list sample a scan evenly, however soon they stop.
    step = int(0.618 * count) + 1
    while math.gcd(step, count) > 1 and count:
        step += 1
    for tried in range(min(count, _MOST_TRIED * most)):
        if kept == most:
            break
        i = listed[tried * step % count]
        x, y, z = place = transform(rotation, translation, take_row(points, i))
        near[kept] = wanted = nearest_hull(grid, origin, spacing, x, y, z)[0] < reach_m
        if not wanted:
            if length(minus(place, middle)) < radius + reach_m:
                put(around[others], 0, take_row(points, i))
                others += 1
            whole = length(minus(place, eye))
            direction, gone = scaled(minus(place, eye), 1 / whole), 0.0
            while gone < whole and not wanted:
                x, y, z = plus(eye, direction, gone)
                clear = nearest_hull(grid, origin, spacing, x, y, z)[0]
                gone, wanted = gone + max(clear, spacing / 2), clear < _THROUGH_CELLS * spacing
        if wanted:
            put(chosen[kept], 0, take_row(points, i))
            kept += 1
    return chosen[:kept], near[:kept], around[:others]
