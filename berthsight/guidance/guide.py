"""State in, correction out: gathers the facts for the table of phases, and flies the phase that it names."""

import math
from dataclasses import replace

import numpy as np

from berthsight.guidance import steering
from berthsight.guidance.advice import Advice, BerthingProfile, Cause, Correction, Manoeuvre, Phase
from berthsight.guidance.approach import Approach, abort_range_m, corridor_m, range_at, spin_is_too_fast
from berthsight.guidance.berthing import berthing_profile
from berthsight.guidance.evasion import evade
from berthsight.guidance.hold_points import HoldPoints
from berthsight.guidance.keep_clear import hull_of
from berthsight.guidance.phases import Fact, next_row
from berthsight.guidance.pointing import camera_axes
from berthsight.guidance.port_geometry import PortGeometry, Situation
from berthsight.guidance.readiness import at_rest_in_box, certain, in_box, steady, within_contact_limits
from berthsight.guidance.rendezvous import Afar, Rendezvous
from berthsight.guidance.route import Route
from berthsight.guidance.settings import Command, Ending
from berthsight.guidance.thrust_fit import LOST
from berthsight.guidance.thrust_monitor import ThrustMonitor
from berthsight.models.distance_field import DistanceField
from berthsight.navigation.state import OwnMotion, State
from berthsight.numerics.vectors import ZERO, dot, resized, to_axes, vector3
from berthsight.vision.measurement import Measurement, Reason

# Seconds for which the chaser must be steady before a hold point releases it, or before it is offered to the arm.
_DWELL_S = 1.5
# A chaser that has had to back out of the keep-out zone more often than this will not do better next time.
_MOST_RETREATS = 3
# Margins keep a state on a limit from starting and stopping the chaser each frame. A hold for an uncertain pose ends
# within this share of the limits. A spin is too fast by the first of so many deviations, and stays so by the second.
_SURE_AGAIN = 0.8
_SPIN_SIGMAS = 3, 1
# Multiples of the abort range between which the contact limits are checked: further out there is time to meet them,
# and nearer it is too late to stop.
_FIRST_CHECK, _LAST_CHECK = 1.2, 0.5
# A chaser that would be in the keep-out zone within this many seconds must brake when asked, whoever is flying it.
_IMMINENT_S = 60.0
# Plans count on at least this share of the promised acceleration, so that the abort range stays finite.
_LEAST_SHARE = 0.01
_LEAVING = (Phase.RETREAT, Phase.ABORT)
_ENDING = (Phase.FINAL_APPROACH, Phase.CAPTURE)
# The far phases take back a chaser that they brought in, if the target was sighted within so many seconds. With
# `wait_out_eclipse` they take any that is beyond this share of the nearest outer hold point.
_SIGHTED_S, _AT_OUTER_HOLD = 3.0, 0.8
_NO_POSE = Measurement(False, Reason.NO_TARGET)


