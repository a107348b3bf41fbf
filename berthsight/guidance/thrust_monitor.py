"""Whether the thrust that was asked for came, in each of the chaser's six directions.

There are two witnesses. The chaser's own report is quick and exact if an accelerometer made it, and says nothing if
it is only the command. The camera is slower, and cannot be fooled that way.
"""

import math
from collections import deque
from dataclasses import dataclass

from berthsight.guidance.advice import Correction, Manoeuvre
from berthsight.guidance.approach import Approach
from berthsight.guidance.thrust_fit import BRAKES, LOST, SIGMAS, Seen, ThrustFit
from berthsight.navigation.state import OwnMotion
from berthsight.numerics.vectors import ZERO, Vector3, length, limited, minus, plus, vector3
from berthsight.vision.measurement import Measurement

# With less than this share of the promised thrust a direction is weak. The margin is for a slow controller.
_WEAK = 0.6
# Shares of the contact limit on lateral rate. A controller's dead band may leave the first unflown. The camera must
# miss a burn of the second to raise a suspicion, and then one of the third to confirm it.
_DEAD_BAND, _SUSPICIOUS, _CONVINCING = 0.25, 0.75, 1.5
# A burn must be owed for this long before the report is judged, and most of the weight is on the last so many seconds.
# A chaser may thus start a second later than its latency says.
_OWED_S, _FADE_S = 2.5, 1.2
# A shortfall stops the chaser for this long, which also tries its brakes in full. A suspicion lapses after the second.
_PAUSE_S, _SUSPECTED_S = 8.0, 30.0
# A smaller turn than this may be closed by chance, and does not show that the chaser follows.
_CLEAR_TURN_RAD = math.radians(1)
# The seconds over which a controller that keeps a position is taken to settle after a stop.
_SETTLING_S = 30.0
# Corrections that are not yet due: enough for a minute's latency at any frame rate that is flown.
_MOST_ORDERS = 4096


@dataclass
class _Debt:
    """Along one axis, since a burn one way has been owed without a break. The sums fade."""

    way: float = 0.0
    lasted_s: float = 0.0
    due_m_s: float = 0.0
    came_m_s: float = 0.0


