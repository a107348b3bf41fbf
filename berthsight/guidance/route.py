"""The way to the port, a leg and a segment at a time, and the velocity that follows it."""

import math
from enum import Enum, auto

from berthsight.guidance.advice import PathReport
from berthsight.guidance.approach import Approach
from berthsight.guidance.port_geometry import Situation
from berthsight.guidance.settings import Path
from berthsight.navigation.navigator import OwnMotion
from berthsight.navigation.path_fit import PointCloud, Segment, Shape
from berthsight.navigation.vector import ZERO, Axes, Vector, X, Y, Z, ramp, square_to

_FIT_PERIOD_S = 1.0
# A chaser this near to the bar, as seen from the target, steers onto it; one further off flies round to it.
_NEAR_BAR_RAD = math.radians(25)
# An arc is planned again when its goal has moved this far out of its plane.
_OFF_PLANE_RAD = math.radians(4)
# Shares of the corridor's radius: the chaser joins the axis inside the first, and leaves it beyond the second.
_JOIN, _LEAVE = 0.7, 1.5
# Far from the port there is time, and hurrying onto the path would spend propellant on the camera's noise.
_FAR_GAIN_SHARE = 0.5
# A spiral loses at most this much radius for each metre that it goes round.
_STEEPEST_SPIRAL = 0.6
_ALONG_AXIS = Axes(Z * -1.0, Y, X)


class Leg(Enum):
    TO_BAR = auto()
    BAR = auto()
    CIRCLE = auto()
    TO_AXIS = auto()
    AXIS = auto()


_FIRST_LEG = {Path.VBAR: Leg.TO_BAR, Path.RBAR: Leg.TO_BAR, Path.CIRCULAR: Leg.CIRCLE}
_NEXT_LEG = {
    Leg.TO_BAR: Leg.BAR,
    Leg.BAR: Leg.TO_AXIS,
    Leg.CIRCLE: Leg.TO_AXIS,
    Leg.TO_AXIS: Leg.AXIS,
    Leg.AXIS: Leg.TO_AXIS,
}


