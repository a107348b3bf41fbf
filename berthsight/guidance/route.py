"""The way to the port, planned a leg and a segment at a time from the path fit."""

import math

from berthsight.guidance.advice import PathReport
from berthsight.guidance.approach import Approach, can_follow, distance_at, on_axis
from berthsight.guidance.course import (
    AXIS,
    BAR,
    CIRCLE,
    NEAR_BAR_RAD,
    TO_AXIS,
    TO_BAR,
    Course,
    drifts,
    goal_of,
    leg_is_done,
    place,
    survey,
)
from berthsight.guidance.path_fit import PointCloud, Segment, coordinates_of, position_at
from berthsight.guidance.port_geometry import Situation
from berthsight.guidance.settings import Path
from berthsight.numerics.vectors import (
    ZERO,
    Vector3,
    X,
    Y,
    Z,
    across,
    angle,
    cross,
    dot,
    length,
    plus,
    scaled,
    square_to,
    to_axes,
)

_FIT_PERIOD_S = 1.0
# A spiral loses at most this much radius for each metre that it goes round.
_STEEPEST_SPIRAL = 0.6
# A port that faces along the bar by a smaller cosine has no side of it, and the chaser takes the side that it is on.
_FACES_BAR = 0.3
# The axis is joined this many times as far out as the furthest hold point, which leaves room to stop at it.
_HOLD_ROOM = 1.2
# A goal further round than this is nearly opposite, so it does not say which way to go.
_OPPOSITE_RAD = 3.0
_ALONG_AXIS = (0.0, 0.0, -1.0), Y, X
_FIRST_LEG = {Path.VBAR: TO_BAR, Path.RBAR: TO_BAR, Path.CIRCULAR: CIRCLE}
_NEXT_LEG = {TO_BAR: BAR, BAR: TO_AXIS, CIRCLE: TO_AXIS, TO_AXIS: AXIS, AXIS: TO_AXIS}