class ThrustMonitor:
    """Vectors are in the chaser's axes, which turn little within one correction's lifetime.

    A caller may send frames long before it flies the answers, so nothing is judged until it has been seen to follow.
    """

    def __init__(self, approach: Approach) -> None:
        self._limits, self._fit = approach.limits, ThrustFit(approach)
        self._slow_m_s = self._limits.contact.lateral_rate_m_s
        most_m_s = self._limits.acceleration_m_s2 * self._limits.lifetime_s
        self._dead_band_m_s = min(_DEAD_BAND * self._slow_m_s, most_m_s / 2)
        self._orders: deque[tuple[float, Vector3]] = deque(maxlen=_MOST_ORDERS)
        self._time_s, self._elapsed_s, self._burnt = math.nan, 0.0, ZERO
        self._inertial = self._reports = self._follows = self._holding = False
        self._lag_m, self._most_lag_m, self._needed = ZERO, 0.0, ZERO
        self._asked: Manoeuvre | None = None
        self.start_again()

    def start_again(self) -> None:
        """Give every thruster another chance."""
        self.shares = [1.0] * 6
        """Of the promised acceleration: forwards and backwards along x, then y, then z."""
        self._suspected_s, self._paused_s = [-math.inf] * 6, -math.inf
        self.forget()

    def forget(self) -> None:
        """Drop the evidence so far, for the chaser may not have been flying the corrections. The verdicts stand."""
        self._orders.clear()
        self._debts = [_Debt(), _Debt(), _Debt()]
        self._fit.forget()

    @property
    def fell_short(self) -> bool:
        """Whether a shortfall has lately been found."""
        return self._elapsed_s - self._paused_s < _PAUSE_S

    def note(self, correction: Correction, holding: bool) -> None:
        """What was asked for in answer to the last frame."""
        self._asked, self._holding = correction.manoeuvre, holding
        due_s = self._elapsed_s + self._asked.time_s - self._time_s
        self._orders.append((due_s, plus(self._burnt, vector3(self._asked.delta_v_chaser_m_s), 1.0)))

    def watch(self, own: OwnMotion, measurement: Measurement, inertial: bool | None, needed: Vector3) -> None:
        """Take a frame. `inertial` is None while the filter has no state.

        `needed` is the unit vector along which the chaser must soon brake, or zero. It is judged along that even
        if it has never yet been seen to follow.
        """
        duration_s, self._time_s = float(own.time_s - self._time_s), own.time_s
        if inertial is not None and inertial != self._inertial:
            self._inertial, self._reports, duration_s = inertial, False, math.nan
        if not 0 < duration_s <= self._limits.lifetime_s:
            self.forget()
            return
        self._elapsed_s += duration_s
        owed, burn = self._owed(duration_s), vector3(own.delta_v_chaser_m_s)
        # A chaser may report its attitude and never a burn. Its burns are then assumed, as if it reported nothing.
        if not self._reports and burn != ZERO:
            self._reports = True
            self._fit.forget()
        if not self._follows and self._inertial and self._answers(own, owed, burn, duration_s):
            self._begin()
        self._needed = needed
        if self._reports:
            self._check_report(owed, burn, duration_s)
        else:
            burn = limited(owed, self._limits.acceleration_m_s2 * duration_s)
        self._burnt = plus(self._burnt, burn, 1.0)
        self._fit.advance(duration_s, burn, own.plan_from_chaser if self._inertial else None)
        if measurement.valid and measurement.pose is not None and measurement.covariance is not None:
            least_m_s = _SUSPICIOUS * self._slow_m_s
            for axis, seen in enumerate(
                self._fit.add(measurement.pose, measurement.covariance, self._inertial, least_m_s)
            ):
                if seen.burn_m_s and not self._follows and seen.share - SIGMAS * seen.sigma > LOST:
                    self._begin()
                    break
                if seen.burn_m_s:
                    self._check_sight(axis, seen, owed[axis])

    def _answers(self, own: OwnMotion, owed: Vector3, burn: Vector3, duration_s: float) -> bool:
        """Whether the chaser reports any part of a burn, or a turn, that was asked for."""
        pace = LOST / self._limits.lifetime_s
        for asked, came in zip(owed, burn, strict=True):
            if abs(asked) > self._dead_band_m_s / 2 and came / asked > pace * duration_s:
                return True
        if self._asked is None:
            return False
        turn, closing = self._asked.turn_chaser_rad, own.rate_chaser_rad_s - self._asked.rate_chaser_rad_s
        return bool(closing @ turn > pace * max(float(turn @ turn), _CLEAR_TURN_RAD**2))

    def _begin(self) -> None:
        """What the chaser did before it began to follow does not count against it."""
        self._follows = True
        self._fit.forget()

    def _judges(self, axis: int, way: float) -> bool:
        return self._follows or way * self._needed[axis] > BRAKES

    def _owed(self, duration_s: float) -> Vector3:
        """What was left, at the last frame, of the correction that was in force half way from then to now."""
        orders, middle_s = self._orders, self._elapsed_s - duration_s / 2
        while len(orders) > 1 and orders[1][0] <= middle_s:
            orders.popleft()
        if not (orders and 0 <= middle_s - orders[0][0] < self._limits.lifetime_s):
            return ZERO
        owed = minus(orders[0][1], self._burnt)
        if not self._holding:
            self._lag_m, self._most_lag_m = ZERO, 0.0
            return owed
        # In a hold a controller may keep a position too, and overshoot on purpose to make up what it lagged while it
        # stopped. A burn is then owed only where the position is falling behind as well.
        self._lag_m = lag_m = plus(self._lag_m, owed, duration_s)
        self._most_lag_m = max(length(lag_m), self._most_lag_m * math.exp(-duration_s / _SETTLING_S))
        x, y, z = (v * (math.copysign(1.0, v) * m > self._most_lag_m / 2) for v, m in zip(owed, lag_m, strict=True))
        return x, y, z

    def _check_report(self, owed: Vector3, burn: Vector3, duration_s: float) -> None:
        """Whatever is still left of a correction, the promised thrust would fly within a lifetime."""
        left = limited(minus(owed, burn), self._limits.acceleration_m_s2 * self._limits.lifetime_s)
        kept = math.exp(-duration_s / _FADE_S)
        for axis, debt in enumerate(self._debts):
            way = math.copysign(1.0, owed[axis])
            if not (owed[axis] and way * left[axis] > self._dead_band_m_s and self._judges(axis, way)):
                way = 0.0
            if way != debt.way:
                debt = self._debts[axis] = _Debt(way)
            if way:
                debt.lasted_s += duration_s
                debt.due_m_s = kept * debt.due_m_s + way * left[axis] * duration_s / self._limits.lifetime_s
                debt.came_m_s = kept * debt.came_m_s + way * burn[axis]
                if debt.lasted_s > max(_OWED_S - 1e-6, duration_s) and debt.came_m_s < _WEAK * debt.due_m_s:
                    self._find(2 * axis + (way < 0), debt.came_m_s / debt.due_m_s)

    def _check_sight(self, axis: int, seen: Seen, owed_m_s: float) -> None:
        """One shortfall may be a push, or a fit that slipped, so it only raises a suspicion."""
        way, direction = math.copysign(1.0, seen.burn_m_s), 2 * axis + (seen.burn_m_s < 0)
        short = seen.share < _WEAK and seen.share + SIGMAS * seen.sigma < 1 - LOST
        # A burn that is only assumed may be lying in the controller's dead band.
        if not (short and self._judges(axis, way) and (self._reports or way * owed_m_s > self._dead_band_m_s)):
            return
        if self.shares[direction] == 1 and self._elapsed_s - self._suspected_s[direction] > _SUSPECTED_S:
            self._suspected_s[direction] = self._paused_s = self._elapsed_s
            self._fit.allow_for_a_push()
        elif abs(seen.burn_m_s) > _CONVINCING * self._slow_m_s:
            self._find(direction, seen.share + seen.sigma)

    def _find(self, direction: int, share: float) -> None:
        before = self.shares[direction]
        self.shares[direction] = min(before, max(share, 0.0))
        if before == 1:
            self._paused_s = self._elapsed_s
        if share < LOST <= before:
            # As the chaser turns, the burns that it missed would be put down to its other axes.
            self._fit.forget()
