"""The far phases: the facts that they add to the table, when to burn, and where to point."""

import math
from typing import NamedTuple

import numpy as np

from berthsight.guidance.advice import Cause, Correction, Manoeuvre, Phase
from berthsight.guidance.approach import Approach, distance_at, range_at
from berthsight.guidance.daylight import Daylight
from berthsight.guidance.hold_points import HoldPoints
from berthsight.guidance.hops import Burn, Hops, Leg
from berthsight.guidance.phases import Fact
from berthsight.navigation.state import OwnMotion
from berthsight.numerics.arrays import Array
from berthsight.numerics.vectors import ZERO, angle, cross, limited, plus, resized, scaled, square_to, vector3
from berthsight.sensors.sighting import RelativeMotion

# The close phases take over where the target is this many pixels across, but within this many keep-out radii, and at
# this many times the distance of flying round or more. They may do so from this multiple of that range.
_HANDOVER_PX, _HANDOVER_RADII, _HANDOVER_STANDOFFS, _EARLY = 100.0, 10.0, 2.0, 1.25
# A chaser that has only sighted the target, and seems nearer than this share of that range, has seen a part of it.
_TOO_NEAR = 0.6
# The close phases need a pose that has been good for this many seconds. A bad frame counts against it so many times.
_STEADY_S, _BAD_FRAME = 20.0, 4.0
# Far frames may be this many seconds apart. A longer interval is a gap, and the pose that ends it vouches for a
# lifetime.
_SPARSEST_S = 10.0
# A star may hide the target for this many seconds, and it takes so many lifetimes more to be sure of it again.
_UNSIGHTED_S, _UNSIGHTED_LIFETIMES = 16.0, 7.0
# No burn closes until the range's deviation is under the first share of it. Until it is under the second, a hold has no
# place to go back to, since the estimate may move though the chaser does not.
_RANGED, _HELD = 0.15, 0.05
# In radians of orbit: how long the target is watched before the first probe, which also tries the thrusters; before
# another, if the range is still unknown; and before a drift that may be unsafe is mended, however little is known.
_PROBE_RAD, _PROBE_AGAIN_RAD, _WATCH_RAD = 0.1, 0.6, 1.1
# Likewise, between looks at a drift that is flown as planned, at one that waits for a safe hop, and at an unsafe one.
_REVIEW_RAD, _RETRY_RAD, _URGENT_RAD = 0.4, 0.05, 0.015
# The chaser stops at this multiple of a hold point's distance. It has reached a place within the second, and has left
# it beyond the third.
_OUTSIDE, _REACHED, _LEFT = 1.05, 1.15, 1.24
# While it waits for a pose, it may stray to this multiple.
_STRAYED = 1.8
# A burn has begun once this many m/s have come, and is done within the second, which a dead band may leave unflown.
_BEGUN_M_S, _DONE_M_S = 3e-4, 4e-3
# What is left is asked for through so many lifetimes more. A manoeuvre of nothing undoes whatever came since its frame,
# so a chaser that was still burning then would burn to and fro for ever.
_SETTLING_LIFETIMES = 2.0
# A burn that has not come in this many times its length, and so many lifetimes, is given up.
_SLOWEST, _LATEST = 4.0, 5.0
# The close phases need light for the time to cruise in, and this many seconds more.
_CLOSE_S = 300.0
# They take over within this many radians of a hop's end, where the chaser is back on the V-bar.
_ARRIVING_RAD = 0.15
# The first hop waits until the drift is known to keep this share of the range, or it would have to be a short one.
_SURVEYED_SHARE = 0.33
# Until the target is found the camera circles by this many pixels in this many seconds. Hot pixels go with it.
_NOD_PX, _NOD_S = 4.0, 24.0


class Afar(NamedTuple):
    """What is known of a target that may be far off."""

    relative: RelativeMotion | None
    """Carried forward by the latency."""
    range_share: float
    watched_s: float
    undecided: bool
    """Whether there are candidates, and no bearing."""
    remote: bool
    """Whether the target is too far off for the close phases, as far as anything shows."""
    elapsed_s: float
    """Since the last frame, whatever the clock was set to."""
    light: float
    """The target's brightness times its range squared; 0 if it is not seen, and infinite for a pose that lasts."""
    lasts: bool = True
    """False if the pose rests only on sensors that will not serve to the port, such as a long lens."""
    announced: bool = True
    """False for a lone camera that had a pose before any hint or sighting said that the target was far."""
    leaps: bool = False
    """Whether the frame is so late that the next may retract its time."""
    retracted_s: float = 0.0
    """How much of the time that has been counted did not pass, since the last frame was only stamped ahead."""
    imaged: bool = True
    """False for a frame that has only other sensors' readings."""