class Route:
    """The axis leg lies in the port's frame. The others lie in the plan's, about the middle of the target."""

    def __init__(self, approach: Approach, now: Situation, time_s: float, first: bool = True) -> None:
        """A route that is not the `first` follows a retreat, and makes straight for the axis."""
        self._approach = a = approach
        self.leg = _FIRST_LEG.get(a.plan.path, Leg.TO_AXIS) if first else Leg.TO_AXIS
        self.report: PathReport | None = None
        bar = Z if a.plan.path is Path.RBAR else X
        facing = now.plan_axes.inward(Z).dot(bar)
        self._bar = bar * math.copysign(1.0, facing if abs(facing) > 0.3 else now.plan_axes.inward(now.offset).dot(bar))
        self._port_on_bar = abs(facing) > math.cos(_NEAR_BAR_RAD)
        furthest_hold = a.mated_centre.plus(Z, 1.2 * a.hold_ranges_m[0]) - a.middle
        self._gate_m = max(a.standoff_m, min(abs(furthest_hold), abs(now.offset)))
        self._segments, self._swept_rad, self._time_s, self._fitted_s = -1, 0.0, time_s, time_s
        self._skip_done_legs(now)
        self._plan(now, self._position(now), None)

    @property
    def straight(self) -> bool:
        return self.leg is Leg.AXIS or self.leg is Leg.BAR

    def advance(self, now: Situation) -> None:
        """Move on to the next leg or segment if this one is flown."""
        self._at = self._segment.coordinates(self._position(now))
        if self._skip_done_legs(now):
            self._plan(now, self._position(now), None)
        elif not -0.5 * self._segment.length_m < self._at.x < self._segment.length_m or self._goal_has_moved(now):
            fit = self._cloud.last
            fresh = fit is not None and self._time_s - fit.time_s < 2 * _FIT_PERIOD_S
            start = fit.at(self._time_s) if fit is not None and fresh else self._at
            self._plan(now, self._segment.position(start), self._segment)

    def velocity(self, now: Situation, stop_range_m: float | None) -> Vector:
        """What the filtered state should be doing, as the port's frame sees it. It rests at `stop_range_m`, if any."""
        return self._to_port_frame(now, self._segment.velocity(self._at, self._rates(now, self._at, stop_range_m)))

    def record(self, now: Situation, own: OwnMotion, inertial: bool, measured: Vector | None) -> None:
        """Add a frame to the cloud: what is known to have pushed the chaser, and where it was measured to be."""
        duration_s, self._time_s = own.time_s - self._time_s, own.time_s
        change = ZERO
        if inertial and duration_s:
            change = self._segment.rate_change(self._at, *self._pushes(now, own, duration_s), duration_s)
        self._cloud.advance(own.time_s, change)
        if measured is not None:
            sigma = now.position_sigma if self.leg is Leg.AXIS else now.offset_sigma
            self._cloud.add(self._segment.coordinates(measured), 2 * abs(sigma))

    def refit(self, now: Situation, time_s: float, stop_range_m: float | None) -> None:
        """About once a second, fit the cloud and renew the report."""
        if self._time_s - self._fitted_s < 0.99 * _FIT_PERIOD_S or (fit := self._cloud.fit()) is None:
            return
        self._fitted_s, segment, at = self._time_s, self._segment, fit.at(time_s)
        wanted = self._rates(now, at, stop_range_m)
        ahead = at.plus(fit.rates, segment.length_m / max(abs(fit.rates.x), self._approach.contact_m_s))
        vectors = [
            segment.position(at) - segment.position(Vector(at.x, 0.0, 0.0)),
            segment.position(ahead) - segment.position(Vector(ahead.x, 0.0, 0.0)),
            segment.velocity(at, wanted - fit.rates),
        ]
        if self.leg is not Leg.AXIS:
            vectors = [now.plan_axes.outward(vector) for vector in vectors]
        drift, next_drift, delta_v = (now.chaser_axes.inward(vector).array() for vector in vectors)
        self.report = PathReport(
            time_s, segment.shape, self._segments, fit.points, fit.residual_m, drift, next_drift, delta_v
        )

    def _position(self, now: Situation) -> Vector:
        return now.port if self.leg is Leg.AXIS else now.plan_axes.inward(now.offset)

    def _to_port_frame(self, now: Situation, velocity: Vector) -> Vector:
        if self.leg is Leg.AXIS:
            return velocity
        velocity = now.plan_axes.outward(velocity) + now.drift
        if self.leg is Leg.TO_AXIS:
            # Near the axis, swing with it.
            goal = self._approach.on_axis(abs(now.offset))
            velocity = velocity.plus(now.plan_spin.cross(goal), -ramp(goal.angle_to(now.offset), 0.8, 0.3))
        return velocity

    def _pushes(self, now: Situation, own: OwnMotion, duration_s: float) -> tuple[Vector, Vector]:
        """The velocity in the leg's frame, and its change from thrust, gravity and the turning of that frame."""
        nadir, on_axis = now.plan_axes.z, self.leg is Leg.AXIS
        velocity, turning = (
            (now.velocity, now.spin) if on_axis else (now.velocity - now.drift, now.spin + now.plan_spin)
        )
        gravity = now.offset.plus(nadir, -3 * now.offset.dot(nadir)) * -(self._approach.orbit_rate**2)
        acceleration = gravity - turning.cross(turning.cross(now.offset).plus(velocity, 2.0))
        change = now.chaser_axes.outward(Vector(*own.delta_v_chaser_m_s.tolist())).plus(acceleration, duration_s)
        return (velocity, change) if on_axis else (now.plan_axes.inward(velocity), now.plan_axes.inward(change))

    def _rates(self, now: Situation, at: Vector, stop_range_m: float | None) -> Vector:
        """The plan's speed along the segment, and a return to it from the side."""
        a, off_m = self._approach, math.hypot(at.y, at.z)
        near = ramp(now.port.z, 4 * a.final_range_m, 2 * a.final_range_m) if self.leg is Leg.AXIS else 0.0
        back = a.arrival_m_s(off_m * (_FAR_GAIN_SHARE + (1 - _FAR_GAIN_SHARE) * near)) / (off_m or 1.0)
        if self.leg is Leg.AXIS or (self.leg is Leg.BAR and self._port_on_bar):
            speed = a.closing_m_s(now.port.z)
            if self.leg is Leg.AXIS or abs(now.offset) < 1.3 * self._gate_m:
                speed *= ramp(off_m / a.corridor_m(now.port.z), 1.0, 0.5)
            if stop_range_m is not None:
                speed = min(speed, a.arrival_m_s(now.port.z - stop_range_m))
        elif self.leg is Leg.BAR:
            speed = a.arrival_m_s(abs(now.offset) - 0.95 * self._gate_m)
        else:
            radius_m = self._segment.radius_m
            speed = min(a.cruise_m_s / math.hypot(1.0, self._segment.slope), math.sqrt(a.braking_m_s2 * radius_m))
            speed = min(speed, a.arrival_m_s(radius_m * self._angle_left(now, at)))
        return Vector(speed, -back * at.y, -back * at.z)

    def _goal(self, now: Situation, distance_m: float) -> Vector:
        return self._bar if self.leg is Leg.TO_BAR else now.plan_axes.inward(self._approach.on_axis(distance_m)).unit()

    def _angle_left(self, now: Situation, at: Vector) -> float:
        if self.leg is Leg.CIRCLE:
            return max(2 * math.pi - self._swept_rad - at.x / self._segment.radius_m, 0.0) + 0.1
        goal = self._segment.axes.inward(self._goal(now, abs(now.offset)))
        bearing = math.atan2(goal.y, goal.x) - at.x / self._segment.radius_m
        return (bearing + math.pi / 2) % (2 * math.pi) - math.pi / 2

    def _goal_has_moved(self, now: Situation) -> bool:
        if self.leg is not Leg.TO_AXIS:
            return False
        goal = self._segment.axes.inward(self._goal(now, abs(now.offset)))
        return abs(goal.z) > _OFF_PLANE_RAD * ramp(abs(self._angle_left(now, self._at)), -0.2, 1.0)

    def _skip_done_legs(self, now: Situation) -> bool:
        leg = self.leg
        for _ in Leg:
            if not self._leg_is_done(now):
                break
            self.leg = _NEXT_LEG[self.leg]
        return self.leg is not leg

    def _leg_is_done(self, now: Situation) -> bool:
        a, distance_m = self._approach, abs(now.offset)
        if self.leg is Leg.TO_BAR:
            return distance_m < self._gate_m or now.plan_axes.inward(now.offset).angle_to(self._bar) < _NEAR_BAR_RAD
        if self.leg is Leg.BAR:
            return distance_m < self._gate_m * (1.3 if self._port_on_bar else 1.0)
        if self.leg is Leg.CIRCLE:
            return self._segments >= 0 and self._swept_rad + self._at.x / self._segment.radius_m > 2 * math.pi
        if a.plan.advisory:
            return now.port.z > 0 if self.leg is Leg.TO_AXIS else now.port.z < -a.cushion_m
        share = now.lateral_m / a.corridor_m(now.port.z)
        if self.leg is Leg.AXIS:
            return distance_m > a.keep_out_m and (share > _LEAVE or now.port.z < 0)
        if distance_m < a.keep_out_m:
            return share < 1 and now.port.z > -a.cushion_m
        return share < _JOIN and now.port.z > 0 and (distance_m < 1.1 * a.standoff_m or self._can_follow(now))

    def _can_follow(self, now: Situation) -> bool:
        swing = max(math.hypot(now.plan_spin.x, now.plan_spin.y) - 2 * now.spin_sigma, 0.0)
        return self._approach.can_follow(swing, abs(now.offset))

    def _plan(self, now: Situation, start: Vector, last: Segment | None) -> None:
        """Plan a segment from `start`. `last` is the one before it on the same leg."""
        a = self._approach
        if self.leg is Leg.AXIS:
            segment = Segment(Shape.LINE, Z * start.z, _ALONG_AXIS, max(start.z / 2, a.final_range_m))
        elif self.leg is Leg.BAR:
            # The bar runs through the point where the port's axis leaves the keep-out zone, if the port faces it.
            through = now.plan_axes.inward(a.on_axis(self._gate_m)) if self._port_on_bar else ZERO
            forward = self._bar * -1.0
            origin = through.across(forward).plus(forward, start.dot(forward))
            segment = Segment(Shape.LINE, origin, Axes(forward, Y, forward.cross(Y)), abs(start) / 2)
        elif self.leg is Leg.CIRCLE and last is not None:
            self._swept_rad += last.coordinates(start).x / last.radius_m
            out = square_to(last.axes.z, start)
            axes = Axes(out, last.axes.z.cross(out), last.axes.z)
            segment = Segment(Shape.CIRCLE, ZERO, axes, last.radius_m, last.radius_m)
        else:
            segment = self._arc(now, start, last)
        rates = ZERO if last is None or self._cloud.last is None else self._cloud.last.rates
        self._segment: Segment = segment
        self._cloud: PointCloud = PointCloud(self._time_s, rates)
        self._at: Vector = segment.coordinates(self._position(now))
        self._segments += 1

    def _arc(self, now: Situation, start: Vector, last: Segment | None) -> Segment:
        """One radian of the great circle towards the leg's goal; a whole circle keeps close to the orbit's plane."""
        a, out = self._approach, square_to(ZERO, start)
        radius_m = max(abs(start) if last is None or last.slope else last.radius_m, a.standoff_m)
        if self.leg is Leg.TO_AXIS and not self._can_follow(now):
            radius_m = a.standoff_m
        closes = self.leg is Leg.TO_AXIS and a.plan.path in (Path.SPIRAL, Path.PORT_AXIS)
        end_m = min(radius_m, self._gate_m) if closes else radius_m
        goal = self._goal(now, radius_m)
        angle = out.angle_to(goal)
        if self.leg is Leg.CIRCLE or angle > 3.0:
            ahead = square_to(out, Y).cross(out) if last is None else square_to(out, last.axes.z.cross(out))
        else:
            ahead = square_to(out, goal)
        slope = max((end_m - radius_m) / (radius_m * max(angle, 1e-3)), -_STEEPEST_SPIRAL)
        length_m = radius_m * min(1.0, angle + 0.05) if slope else radius_m
        return Segment(
            Shape.SPIRAL if slope else Shape.CIRCLE, ZERO, Axes(out, ahead, out.cross(ahead)), length_m, radius_m, slope
        )
