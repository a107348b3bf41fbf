"""Segments of a planned path, and the downhill-simplex fit of one through the cloud of measured positions."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from berthsight.geometry.arrays import Array, kernel
from berthsight.navigation.simplex import descend
from berthsight.navigation.vector import ZERO, Axes, Vector

# The cloud's room. When it is full, neighbours merge, so a fit costs the same at any frame rate.
_MOST_POINTS = 64
# A fit needs points over this many seconds to tell a drift from noise.
_LEAST_SPAN_S = 3.0
# A point's weight fades over this many seconds, so that a push which nobody reported is soon believed.
_MEMORY_S = 6.0


class Shape(StrEnum):
    LINE = "line"
    CIRCLE = "circle"
    SPIRAL = "spiral"


@dataclass(frozen=True, eq=False)
class Segment:
    """A piece of the plan, with coordinates in metres in which the plan is the first axis.

    A line runs from `origin` along `axes.x`, and its coordinates are those of its axes. A curve starts `radius_m`
    from `origin` along `axes.x` and turns towards `axes.y`. Its coordinates are the angle times `radius_m`, the
    distance outside the curve, and the height above its plane.
    """

    shape: Shape
    origin: Vector
    axes: Axes
    length_m: float
    radius_m: float = 0.0
    slope: float = 0.0
    """Metres that a spiral's radius gains for each metre of the first coordinate."""

    def coordinates(self, position: Vector) -> Vector:
        local = self.axes.inward(position - self.origin)
        if self.shape is Shape.LINE:
            return local
        along = self.radius_m * math.atan2(local.y, local.x)
        return Vector(along, math.hypot(local.x, local.y) - self.radius_m - self.slope * along, local.z)

    def position(self, at: Vector) -> Vector:
        if self.shape is Shape.LINE:
            return self.origin + self.axes.outward(at)
        axes, radius = self._local(at)
        return self.origin.plus(axes.y, radius).plus(axes.z, at.z)

    def velocity(self, at: Vector, rates: Vector) -> Vector:
        """Of a point whose coordinates change at these rates."""
        if self.shape is Shape.LINE:
            return self.axes.outward(rates)
        axes, radius = self._local(at)
        return axes.outward(Vector(rates.x * radius / self.radius_m, rates.y + self.slope * rates.x, rates.z))

    def rate_change(self, at: Vector, velocity: Vector, delta_v: Vector, duration_s: float) -> Vector:
        """How the coordinates' rates change over a short time in which the velocity changes by `delta_v`."""
        if self.shape is Shape.LINE:
            return self.axes.inward(delta_v)
        axes, radius = self._local(at)
        v, change = axes.inward(velocity), axes.inward(delta_v)
        along = (change.x - 2 * v.x * v.y / radius * duration_s) * self.radius_m / radius
        return Vector(along, change.y + v.x * v.x / radius * duration_s - self.slope * along, change.z)

    def _local(self, at: Vector) -> tuple[Axes, float]:
        """Forwards, outwards and up at a point by a curve, and its distance from the curve's axis."""
        angle = at.x / self.radius_m
        cos, sin, x, y = math.cos(angle), math.sin(angle), self.axes.x, self.axes.y
        radius = max(self.radius_m + self.slope * at.x + at.y, 1e-3 * self.radius_m)
        return Axes((y * cos).plus(x, -sin), (x * cos).plus(y, sin), self.axes.z), radius


@dataclass(frozen=True, eq=False)
class Fit:
    """The segment that was flown: a line, or a circle or spiral with a tilt, in the planned one's coordinates."""

    time_s: float
    coordinates: Vector
    rates: Vector
    points: int
    residual_m: float

    def at(self, time_s: float) -> Vector:
        return self.coordinates.plus(self.rates, time_s - self.time_s)


class PointCloud:
    """Every measured position along one segment, in its coordinates.

    Known changes of velocity are taken out of the points, so that the fit describes the path that the chaser is on
    now, and a correction once applied is not asked for again.
    """

    def __init__(self, time_s: float, rates: Vector = ZERO) -> None:
        """`rates` is where the first fit starts: the last segment's result."""
        self._start_s = self._time_s = time_s
        self._points = np.zeros((_MOST_POINTS, 6))
        self._rows = self._count = 0
        self._shift = self._shift_rate = ZERO
        self._rates = rates
        self.last: Fit | None = None

    def advance(self, time_s: float, rate_change: Vector) -> None:
        """Move on to `time_s`, with the coordinates' rates known to have changed by so much on the way."""
        self._shift = self._shift.plus(self._shift_rate.plus(rate_change, 0.5), time_s - self._time_s)
        self._time_s, self._shift_rate = time_s, self._shift_rate + rate_change

    def add(self, coordinates: Vector, sigma_m: float) -> None:
        if self._rows == _MOST_POINTS:
            self._merge()
        point = coordinates - self._shift
        self._points[self._rows] = self._time_s - self._start_s, point.x, point.y, point.z, max(sigma_m, 1e-4), 1.0
        self._rows += 1
        self._count += 1

    def fit(self) -> Fit | None:
        """Fit from the last result; None while the points are too few."""
        if self._rows < 4:
            return None
        first_s, (newest_s, x, y, z, sigma_m, _) = float(self._points[0, 0]), self._points[self._rows - 1].tolist()
        if newest_s - first_s < _LEAST_SPAN_S:
            return None
        start = np.array((x, y, z, self._rates.x, self._rates.y, self._rates.z))
        found, residual_m = _fit(self._points[: self._rows], start, newest_s, sigma_m)
        x, y, z, u, v, w = found.tolist()
        rates = self._rates = Vector(u, v, w)
        at = (Vector(x, y, z) + self._shift).plus(rates, self._time_s - self._start_s - newest_s)
        self.last = Fit(self._time_s, at, rates + self._shift_rate, self._count, residual_m)
        return self.last

    def _merge(self) -> None:
        """Join neighbours into groups of about equal count, which leaves half the rows at most."""
        points = self._points
        most = math.ceil(2 * self._count / _MOST_POINTS)
        groups = np.floor((np.cumsum(points[:, 5]) - 1) / most)
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        counts = np.add.reduceat(points[:, 5], starts)
        merged = np.add.reduceat(points[:, :5] * points[:, 5:], starts) / counts[:, None]
        self._rows = len(starts)
        points[: self._rows, :5], points[: self._rows, 5] = merged, counts


@kernel
def _fit(points: Array, start: Array, newest_s: float, sigma_m: float) -> tuple[Array, float]:
    """Rows of `points` are time, three coordinates, standard deviation and count."""
    cloud, steps, total = np.zeros((6, len(points))), np.zeros(6), 0.0
    for i in range(len(points)):
        cloud[0, i] = points[i, 0] - newest_s
        for k in range(1, 4):
            cloud[k, i] = points[i, k]
        cloud[4, i] = 1 / (points[i, 4] * points[i, 4])
        cloud[5, i] = points[i, 5] * math.exp(cloud[0, i] / _MEMORY_S)
        total += cloud[5, i]
    for k in range(6):
        steps[k] = sigma_m if k < 3 else sigma_m / _LEAST_SPAN_S
    # A simplex can collapse on its way down a long slope; a second, from where the first stopped, makes sure.
    found = descend(cloud, descend(cloud, start, steps), steps)
    squares = 0.0
    for i in range(len(points)):
        for k in range(3):
            miss = found[k] + found[3 + k] * cloud[0, i] - cloud[1 + k, i]
            squares += cloud[5, i] * miss * miss
    return found, math.sqrt(squares / total)
