"""Segments of a planned path, and the downhill-simplex fit of one through the cloud of measured positions."""

import math
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from berthsight.guidance.segment_fit import COUNT, LEAST_SPAN_S, TIME, fit_segment
from berthsight.numerics.kernels import shared
from berthsight.numerics.vectors import ZERO, Axes, Vector3, from_axes, minus, plus, scaled, to_axes

# The cloud's room. When it is full, neighbours merge, so a fit costs the same at any frame rate.
_MOST_POINTS = 64


class Shape(StrEnum):
    LINE = "line"
    CIRCLE = "circle"
    SPIRAL = "spiral"


class Segment(NamedTuple):
    """A piece of the plan, with coordinates in metres in which the plan is the first axis.

    A line runs from `origin` along its first axis, and its coordinates are those of its axes. A curve starts
    `radius_m` from `origin` along its first axis and turns towards the second. Its coordinates are the angle times
    `radius_m`, the distance outside the curve, and the height above its plane.
    """

    origin: Vector3
    axes: Axes
    length_m: float
    radius_m: float = 0.0
    """0 for a line."""
    slope: float = 0.0
    """Metres that a spiral's radius gains for each metre of the first coordinate."""

    @property
    def shape(self) -> Shape:
        return Shape.SPIRAL if self.slope else Shape.CIRCLE if self.radius_m else Shape.LINE


@shared
def coordinates_of(segment: Segment, position: Vector3) -> Vector3:
    x, y, z = to_axes(segment.axes, minus(position, segment.origin))
    if not segment.radius_m:
        return x, y, z
    along = segment.radius_m * math.atan2(y, x)
    return along, math.sqrt(x * x + y * y) - segment.radius_m - segment.slope * along, z


@shared
def position_at(segment: Segment, at: Vector3) -> Vector3:
    if not segment.radius_m:
        return plus(segment.origin, from_axes(segment.axes, at), 1.0)
    axes, radius = _by_curve(segment, at)
    return plus(segment.origin, from_axes(axes, (0.0, radius, at[2])), 1.0)


@shared
def velocity_at(segment: Segment, at: Vector3, rates: Vector3) -> Vector3:
    """Of a point whose coordinates change at these rates."""
    if not segment.radius_m:
        return from_axes(segment.axes, rates)
    axes, radius = _by_curve(segment, at)
    return from_axes(axes, (rates[0] * radius / segment.radius_m, rates[1] + segment.slope * rates[0], rates[2]))


@shared
def rate_change(segment: Segment, at: Vector3, velocity: Vector3, delta_v: Vector3, duration_s: float) -> Vector3:
    """How the coordinates' rates change over a short time in which the velocity changes by `delta_v`."""
    if not segment.radius_m:
        return to_axes(segment.axes, delta_v)
    axes, radius = _by_curve(segment, at)
    (forwards, outwards, _), change = to_axes(axes, velocity), to_axes(axes, delta_v)
    along = (change[0] - 2 * forwards * outwards / radius * duration_s) * segment.radius_m / radius
    return along, change[1] + forwards * forwards / radius * duration_s - segment.slope * along, change[2]


@shared
def _by_curve(segment: Segment, at: Vector3) -> tuple[Axes, float]:
    """Forwards, outwards and up at a point by a curve, and its distance from the curve's axis."""
    cos, sin, (x, y, z) = math.cos(at[0] / segment.radius_m), math.sin(at[0] / segment.radius_m), segment.axes
    radius = max(segment.radius_m + segment.slope * at[0] + at[1], 1e-3 * segment.radius_m)
    return (plus(scaled(y, cos), x, -sin), plus(scaled(x, cos), y, sin), z), radius


class Fit(NamedTuple):
    """The segment that was flown: a line, or a circle or spiral with a tilt, in the planned one's coordinates."""

    time_s: float
    coordinates: Vector3
    rates: Vector3
    points: int
    residual_m: float

    def at(self, time_s: float) -> Vector3:
        return plus(self.coordinates, self.rates, time_s - self.time_s)


class PointCloud:
    """Every measured position along one segment, in its coordinates.

    Known changes of velocity are taken out of the points, so that the fit describes the path that the chaser is on
    now, and a correction once applied is not asked for again.
    """

    def __init__(self, time_s: float, rates: Vector3 = ZERO) -> None:
        """`rates` is where the first fit starts: the last segment's result."""
        self._start_s = self._time_s = time_s
        self._points = np.zeros((_MOST_POINTS, 6))
        self._rows = self._count = 0
        self._shift = self._shift_rate = ZERO
        self._rates = rates
        self.last: Fit | None = None

    def advance(self, time_s: float, change: Vector3) -> None:
        """Move on to `time_s`, with the coordinates' rates known to have changed by so much on the way."""
        self._shift = plus(self._shift, plus(self._shift_rate, change, 0.5), time_s - self._time_s)
        self._time_s, self._shift_rate = time_s, plus(self._shift_rate, change, 1.0)

    def add(self, coordinates: Vector3, sigma_m: float) -> None:
        if self._rows == _MOST_POINTS:
            self._merge()
        x, y, z = minus(coordinates, self._shift)
        self._points[self._rows] = self._time_s - self._start_s, x, y, z, max(sigma_m, 1e-4), 1.0
        self._rows += 1
        self._count += 1

    def fit(self) -> Fit | None:
        """Fit from the last result; None while the points are too few."""
        if self._rows < 4:
            return None
        first_s, (newest_s, x, y, z, sigma_m, _) = float(self._points[0, TIME]), self._points[self._rows - 1].tolist()
        if newest_s - first_s < LEAST_SPAN_S:
            return None
        start = np.array((x, y, z, *self._rates))
        found, residual_m = fit_segment(self._points[: self._rows], start, newest_s, sigma_m)
        x, y, z, u, v, w = found.tolist()
        rates = self._rates = u, v, w
        at = plus(plus((x, y, z), self._shift, 1.0), rates, self._time_s - self._start_s - newest_s)
        self.last = Fit(self._time_s, at, plus(rates, self._shift_rate, 1.0), self._count, residual_m)
        return self.last

    def _merge(self) -> None:
        """Join neighbours into groups of about equal count, which leaves half the rows at most."""
        points = self._points
        most = math.ceil(2 * self._count / _MOST_POINTS)
        groups = np.floor((np.cumsum(points[:, COUNT]) - 1) / most)
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        counts = np.add.reduceat(points[:, COUNT], starts)
        merged = np.add.reduceat(points[:, :COUNT] * points[:, COUNT:], starts) / counts[:, None]
        self._rows = len(starts)
        points[: self._rows, :COUNT], points[: self._rows, COUNT] = merged, counts
