"""State in, correction out: gathers the facts for the table of phases, and flies the phase that it names."""

import math

from berthsight.guidance import keep_clear
from berthsight.guidance.advice import Advice, BerthingProfile, Cause, Correction, Manoeuvre, Phase
from berthsight.guidance.approach import Approach
from berthsight.guidance.berthing import berthing_profile
from berthsight.guidance.phases import Fact, next_row
from berthsight.guidance.pointing import Pointing
from berthsight.guidance.port_geometry import PortGeometry, Situation
from berthsight.guidance.readiness import at_rest_in_box, certain, in_box, steady, within_contact_limits
from berthsight.guidance.route import Leg, Route
from berthsight.guidance.settings import Command, Ending
from berthsight.models.distance_field import DistanceField
from berthsight.navigation.navigator import OwnMotion
from berthsight.navigation.state import State
from berthsight.navigation.vector import ZERO, Vector, Z
from berthsight.vision.measurement import Measurement, Reason

# Seconds for which the chaser must be steady before a hold point releases it, or before it is offered to the arm.
_DWELL_S = 1.5
# A chaser that has had to back out of the keep-out zone more often than this will not do better next time.
_MOST_RETREATS = 3
# Standard deviations of the velocity that a correction leaves alone, so as not to spend propellant on noise.
_DEAD_BAND_SIGMAS = 0.7
_LEAVING = (Phase.RETREAT, Phase.ABORT)