class Guide:
    def __init__(
        self,
        approach: Approach,
        field: DistanceField,
        hold_points_released: int = 0,
        rendezvous: Rendezvous | None = None,
    ) -> None:
        self._approach, self._layout, self._geometry = approach, approach.layout, PortGeometry(approach)
        self._hull, self._camera = hull_of(field, approach.body_from_port), camera_axes(approach)
        self._phase, self._cause = Phase.ACQUIRE, Cause.NO_POSE
        self._route: Route | None = None
        self._profile: BerthingProfile | None = None
        self._anchor = np.full(3, np.nan)
        self._time_s = self._trusted_s = self._unsteady_s = math.nan
        self._told_to_hold = self._awaits_release = self._unmeasured_gap = False
        self._holds, self._retreats = HoldPoints(approach, hold_points_released), 0
        self._lined_up = hold_points_released > 0
        self._thrust, self._share, self._braking_needed = ThrustMonitor(approach), 1.0, ZERO
        self._steered, self._evading = self._layout, ZERO
        self._rendezvous, self._came_from_far = rendezvous, False
        self.is_far = False
        """Whether the far phases have the chaser."""

    def catch_up(self, commands: tuple[Command, ...]) -> None:
        """Before `step`: obey, in order, the commands whose own frames were dropped."""
        for command in commands:
            facts = self._obey(command)
            if Fact.TOLD_TO_ABORT in facts or self._phase is Phase.ABORT:
                self._change_phase(facts, Cause.NONE)

    def step(
        self, state: State | None, own: OwnMotion, measurement: Measurement, command: Command, afar: Afar | None = None
    ) -> Advice:
        """`afar` is None when nothing is known of the target but its pose."""
        facts = self._obey(command)
        doubt = Cause.AMBIGUOUS_POSE if measurement.reason is Reason.AMBIGUOUS else Cause.NONE
        gap_s = self._keep_time(own.time_s)
        if (afar or self.is_far) and (advice := self._from_afar(facts, state, own, measurement, afar)):
            return advice
        self._judge_thrust(facts, None if state is None else state.inertial, own, measurement)
        if state is None:
            self._route = None
            # The frame that ends a gap may only be stamped wrongly, and the next will tell.
            facts.add(Fact.DOUBTED if gap_s > 0 else Fact.NO_STATE)
            self._change_phase(facts, Cause.NO_POSE if doubt is Cause.NONE else doubt)
            return Advice(self._phase, self._cause, hold_points_released=self._holds.released)
        a, fresh = self._approach, measurement.valid and state.age_s == 0
        now, error, cue = self._geometry.relate(state, own, measurement.pose if fresh else None)
        if self._route is None and gap_s >= 0 and self._phase not in (Phase.ACQUIRE, *_LEAVING):
            self._change_phase({Fact.NO_STATE}, Cause.NO_POSE)
        doubt = self._judge_pose(facts, now, state, fresh, doubt)
        self._unmeasured_gap = (self._unmeasured_gap or gap_s > 0) and not fresh
        if self._unmeasured_gap:
            # The chaser has flown its fallback, or the clock has jumped. A prediction is no ground for undoing either.
            self._change_phase(facts | {Fact.DOUBTED}, Cause.STALE_POSE if doubt is Cause.NONE else doubt)
            return Advice(self._phase, self._cause, error, cue, hold_points_released=self._holds.released)
        if self._route is None or self._phase is Phase.ACQUIRE:
            self._route = Route(a, now, own.time_s, not self._lined_up, self._holds.nearest_m)
        route = self._route
        route.nearest_m = self._holds.nearest_m
        route.advance(now, own.time_s, state.inertial, fresh)
        self._judge_place(facts, now, route)
        self._judge_progress(facts, now, route, own.time_s)
        if afar and self._rendezvous and self._stands_off(facts, now, afar):
            self._change_phase(facts | {Fact.STANDS_OFF}, doubt)
            self.is_far = self._came_from_far = True
            self._rendezvous.begin(from_close=True)
            return self._fly_far(self._rendezvous, facts & {Fact.TOLD_TO_HOLD}, own, afar)
        self._change_phase(facts, doubt)

        if self._phase is not Phase.CAPTURE:
            self._profile = None
        elif a.plan.ending is Ending.BERTHING and self._profile is None:
            self._profile = berthing_profile(error, state.time_s, a.limits)
        stop_range_m = self._holds.stop_range_m
        if fresh:
            route.refit(now, state.time_s, stop_range_m)
        trusted = Fact.TRUSTED in facts
        correction, repelled = self._correct(now, route, state.time_s, trusted, stop_range_m)
        if Fact.THRUST_LOST in facts:
            correction = evade(a.layout, self._hull, now, self._thrust.shares, trusted, correction, self._evading)
        self._evading = vector3(correction.fallback.delta_v_chaser_m_s) if Fact.THRUST_LOST in facts else ZERO
        self._thrust.note(correction, holding=self._phase is Phase.HOLD)
        last_m = abort_range_m(self._layout, error.closing_rate_m_s)
        reports = route.report, self._profile, self._holds.released
        return Advice(self._phase, self._cause, error, cue, correction, last_m, repelled, *reports)

    def _from_afar(
        self, facts: set[Fact], state: State | None, own: OwnMotion, measurement: Measurement, afar: Afar | None
    ) -> Advice | None:
        """The advice of the far phases, or None if this frame is for the close ones."""
        if (far := self._rendezvous) is None:
            return None
        if afar is not None:
            far.tick(afar)
        # A pose needs no far phases if it is near, or if the caller has shown no sign of flying them.
        hops = afar is not None and afar.remote and afar.announced and not far.is_unheeded
        wanted = afar is not None and (self._came_from_far or hops or not measurement.valid)
        if not self.is_far:
            idle = self._phase in (Phase.ACQUIRE, Phase.ABORT)
            if not (afar and wanted and idle and (afar.remote or state is None) and far.may_begin(afar)):
                return None
            self.is_far = True
            far.begin(from_close=False)
        if afar and wanted and not self._hands_over(far, state, own, measurement, afar):
            return self._fly_far(far, facts, own, afar)
        self._change_phase({Fact.HANDED_OVER}, Cause.NO_POSE)
        self.is_far, self._route, self._trusted_s, self._unmeasured_gap = False, None, math.nan, False
        self._thrust.forget()
        return None

    def _hands_over(
        self, far: Rendezvous, state: State | None, own: OwnMotion, measurement: Measurement, afar: Afar
    ) -> bool:
        if state is None or not measurement.valid or state.age_s or afar.remote:
            return far.takes_pose(math.inf, False, afar)
        now = self._geometry.relate(state, own, None)[0]
        takes = far.takes_pose(now.distance_m, certain(self._approach, now, False, _SURE_AGAIN), afar)
        return (takes and self._phase is not Phase.ABORT) or now.distance_m < self._layout.standoff_m

    def _stands_off(self, facts: set[Fact], now: Situation, afar: Afar) -> bool:
        a, known = self._approach, afar.relative
        if Fact.LONG_DOUBTED not in facts or known is None or now.distance_m < a.layout.standoff_m:
            return False
        if self._phase in (*_ENDING, Phase.ABORT) or facts & {Fact.TOLD_TO_ABORT, Fact.THRUST_LOST}:
            return False
        outer_m = _AT_OUTER_HOLD * min(a.hold_ranges_m[:-1], default=math.inf)
        waits = a.plan.wait_out_eclipse and range_at(a.layout, now.distance_m) > outer_m
        return waits or (self._came_from_far and known.age_s is not None and known.age_s < _SIGHTED_S)

    def _fly_far(self, far: Rendezvous, facts: set[Fact], own: OwnMotion, afar: Afar) -> Advice:
        self._route, self._profile, self._braking_needed = None, None, ZERO
        # A far pose is too rough to show a burn, so the chaser's report is the only witness.
        self._judge_thrust(facts, True, own, _NO_POSE)
        far.judge(facts, afar, own, self._holds)
        self._change_phase(facts, Cause.NO_POSE)
        self._came_from_far |= self._phase is Phase.HOP
        correction = far.correct(self._phase, self._cause, facts, afar, own)
        self._thrust.note(correction, holding=False)
        least_m = None if far.least_m is None else max(far.least_m, 0.0)
        advice = Advice(self._phase, self._cause, correction=correction, hold_points_released=self._holds.released)
        return replace(advice, least_distance_m=least_m)

    def _keep_time(self, time_s: float) -> float:
        """The gap before this frame, if the last correction expired in it; negative if the clock was set back; or 0.

        Time in which guidance saw no frame counts as one lifetime towards a retreat or an abort, and no more.
        """
        gap_s, self._time_s, lifetime_s = time_s - self._time_s, time_s, self._layout.lifetime_s
        if not (gap_s <= 0 or gap_s > lifetime_s):
            return 0.0
        unseen_s = gap_s - lifetime_s if gap_s > 0 else gap_s
        self._trusted_s, self._unsteady_s = self._trusted_s + unseen_s, self._unsteady_s + unseen_s
        self._profile = self._profile if gap_s > 0 else None
        return gap_s

    def _obey(self, command: Command) -> set[Fact]:
        """Compares by value, so that a command given as a plain string is obeyed too."""
        facts = set()
        if command == Command.ABORT:
            facts.add(Fact.TOLD_TO_ABORT)
        elif command == Command.HOLD:
            self._told_to_hold = True
        elif command == Command.RESUME:
            facts.add(Fact.TOLD_TO_RESUME)
            self._holds.resume(self._told_to_hold, self._phase is Phase.ABORT)
            self._told_to_hold = False
            if self._phase is Phase.ABORT:
                self._retreats, self._trusted_s = 0, math.nan
                self._thrust.start_again()
        if self._told_to_hold:
            facts.add(Fact.TOLD_TO_HOLD)
        return facts

    def _judge_thrust(self, facts: set[Fact], inertial: bool | None, own: OwnMotion, measurement: Measurement) -> None:
        """Also plans on the acceleration that is there. Nobody flies an advisory plan, or a chaser that is captured."""
        thrust, promised = self._thrust, self._approach.layout
        if promised.advisory or self._phase is Phase.CAPTURE:
            thrust.forget()
        else:
            thrust.watch(own, measurement, inertial, self._braking_needed)
        if thrust.fell_short:
            facts.add(Fact.THRUST_SHORT)
        if (share := min(thrust.shares)) < LOST:
            facts.add(Fact.THRUST_LOST)
        if share != self._share:
            self._share, share = share, max(share, _LEAST_SHARE)
            self._layout = promised._replace(
                acceleration_m_s2=share * promised.acceleration_m_s2, braking_m_s2=share * promised.braking_m_s2
            )
            # A correction may still ask for all that was promised, or a further loss would not show.
            self._steered = self._layout._replace(acceleration_m_s2=promised.acceleration_m_s2)

    def _judge_pose(self, facts: set[Fact], now: Situation, state: State, fresh: bool, doubt: Cause) -> Cause:
        """Adds what is known of the pose's worth, and returns what is wrong with it."""
        limits = self._approach.limits
        on_axis = self._route is not None and self._route.on_axis
        sure = certain(self._approach, now, on_axis, _SURE_AGAIN if self._cause is Cause.UNCERTAIN_POSE else 1.0)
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

    def _judge_place(self, facts: set[Fact], now: Situation, route: Route) -> None:
        layout, distance_m = self._layout, now.distance_m
        away = resized(now.offset, 1.0)
        imminent = -dot(now.velocity, away) * _IMMINENT_S > max(distance_m - layout.keep_out_m, layout.cushion_m)
        self._braking_needed = to_axes(now.chaser_axes, away) if imminent else ZERO
        facts.add(Fact.GOING_STRAIGHT if route.straight else Fact.GOING_ROUND)
        if spin_is_too_fast(layout, now.spin, _SPIN_SIGMAS[self._cause is Cause.SPIN_TOO_FAST] * now.spin_sigma):
            facts.add(Fact.SPIN_TOO_FAST)
        if layout.advisory or distance_m > (layout.keep_out_m + layout.standoff_m) / 2:
            facts.add(Fact.CLEAR)
        elif distance_m < layout.keep_out_m:
            self._lined_up = True
            facts.add(Fact.INSIDE_KEEP_OUT)
            if now.lateral_m > corridor_m(layout, now.port[2]) or now.port[2] < -layout.cushion_m:
                facts.add(Fact.TRESPASSING)
        if self._retreats > _MOST_RETREATS:
            facts.add(Fact.RETREATS_SPENT)

    def _judge_progress(self, facts: set[Fact], now: Situation, route: Route, time_s: float) -> None:
        a, holds, under_way = self._approach, self._holds, self._phase not in (Phase.ACQUIRE, *_LEAVING)
        if not (route.on_axis and under_way):
            range_m = now.port[2] if route.on_axis else range_at(self._layout, now.distance_m)
            holds.stand_off(range_m, route.straight, leaving=self._phase in _LEAVING)
            self._unsteady_s = time_s
            facts.add(Fact.BEFORE_FINAL)
            if under_way and holds.bars_off_axis and holds.reached(range_m, self._awaits_release):
                facts.add(Fact.AT_HOLD_POINT)
            return
        self._lined_up = True
        holds.follow(now.port[2])
        if not holds.all_released:
            if not holds.reached(now.port[2], self._awaits_release):
                self._unsteady_s = time_s
            elif (
                self._dwelt(self._awaits_release and steady(a, now), time_s)
                and Fact.TRUSTED in facts
                and not a.plan.wait_for_resume
            ):
                holds.release()
            else:
                facts.add(Fact.AT_HOLD_POINT)
        facts.add(Fact.CLEARED_FOR_FINAL if holds.all_released else Fact.BEFORE_FINAL)
        if holds.all_released:
            self._judge_ending(facts, now, time_s)

    def _judge_ending(self, facts: set[Fact], now: Situation, time_s: float) -> None:
        a, range_m = self._approach, now.port[2]
        if a.plan.ending is Ending.BERTHING:
            if self._dwelt(at_rest_in_box(a, now), time_s):
                facts.add(Fact.ARRIVED)
            # Nearer than the box, the arm has the chaser.
            elif not in_box(a, now) and range_m > a.end_range_m - a.limits.contact.lateral_offset_m:
                facts.add(Fact.OUT_OF_BOX)
        elif range_m <= 0:
            facts.add(Fact.ARRIVED)
        elif self._phase is Phase.CAPTURE:
            if range_m > a.layout.cushion_m / 2:
                facts.add(Fact.WOULD_MISS)
        elif not a.plan.advisory:
            closing_m_s = -now.port_velocity[2]
            first_m = _FIRST_CHECK * abort_range_m(self._layout, max(closing_m_s, a.layout.contact_m_s))
            in_time = range_m < first_m and range_m > _LAST_CHECK * abort_range_m(self._layout, closing_m_s)
            if in_time and not within_contact_limits(a, now):
                facts.add(Fact.WOULD_MISS)

    def _dwelt(self, is_steady: bool, time_s: float) -> bool:
        if not is_steady or math.isnan(self._unsteady_s):
            self._unsteady_s = time_s
        return time_s - self._unsteady_s >= _DWELL_S

    def _change_phase(self, facts: set[Fact], doubt: Cause) -> None:
        row = next_row(self._phase, facts)
        if row is not None:
            if row.to is not self._phase:
                self._anchor[0] = math.nan
                self._retreats += row.to is Phase.RETREAT and Fact.INSIDE_KEEP_OUT in facts
            self._phase, self._cause = row.to, doubt if row.cause is None else row.cause
        elif self._phase is Phase.ACQUIRE:
            self._cause = doubt
        self._awaits_release = Fact.AT_HOLD_POINT in facts and self._cause is Cause.HOLD_POINT
        held = self._phase is Phase.HOLD and self._cause is Cause.COMMANDED
        self._holds.stopped_at_next = self._awaits_release or (Fact.AT_HOLD_POINT in facts and held)

    def _aim(self, now: Situation, route: Route) -> int:
        phase = self._phase
        if phase in _LEAVING:
            return steering.LEAVE
        if phase is Phase.ACQUIRE:
            return steering.STAND
        if phase is Phase.CAPTURE and (self._approach.plan.ending is Ending.DOCKING or not in_box(self._approach, now)):
            return steering.COAST
        by_hold_point = self._cause is Cause.HOLD_POINT and route.on_axis and not self._holds.far_inside(now.port[2])
        if phase is not Phase.HOLD or by_hold_point:
            return steering.FOLLOW
        if route.on_axis and self._cause is not Cause.SPIN_TOO_FAST:
            return steering.HOLD_ON_AXIS
        return steering.HOLD_STILL

    def _correct(
        self, now: Situation, route: Route, time_s: float, trusted: bool, stop_range_m: float
    ) -> tuple[Correction, bool]:
        # A frame or two without a pose, before it is stale, do not take away the exemption of the hull by the port.
        exempt = self._phase in _ENDING and now.lateral_m <= corridor_m(self._layout, now.port[2])
        aim = self._aim(now, route)
        rows, repelled = steering.steer(
            self._steered, now, route.course, self._hull, self._camera, self._anchor, aim, stop_range_m, trusted, exempt
        )
        change, turn, rate, fallback_change, fallback_rate = rows
        manoeuvre = Manoeuvre(time_s, change, turn, rate)
        fallback = Manoeuvre(time_s, fallback_change, turn, fallback_rate)
        return Correction(manoeuvre, time_s + self._layout.lifetime_s, fallback), repelled