class Rendezvous:
    """`focal_px` is that of the camera which sees the most detail."""

    def __init__(self, approach: Approach, radius_m: float, focal_px: float, latency_s: float) -> None:
        layout = approach.layout
        self._approach, self._layout, self._latency_s, self._nod_rad = approach, layout, latency_s, _NOD_PX / focal_px
        suits_m = min(2 * radius_m * focal_px / _HANDOVER_PX, _HANDOVER_RADII * layout.keep_out_m)
        self.handover_m = max(suits_m, _HANDOVER_STANDOFFS * layout.standoff_m)
        self._hops: Hops | None = None
        self._boresight = vector3(approach.chaser_from_camera.rotation[:, 2])
        self._time_s, self._retracted_s, self._daylight = 0.0, 0.0, Daylight(layout.orbit_rate)
        self._probes, self._probed_s, self._follows = 0, -math.inf, False
        self._unseen_since_leap = False
        self._changes: list[Array] = []
        self._leg: Leg | None = None
        self._rest, self._rested_s = np.zeros(3), 0.0
        self.begin(False)

    def tick(self, afar: Afar) -> None:
        """Whichever phases fly the frame."""
        self._time_s += afar.elapsed_s
        self._retracted_s += afar.retracted_s
        unseen = afar.relative is not None and afar.relative.age_s is None
        self._unseen_since_leap = unseen and (self._unseen_since_leap or self._is_doubted(afar))
        # A note that is stamped ahead would push out the part of the last orbit that is about to be needed.
        if not self._is_doubted(afar):
            self._daylight.note(self._orbit_time_s, afar.light)

    @property
    def _orbit_time_s(self) -> float:
        """Deadlines need a clock that never runs back, but the light follows the time that has truly passed."""
        return self._time_s - self._retracted_s

    def _is_doubted(self, afar: Afar) -> bool:
        """A frame that is only stamped late has the chaser where it is not, and the next will tell."""
        return self._hops is not None and afar.leaps and afar.elapsed_s * self._hops.rate > _URGENT_RAD

    def begin(self, from_close: bool) -> None:
        self._follows, self._from_close = self._follows or from_close, from_close
        self._stop()
        self._sight: Array | None = None
        self._motion, self._covariance = np.zeros(6), np.zeros((6, 6))
        self._due_s = self._deadline_s = self._planned_s = -math.inf
        self._steady_s, self._held_m, self._goal_m = 0.0, math.inf, math.nan
        self._standing, self._makeshift_s, self._unjudged_s = (Phase.ACQUIRE, Cause.NONE), 0.0, 0.0
        self._arrived = self._barred = self._settled = False
        self.least_m: float | None = None

    @property
    def is_unheeded(self) -> bool:
        """Whether the chaser has let two probes pass without reporting either, and so can fly no hop."""
        return self._probes > 1 and not (self._follows or self._changes)

    def may_begin(self, afar: Afar) -> bool:
        """With no pose to go by."""
        relative = afar.relative
        return afar.remote or (relative is not None and math.hypot(*relative.position_m) > _TOO_NEAR * self.handover_m)

    def takes_pose(self, range_m: float, good: bool, afar: Afar) -> bool:
        """Whether the close phases may now take over. A pose that will not last does after an orbit with no better."""
        if good and not afar.lasts and range_m < _EARLY * self.handover_m:
            self._makeshift_s += afar.elapsed_s
            good = not 0 < self._makeshift_s * self._layout.orbit_rate < 2 * math.pi
        self._unjudged_s += afar.elapsed_s
        if not (good or afar.imaged):
            # A range finder, or a lidar that cannot yet reach the target, says nothing against the camera's poses.
            return False
        duration_s, self._unjudged_s = self._unjudged_s, 0.0
        if good and duration_s > _SPARSEST_S:
            duration_s = min(duration_s, self._layout.lifetime_s)
        self._steady_s = min(max(self._steady_s + duration_s * (1 if good else -_BAD_FRAME), 0.0), 2 * _STEADY_S)
        if not (good and range_m < _EARLY * self.handover_m) or self._changes or self._dusk_is_due():
            return False
        arriving = self._leg is None or self._leg.duration_s * self._layout.orbit_rate < _ARRIVING_RAD
        near = range_m < _TOO_NEAR * self.handover_m
        # To set off again on one good frame, and lose the pose once more, would cost twice the cruising speed.
        return (near and not self._from_close) or ((arriving or near) and self._steady_s >= _STEADY_S)

    def judge(self, facts: set[Fact], afar: Afar, own: OwnMotion, holds: HoldPoints) -> None:
        self._count(own)
        if self._leg is not None:
            self._leg = self._leg._replace(duration_s=self._leg.duration_s - afar.elapsed_s)
        if (relative := afar.relative) is None:
            self.least_m = None
            if self._changes or self._leg:
                self._stop()
            facts.add(Fact.NO_STATE)
            return
        hops = self._hops = self._hops or Hops(self._layout, self.handover_m)
        before_m = math.hypot(*self._motion[:3])
        self._motion = np.concatenate((relative.position_m, relative.velocity_m_s))
        self._covariance, range_m = relative.covariance, math.hypot(*relative.position_m)
        if afar.range_share > _RANGED and self._leg is not None:
            self._stop()
        if afar.range_share > _HELD and self._held_m < math.inf and self._leg is None:
            self._held_m = range_m
        moved_m = math.hypot(*relative.velocity_m_s) * afar.elapsed_s
        if self._held_m < math.inf and abs(range_m - before_m) > _HELD * range_m + moved_m:
            # The estimate has jumped, not the chaser, which would close on the target to regain the old range.
            self._held_m = range_m
            if self._leg is not None:
                self._stop()
                self._settled, self._due_s = False, -math.inf
        self.least_m = hops.least_m(self._motion, self._covariance)
        facts.add(Fact.FAR)
        if relative.age_s is None or relative.age_s > _UNSIGHTED_S + _UNSIGHTED_LIFETIMES * self._layout.lifetime_s:
            facts.add(Fact.UNSIGHTED)
        wanted_m = _SURVEYED_SHARE * range_m if self._layout.orbit_rate else -math.inf
        unsafe = self.least_m < wanted_m and afar.watched_s * hops.rate < _WATCH_RAD
        if afar.range_share > _RANGED or not self._follows or (unsafe and self._standing[0] in _BEFORE_HOPS):
            facts.add(Fact.UNSURVEYED)
        else:
            self._judge_place(facts, holds, hops.swing_m)

    def correct(self, phase: Phase, cause: Cause, facts: set[Fact], afar: Afar, own: OwnMotion) -> Correction:
        if afar.relative is not None and self._hops is not None:
            if (phase, cause) != self._standing:
                self._change_to(phase, cause)
            if not (self._changes or self._is_doubted(afar)) and (burn := self._plan(self._hops, phase, facts, afar)):
                self._start(burn)
        axes, layout = own.plan_from_chaser_ahead, self._layout
        wanted = vector3((self._changes[0] if self._changes else self._rest) @ axes)
        change = np.array(limited(wanted, layout.acceleration_m_s2 * layout.lifetime_s))
        turn, rate = self._point(afar, axes)
        time_s = own.time_s + self._latency_s
        # The drift is safe wherever a burn stops, so with no answer the chaser had best leave it alone.
        fallback = Manoeuvre(time_s, np.zeros(3), turn, rate)
        return Correction(Manoeuvre(time_s, change, turn, rate), time_s + layout.lifetime_s, fallback)

    def _judge_place(self, facts: set[Fact], holds: HoldPoints, swing_m: float) -> None:
        distance_m, waits = math.hypot(*self._motion[:3]), self._approach.plan.wait_for_resume
        holds.far_off(range_at(self._layout, distance_m))
        hold_m = distance_at(self._layout, holds.stop_range_m)
        outer = holds.released < len(self._approach.hold_ranges_m) - 1
        at_hold_point, self._barred = outer and _OUTSIDE * hold_m > self.handover_m, outer and waits
        goal_m = _OUTSIDE * hold_m if at_hold_point else self.handover_m
        if goal_m != self._goal_m:
            self._goal_m, self._due_s = goal_m, -math.inf
            self._arrived = self._settled = False
        if self._leg is not None and not self._layout.orbit_rate and distance_m < goal_m:
            self._stop()
        if self._arrived:
            self._arrived = distance_m < (_LEFT * hold_m if at_hold_point else _STRAYED * goal_m)
        elif self._leg is None and not self._changes and distance_m < math.hypot(_REACHED / _OUTSIDE * goal_m, swing_m):
            self._arrived, self._settled, self._due_s = True, False, -math.inf
        if self._arrived and at_hold_point and not waits and self._settled and not self._changes:
            holds.release()
        elif self._arrived:
            facts.add(Fact.AT_HOLD_POINT if at_hold_point else Fact.AT_HANDOVER)
            if self._dusk_is_due():
                facts.add(Fact.DUSK)

    def _is_dark_in(self, duration_s: float) -> bool:
        return self._daylight.is_dark(self._orbit_time_s + duration_s)

    def _dusk_is_due(self) -> bool:
        return self._daylight.fails_within(self._orbit_time_s, self.handover_m / self._layout.cruise_m_s + _CLOSE_S)

    def _change_to(self, phase: Phase, cause: Cause) -> None:
        """An order ends whatever was being flown, and so does its end. Other changes only call for another look."""
        if _ORDERED & {(phase, cause), self._standing} or Phase.ABORT in (phase, self._standing[0]):
            self._stop()
            self._settled, self._planned_s = False, -math.inf
            ordered = cause is Cause.COMMANDED or phase is Phase.ABORT
            self._held_m = math.hypot(*self._motion[:3]) if ordered else math.inf
        self._standing, self._due_s = (phase, cause), self._due_s if self._leg else -math.inf

    def _plan(self, hops: Hops, phase: Phase, facts: set[Fact], afar: Afar) -> Burn | None:
        assert self.least_m is not None
        range_m, since_rad = math.hypot(*self._motion[:3]), (self._time_s - self._planned_s) * hops.rate
        unsafe = self.least_m < hops.least_allowed_m(range_m)
        too_fast = math.hypot(*self._motion[3:]) > self._approach.limits.speed_m_s
        if self._leg is not None and self._leg.duration_s <= 0:
            self._leg, self._due_s = None, -math.inf
            return None
        if self._time_s < self._due_s and not ((unsafe or too_fast) and since_rad > _URGENT_RAD):
            return None
        self._planned_s, self._due_s = self._time_s, self._time_s + _RETRY_RAD / hops.rate
        known, sighted = (self._motion, self._covariance), Fact.UNSIGHTED not in facts
        if Fact.THRUST_LOST in facts and self.least_m > self._layout.keep_out_m:
            return None
        if Fact.UNSURVEYED in facts:
            return self._survey(hops, phase, sighted, afar)

        ordered = self._held_m < math.inf
        goal_m, barred = (self._held_m, True) if ordered else (self._goal_m, self._barred)
        trespasses = barred and _REACHED * range_m < goal_m
        if self._unseen_since_leap and self._layout.orbit_rate and not (unsafe or ordered or trespasses):
            # If the clock was set, the chaser is elsewhere on its drift, which is safe. A burn for this place is not.
            return None
        if self._leg is not None and not (unsafe or too_fast):
            self._due_s = self._time_s + _REVIEW_RAD / hops.rate
            correctable = sighted and self._leg.duration_s * hops.rate > _REVIEW_RAD
            return hops.correction(*known, self._leg, goal_m, barred and not ordered) if correctable else None
        # An order may find the chaser far off the V-bar, where it could stay only by thrusting all the time.
        off_bar = self._layout.orbit_rate and abs(self._motion[2]) > max(hops.swing_m, (_LEFT - 1) / 4 * range_m)
        if ordered and off_bar and not self._settled and (burn := hops.halt(*known, goal_m)):
            return burn
        stationed = phase is Phase.HOLD and (ordered or self._arrived)
        goes = phase is Phase.HOP or (stationed and off_bar and sighted and not ordered)
        if goes and (burn := hops.hop(*known, goal_m, barred, self._is_dark_in)):
            return burn
        if phase is Phase.HOP and not (unsafe or too_fast or barred):
            return None
        place_m, leave = None, phase is Phase.ABORT and not self._settled
        if stationed and (sighted or ordered or barred):
            self._due_s = self._time_s + _REVIEW_RAD / hops.rate
            out = self._motion[:3] * ((1, 0, 0) if self._layout.orbit_rate else 1)
            place_m = np.array(resized(vector3(out), min(goal_m, range_m) if barred else goal_m))
        elif not (unsafe or too_fast or leave or barred):
            return None
        self._settled = True
        return hops.stay(*known, place_m, goal_m if barred else range_m * leave, leave)

    def _survey(self, hops: Hops, phase: Phase, sighted: bool, afar: Afar) -> Burn | None:
        """While too little is known for a hop. Only a drift that will surely come too near is mended."""
        ranged, range_m = afar.range_share <= _RANGED, math.hypot(*self._motion[:3])
        if ranged and (afar.watched_s * hops.rate > _PROBE_RAD or not afar.watched_s):
            closing_m_s = -(self._motion[:3] @ self._motion[3:]) / range_m
            deviation_m_s = math.sqrt(abs(self._covariance[3:, 3:].trace()))
            soon = (closing_m_s - deviation_m_s) * _WATCH_RAD / hops.rate > range_m / 2
            if soon and hops.least_m(self._motion, 0 * self._covariance) < hops.least_allowed_m(range_m):
                return hops.stay(self._motion, self._covariance, None, 0.0)
        # With no orbit only a burn moves the target against the stars, so there the ground's estimate is enough.
        blind = not (self._layout.orbit_rate or afar.watched_s) and afar.undecided and phase is Phase.COAST
        watched = (
            phase in (Phase.SURVEY, Phase.HOLD, Phase.ABORT) and sighted and afar.watched_s * hops.rate > _PROBE_RAD
        )
        wanted = not (self._follows and ranged) and (self._time_s - self._probed_s) * hops.rate > _PROBE_AGAIN_RAD
        if not (wanted and (watched or blind)):
            return None
        # They go to and fro, so that those which are flown and never reported do not add up.
        self._probes, self._probed_s = self._probes + 1, self._time_s
        return hops.probe(self._motion, ranged, (-1.0) ** self._probes)

    def _start(self, burn: Burn) -> None:
        layout, self._changes, self._leg = self._layout, list(burn.changes_m_s), burn.leg
        flying_s = sum(math.hypot(*each) for each in self._changes) / layout.acceleration_m_s2
        patience_s = _SLOWEST * flying_s + _LATEST * layout.lifetime_s if self._follows else 2 * layout.lifetime_s
        self._deadline_s = self._time_s + self._latency_s + patience_s
        if self._hops is not None and burn.leg is not None:
            self._due_s = self._time_s + _REVIEW_RAD / self._hops.rate

    def _count(self, own: OwnMotion) -> None:
        """Take what the chaser reports off the burn."""
        layout, came = self._layout, own.plan_from_chaser @ own.delta_v_chaser_m_s
        if not self._changes:
            self._rest = self._rest - came if self._time_s < self._rested_s else np.zeros(3)
            return
        left = self._changes[0] = self._changes[0] - came
        if not self._follows and came @ (left + came) > _BEGUN_M_S * math.hypot(*(left + came)):
            self._follows = True
            self._deadline_s += _SLOWEST * math.hypot(*left) / layout.acceleration_m_s2 + _LATEST * layout.lifetime_s
        left_m_s = math.hypot(*left)
        if len(self._changes) > 1 and left_m_s < 2 * _DONE_M_S:
            self._changes[:2] = [left + self._changes[1]]
        elif left_m_s < _DONE_M_S:
            self._stop(self._leg, left)
        elif self._time_s > self._deadline_s:
            self._stop()

    def _stop(self, leg: Leg | None = None, rest: Array | None = None) -> None:
        self._changes, self._leg, self._rest = [], leg, np.zeros(3) if rest is None else rest
        self._rested_s = self._time_s + self._latency_s + _SETTLING_LIFETIMES * self._layout.lifetime_s

    def _point(self, afar: Afar, plan_from_chaser: Array) -> tuple[Array, Array]:
        """The turn and the inertial rate, in the chaser's axes. With nothing to go by, the camera keeps its aim."""
        layout, rate = self._layout, np.array([0.0, -self._layout.orbit_rate, 0.0])
        if afar.relative is not None:
            range_m = math.hypot(*self._motion[:3])
            self._sight = -self._motion[:3] / range_m
            rate += cross(vector3(self._motion[:3]), vector3(self._motion[3:] / range_m**2))
        elif self._sight is None:
            self._sight = plan_from_chaser @ self._boresight
        aim = vector3(self._sight @ plan_from_chaser)
        if afar.undecided:
            first, turn_rad = square_to(aim, ZERO), 2 * math.pi * self._time_s / _NOD_S
            nod = plus(scaled(first, math.cos(turn_rad)), cross(aim, first), math.sin(turn_rad))
            aim = plus(aim, nod, self._nod_rad)
        most_rad = layout.rate_rad_s * layout.lifetime_s
        axis = square_to(self._boresight, resized(cross(self._boresight, aim), 1.0))
        turn = scaled(axis, min(angle(self._boresight, aim), most_rad))
        return np.array(turn), np.array(limited(vector3(rate @ plan_from_chaser), layout.rate_rad_s))


_BEFORE_HOPS = (Phase.ACQUIRE, Phase.SURVEY)
_ORDERED = {(Phase.HOLD, Cause.COMMANDED)}