class Route:
    def __init__(self, approach: Approach, now: Situation, time_s: float, first: bool, nearest_m: float) -> None:
        """A route that is not the `first` follows a retreat or a restart, and makes straight for the axis."""
        self.nearest_m = nearest_m
        """From the target's middle: the nearest that an arc may close to."""
        self._layout = layout = approach.layout
        self._path = approach.plan.path
        self.report: PathReport | None = None
        axis = 2 if self._path is Path.RBAR else 0
        facing = now.plan_axes[axis][2]
        side = math.copysign(1.0, facing if abs(facing) > _FACES_BAR else dot(now.plan_axes[axis], now.offset))
        furthest_hold_m = distance_at(layout, _HOLD_ROOM * approach.hold_ranges_m[0])
        self.course = Course(
            _FIRST_LEG.get(self._path, TO_AXIS) if first else TO_AXIS,
            Segment(ZERO, _ALONG_AXIS, 1.0),
            scaled(Z if axis else X, side),
            abs(facing) > math.cos(NEAR_BAR_RAD),
            max(layout.standoff_m, min(furthest_hold_m, now.distance_m)),
            0.0,
        )
        self._segments, self._time_s, self._fitted_s = -1, time_s, time_s
        self._cloud = PointCloud(time_s)
        self._skip_done_legs(now)
        self._plan(now, place(self.course, now), None)

    @property
    def on_axis(self) -> bool:
        return self.course.leg == AXIS

    @property
    def straight(self) -> bool:
        return self.course.leg in (BAR, AXIS)

    def advance(self, now: Situation, time_s: float, inertial: bool, measured: bool) -> None:
        """Add a frame to the cloud, and move on to the next leg or segment if this one is flown."""
        duration_s, self._time_s = float(time_s - self._time_s), time_s
        if duration_s < 0:
            duration_s, self._fitted_s, self._cloud, self.report = 0.0, time_s, PointCloud(time_s), None
        replan, change, point, sigma_m = survey(self._layout, self.course, now, duration_s)
        self._cloud.advance(time_s, change if inertial and duration_s else ZERO)
        if measured:
            self._cloud.add(point, sigma_m)
        if not replan:
            return
        last, fit = self.course.segment, self._cloud.last
        if self._skip_done_legs(now):
            self._plan(now, place(self.course, now), None)
        elif fit is not None and time_s - fit.time_s < 2 * _FIT_PERIOD_S:
            self._plan(now, position_at(last, fit.at(time_s)), last)
        else:
            self._plan(now, place(self.course, now), last)

    def refit(self, now: Situation, time_s: float, stop_range_m: float) -> None:
        """About once a second, fit the cloud and renew the report."""
        if self._time_s - self._fitted_s < 0.99 * _FIT_PERIOD_S or (fit := self._cloud.fit()) is None:
            return
        self._fitted_s, shape = self._time_s, self.course.segment.shape
        drift, next_drift, change = drifts(self._layout, self.course, now, fit.at(time_s), fit.rates, stop_range_m)
        self.report = PathReport(time_s, shape, self._segments, fit.points, fit.residual_m, drift, next_drift, change)

    def _skip_done_legs(self, now: Situation) -> bool:
        leg = self.course.leg
        for _ in _NEXT_LEG:
            if not leg_is_done(self._layout, self.course, now):
                break
            self.course = self.course._replace(leg=_NEXT_LEG[self.course.leg])
        return self.course.leg != leg

    def _plan(self, now: Situation, start: Vector3, last: Segment | None) -> None:
        """Plan a segment from `start`. `last` is the one before it on the same leg."""
        layout, course, swept_rad = self._layout, self.course, self.course.swept_rad
        if course.leg == AXIS:
            segment = Segment(scaled(Z, start[2]), _ALONG_AXIS, max(start[2] / 2, layout.final_range_m))
        elif course.leg == BAR:
            # The bar runs through the point where the axis leg starts, if the port faces along it.
            through = to_axes(now.plan_axes, on_axis(layout, course.gate_m)) if course.port_on_bar else ZERO
            forward = scaled(course.bar, -1.0)
            origin = plus(across(through, forward), forward, dot(start, forward))
            segment = Segment(origin, (forward, Y, cross(forward, Y)), length(start) / 2)
        elif course.leg == CIRCLE and last is not None:
            swept_rad += coordinates_of(last, start)[0] / last.radius_m
            normal, out = last.axes[2], square_to(last.axes[2], start)
            segment = last._replace(axes=(out, cross(normal, out), normal))
        else:
            segment = self._arc(now, start, last)
        self.course = course._replace(segment=segment, swept_rad=swept_rad)
        self._cloud = PointCloud(self._time_s, self._cloud.last.rates if last and self._cloud.last else ZERO)
        self._segments += 1

    def _arc(self, now: Situation, start: Vector3, last: Segment | None) -> Segment:
        """One radian of the great circle towards the leg's goal; a whole circle keeps close to the orbit's plane."""
        layout, course, out = self._layout, self.course, square_to(ZERO, start)
        radius_m = max(length(start) if last is None or last.slope else last.radius_m, layout.standoff_m)
        if course.leg == TO_AXIS and not can_follow(layout, now.plan_spin, 2 * now.spin_sigma, now.distance_m):
            radius_m = min(radius_m, self.nearest_m)
        closes = course.leg == TO_AXIS and self._path in (Path.SPIRAL, Path.PORT_AXIS)
        loss_m = max(radius_m - course.gate_m, 0.0) if closes else 0.0
        goal = goal_of(layout, course, now, radius_m)
        left_rad = angle(out, goal)
        if course.leg == CIRCLE or left_rad > _OPPOSITE_RAD:
            ahead = cross(square_to(out, Y if last is None else last.axes[2]), out)
        else:
            ahead = square_to(out, goal)
        slope = -min(loss_m / (radius_m * max(left_rad, 1e-3)), _STEEPEST_SPIRAL)
        length_m = radius_m * min(1.0, left_rad + 0.05) if slope else radius_m
        return Segment(ZERO, (out, ahead, cross(out, ahead)), length_m, radius_m, slope)