class Guide:
    def __init__(self, approach: Approach, field: DistanceField) -> None:
        self._approach, self._field = approach, field
        self._geometry, self._pointing = PortGeometry(approach), Pointing(approach)
        self._phase, self._cause = Phase.ACQUIRE, Cause.NO_POSE
        self._route: Route | None = None
        self._profile: BerthingProfile | None = None
        self._anchor: Vector | None = None
        self._trusted_s = self._unsteady_s = math.nan
        self._told_to_hold = self._entered = False
        self._released = self._retreats = 0

    def step(self, state: State | None, own: OwnMotion, measurement: Measurement, command: Command) -> Advice:
        facts = self._obey(command)
        doubt = Cause.AMBIGUOUS_POSE if measurement.reason is Reason.AMBIGUOUS else Cause.NONE
        if state is None:
            self._route = None
            self._change_phase(facts | {Fact.DOUBTED}, Cause.NO_POSE if doubt is Cause.NONE else doubt)
            return Advice(self._phase, self._cause)
        a, now = self._approach, self._geometry.situation(state, own)
        fresh = measurement.valid and state.age_s == 0
        doubt = self._judge_pose(facts, now, state, fresh, doubt)
        route = self._follow_route(now, own, state, measurement if fresh else None)
        self._judge_place(facts, now, route)
        self._judge_progress(facts, now, route, own.time_s)
        self._change_phase(facts, doubt)

        if self._phase is not Phase.CAPTURE:
            self._profile = None
        elif a.plan.ending is Ending.BERTHING and self._profile is None:
            self._profile = berthing_profile(now.error, state.time_s, a.limits)
        stop_range_m = self._stop_range_m()
        if fresh:
            route.refit(now, state.time_s, stop_range_m)
        trusted = Fact.TRUSTED in facts
        correction, repelled = self._correct(now, route, state, trusted, stop_range_m)
        abort_range_m = a.abort_range_m(now.error.closing_rate_m_s)
        return Advice(
            self._phase,
            self._cause,
            now.error,
            now.cue,
            correction,
            abort_range_m,
            repelled,
            route.report,
            self._profile,
        )

    def _obey(self, command: Command) -> set[Fact]:
        facts = set()
        if command is Command.ABORT:
            facts.add(Fact.TOLD_TO_ABORT)
        elif command is Command.RESUME:
            facts.add(Fact.TOLD_TO_RESUME)
            if self._cause is Cause.HOLD_POINT:
                self._released += 1
            if self._phase is Phase.ABORT:
                self._retreats, self._trusted_s = 0, math.nan
        self._told_to_hold = command is Command.HOLD or (self._told_to_hold and command is not Command.RESUME)
        if self._told_to_hold:
            facts.add(Fact.TOLD_TO_HOLD)
        return facts

    def _judge_pose(self, facts: set[Fact], now: Situation, state: State, fresh: bool, doubt: Cause) -> Cause:
        """Adds what is known of the pose's worth, and returns what is wrong with it."""
        limits = self._approach.limits
        on_axis = self._route is not None and self._route.leg is Leg.AXIS
        # Some margin before leaving a hold keeps a pose on the limit from starting and stopping the chaser each frame.
        sure = certain(self._approach, now, on_axis, 0.8 if self._cause is Cause.UNCERTAIN_POSE else 1.0)
        if doubt is Cause.NONE and (state.age_s > limits.hold_after_s or not sure):
            doubt = Cause.UNCERTAIN_POSE if fresh else Cause.STALE_POSE
        if doubt is not Cause.NONE:
            facts.add(Fact.DOUBTED)
        elif fresh:
            facts.add(Fact.TRUSTED)
        # While acquiring, measurements that keep coming are making the state surer, however long that takes.
        if Fact.TRUSTED in facts or math.isnan(self._trusted_s) or (fresh and self._phase is Phase.ACQUIRE):
            self._trusted_s = state.time_s
        if state.time_s - self._trusted_s > limits.retreat_after_s:
            facts.add(Fact.LONG_DOUBTED)
        if state.time_s - self._trusted_s > limits.abort_after_s and not self._approach.plan.advisory:
            facts.add(Fact.GIVEN_UP)
        return doubt

    def _follow_route(self, now: Situation, own: OwnMotion, state: State, measurement: Measurement | None) -> Route:
        if self._route is None or self._phase is Phase.ACQUIRE:
            self._route = Route(self._approach, now, own.time_s, first=not self._entered)
        route = self._route
        measured = None
        if measurement is not None and measurement.pose is not None:
            measured = self._geometry.measured(measurement.pose, own, route.leg is Leg.AXIS)
        route.record(now, own, state.inertial, measured)
        route.advance(now)
        return route

    def _judge_place(self, facts: set[Fact], now: Situation, route: Route) -> None:
        a, distance_m = self._approach, abs(now.offset)
        facts.add(Fact.GOING_STRAIGHT if route.straight else Fact.GOING_ROUND)
        if a.spin_is_too_fast(now.spin, (1 if self._cause is Cause.SPIN_TOO_FAST else 3) * now.spin_sigma):
            facts.add(Fact.SPIN_TOO_FAST)
        if a.plan.advisory or distance_m > (a.keep_out_m + a.standoff_m) / 2:
            facts.add(Fact.CLEAR)
        elif distance_m < a.keep_out_m:
            self._entered = True
            facts.add(Fact.INSIDE_KEEP_OUT)
            if now.lateral_m > a.corridor_m(now.port.z) or now.port.z < -a.cushion_m:
                facts.add(Fact.TRESPASSING)
        if self._retreats > _MOST_RETREATS:
            facts.add(Fact.RETREATS_SPENT)

    def _judge_progress(self, facts: set[Fact], now: Situation, route: Route, time_s: float) -> None:
        a, range_m, holds = self._approach, now.port.z, self._approach.hold_ranges_m
        if route.leg is not Leg.AXIS or self._phase in (Phase.ACQUIRE, *_LEAVING):
            self._released = sum(hold > range_m > 0 for hold in holds[:-1]) if route.straight else 0
            self._unsteady_s = time_s
            facts.add(Fact.BEFORE_FINAL)
            return
        if a.plan.advisory:
            self._released = len(holds) if range_m < holds[-1] else 0
        elif self._released and range_m > 1.3 * holds[self._released - 1]:
            self._released -= 1
        if self._released < len(holds):
            facts.add(Fact.BEFORE_FINAL)
            hold_m = holds[self._released]
            if a.plan.advisory or range_m > hold_m * (1.2 if self._cause is Cause.HOLD_POINT else 1.1):
                self._unsteady_s = time_s
            elif self._dwelt(self._cause is Cause.HOLD_POINT and steady(a, now), time_s) and not a.plan.wait_for_resume:
                self._released += 1
            else:
                facts.add(Fact.AT_HOLD_POINT)
        if self._released == len(holds):
            facts.discard(Fact.BEFORE_FINAL)
            facts.add(Fact.CLEARED_FOR_FINAL)
            self._judge_ending(facts, now, time_s)

    def _judge_ending(self, facts: set[Fact], now: Situation, time_s: float) -> None:
        a, range_m = self._approach, now.port.z
        if a.plan.ending is Ending.BERTHING:
            if self._dwelt(at_rest_in_box(a, now), time_s):
                facts.add(Fact.ARRIVED)
            # Nearer than the box, the arm has the chaser.
            elif not in_box(a, now) and range_m > a.end_range_m - a.limits.contact.lateral_offset_m:
                facts.add(Fact.OUT_OF_BOX)
        elif range_m <= 0:
            facts.add(Fact.ARRIVED)
        elif self._phase is Phase.CAPTURE:
            if range_m > a.cushion_m / 2:
                facts.add(Fact.WOULD_MISS)
        elif not a.plan.advisory:
            last_m = a.abort_range_m(max(now.error.closing_rate_m_s, a.contact_m_s))
            if last_m / 2 < range_m < 1.2 * last_m and not within_contact_limits(a, now):
                facts.add(Fact.WOULD_MISS)

    def _dwelt(self, is_steady: bool, time_s: float) -> bool:
        if not is_steady or math.isnan(self._unsteady_s):
            self._unsteady_s = time_s
        return time_s - self._unsteady_s >= _DWELL_S

    def _change_phase(self, facts: set[Fact], doubt: Cause) -> None:
        row = next_row(self._phase, facts)
        if row is not None:
            if row.to is not self._phase:
                self._anchor = None
                self._retreats += row.to is Phase.RETREAT and Fact.INSIDE_KEEP_OUT in facts
            self._phase, self._cause = row.to, doubt if row.cause is None else row.cause
        elif self._phase is Phase.ACQUIRE:
            self._cause = doubt

    def _stop_range_m(self) -> float | None:
        a = self._approach
        if self._released < len(a.hold_ranges_m) and not a.plan.advisory:
            return a.hold_ranges_m[self._released]
        return a.end_range_m or None

    def _wanted(self, now: Situation, route: Route, trusted: bool, stop_range_m: float | None) -> Vector:
        """The velocity that the phase asks for, as the port's frame sees it."""
        a, phase = self._approach, self._phase
        if phase in _LEAVING:
            escape = keep_clear.escape_velocity(a, self._field, now)
            return escape + self._centring(now) if keep_clear.backs_along_axis(a, now) else escape
        if phase is Phase.ACQUIRE:
            return now.drift
        if phase is Phase.CAPTURE and (a.plan.ending is Ending.DOCKING or not in_box(a, now)):
            return now.velocity
        if phase is not Phase.HOLD or self._cause is Cause.HOLD_POINT:
            return route.velocity(now, stop_range_m)
        if route.leg is Leg.AXIS and self._cause is not Cause.SPIN_TOO_FAST:
            back = self._to_anchor(now.port, now.velocity, trusted)
            return self._centring(now).plus(Z, back.z)
        axes = now.plan_axes
        back = self._to_anchor(axes.inward(now.offset), axes.inward(now.velocity - now.drift), trusted)
        return axes.outward(back) + now.drift

    def _centring(self, now: Situation) -> Vector:
        return Vector(now.port.x, now.port.y, 0.0).unit() * -self._approach.arrival_m_s(now.lateral_m)

    def _to_anchor(self, position: Vector, velocity: Vector, trusted: bool) -> Vector:
        """A hold stays where the chaser comes to rest, and never goes back to a place on a pose that is in doubt."""
        if not trusted or (self._anchor is None and abs(velocity) > 0.3 * self._approach.contact_m_s):
            self._anchor = None
            return ZERO
        if self._anchor is None:
            self._anchor = position
        gap = self._anchor - position
        return gap.unit() * self._approach.arrival_m_s(abs(gap) / 2)

    def _correct(
        self, now: Situation, route: Route, state: State, trusted: bool, stop_range_m: float | None
    ) -> tuple[Correction, bool]:
        a, limits, on_axis = self._approach, self._approach.limits, route.leg is Leg.AXIS
        wanted = (self._wanted(now, route, trusted, stop_range_m) - now.drift).limited(a.cruise_m_s) + now.drift
        change, band = wanted - now.velocity, now.velocity_sigma if on_axis else now.offset_rate_sigma
        if trusted or self._phase is Phase.ACQUIRE:
            change = Vector(_shrunk(change.x, band.x), _shrunk(change.y, band.y), _shrunk(change.z, band.z))
        if not trusted:
            outward = Z if on_axis else now.offset.unit()
            change = change.plus(outward, max(-change.dot(outward), 0.0))
        # A frame or two without a pose, before it is stale, do not take away the exemption of the hull by the port.
        exempt = self._phase in (Phase.FINAL_APPROACH, Phase.CAPTURE) and now.lateral_m <= a.corridor_m(now.port.z)
        pushed = keep_clear.repelled(a, self._field, now, now.velocity + change, exempt)
        if pushed is not None:
            change = pushed - now.velocity
        change = change.limited(limits.acceleration_m_s2 * limits.lifetime_s)

        axes, time_s = now.chaser_axes, state.time_s
        turn, rate = (axes.inward(vector).array() for vector in self._pointing.command(now))
        escape = keep_clear.escape_velocity(a, self._field, now) - now.velocity
        # Backing out straight, the target stays in view if the chaser turns with the port, or else does not turn.
        coasting = now.spin.limited(limits.rate_rad_s) if keep_clear.backs_along_axis(a, now) else ZERO
        manoeuvre = Manoeuvre(time_s, axes.inward(change).array(), turn, rate)
        fallback = Manoeuvre(time_s, axes.inward(escape).array(), turn, axes.inward(coasting).array())
        return Correction(manoeuvre, time_s + limits.lifetime_s, fallback), pushed is not None


def _shrunk(value: float, sigma: float) -> float:
    return math.copysign(max(abs(value) - _DEAD_BAND_SIGMAS * sigma, 0.0), value)
