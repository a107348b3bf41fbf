"""The motion of a chaser that flies the corrections and does not report its own.

The filter's frame is then the chaser's, in which each of its turns swings the whole target. A camera cannot tell the
target's turning from its own, so the target is taken to be still, and the chaser to burn much as it was told to. How
it turns depends on its own controller, so that is only allowed for, as process noise.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from berthsight.geometry.rotations import skew
from berthsight.navigation.blocks import ATTITUDE, POSITION, SPIN, VELOCITY
from berthsight.numerics.arrays import Array

# An acceleration that is only assumed is good to this share.
_BURN_ERROR = 0.5
# The random walk in a second of the chaser's rate, rad/s: that of one that holds its attitude, and what each radian of
# turn that it was asked for adds. A change of rate that it was asked for adds itself.
_RATE_WALK, _WALK_BY_TURN = 5e-4, 0.2
# Manoeuvres that are not yet due: enough for a minute's latency at any frame rate that is flown.
_MOST_ORDERS = 4096
_AXES = np.eye(3)


class _Order(NamedTuple):
    due_s: float
    burnt: Array
    """What all the burns come to once it is flown."""
    rate_walk: float


class DeadReckoning:
    """Vectors are in the chaser's axes, which turn little within one correction's lifetime."""

    def __init__(self, acceleration_m_s2: float, lifetime_s: float, latency_s: float) -> None:
        self._acceleration, self._lifetime_s, self._latency_s = acceleration_m_s2, lifetime_s, latency_s
        self._elapsed_s, self._burnt = 0.0, np.zeros(3)
        self._orders: deque[_Order] = deque(maxlen=_MOST_ORDERS)

    def note(self, delta_v: Array, turn: Array, rate_change: Array) -> None:
        """The manoeuvre that was given for the last frame."""
        walk = _WALK_BY_TURN * math.hypot(*turn) + math.hypot(*rate_change)
        self._orders.append(_Order(self._elapsed_s + self._latency_s, self._burnt + delta_v, walk))

    def reckon(self, duration_s: float, rotation: Array, state: Array) -> tuple[Array, Array]:
        """What the filter is to take for the burn until the next frame, and process noise to add to its covariance."""
        burn, expired_s, walk = self._fly(duration_s)
        turning = skew(rotation @ state[SPIN])
        # Coriolis's and the centrifugal acceleration, of a still target in the frame of a chaser that turns.
        apparent = turning @ (2 * state[VELOCITY] - turning @ state[POSITION]) * duration_s
        # Once a correction has expired the chaser flies its fallback, which may be any burn that it can make.
        burn_sigma = _BURN_ERROR * math.hypot(*burn, *apparent) + self._acceleration * expired_s
        swing_sigma = (_RATE_WALK + walk) * math.sqrt(duration_s)

        by_velocity, by_position, by_rate, by_attitude = np.zeros((4, len(state), 3))
        by_velocity[VELOCITY] = by_position[POSITION] = by_attitude[ATTITUDE] = _AXES
        by_rate[VELOCITY] = by_attitude[POSITION] = -skew(state[POSITION])
        by_rate[SPIN] = rotation.T
        # Each error may have come at any moment of the interval.
        root = np.hstack(
            [
                sigma * part
                for sigma, rate, place in ((burn_sigma, by_velocity, by_position), (swing_sigma, by_rate, by_attitude))
                for part in (rate + place * duration_s / 2, place * duration_s / math.sqrt(12))
            ]
        )
        return burn - apparent, root @ root.T

    def _fly(self, duration_s: float) -> tuple[Array, float, float]:
        """The burn, the seconds in which no correction was in force, and the greatest rate walk of those that were."""
        before, expired_s, walk, orders = self._burnt, 0.0, 0.0, self._orders
        start_s, self._elapsed_s = self._elapsed_s, self._elapsed_s + duration_s
        while orders and (order := orders[0]).due_s < self._elapsed_s:
            next_s = orders[1].due_s if len(orders) > 1 else math.inf
            from_s, until_s = max(order.due_s, start_s), min(next_s, self._elapsed_s)
            flown_s = max(min(until_s, order.due_s + self._lifetime_s) - from_s, 0.0)
            to_go, expired_s = order.burnt - self._burnt, expired_s + max(until_s - from_s - flown_s, 0.0)
            self._burnt = self._burnt + to_go * min(1.0, self._acceleration * flown_s / (math.hypot(*to_go) or 1.0))
            walk = max(walk, order.rate_walk)
            if next_s > self._elapsed_s:
                break
            orders.popleft()
        return self._burnt - before, expired_s, walk
