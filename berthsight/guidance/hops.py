"""Choosing one burn from far off. Each kind lists the velocities that might do, and the cheapest safe one is taken.

Motions are the chaser's position and velocity in the plan frame. A hop ends on the V-bar, with a swing across the
orbit that peaks there, so that a drift along the track passes to one side of the target.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from berthsight.guidance.approach import Layout
from berthsight.guidance.passive_safety import ORBITS, DriftCheck
from berthsight.navigation.drift import transitions
from berthsight.numerics.arrays import Array
from berthsight.numerics.vectors import Y, square_to, vector3

# The swing is this many keep-out radii, but no more than this share of the range of handing over.
_SWING_RADII, _SWING_SHARE = 4.0, 0.45
# Near the target it shrinks, by up to half, towards this share of the range, since the close phases must undo it.
_LAST_SWING_SHARE = 0.2
# A plan misses by this share of the range, from the first number of keep-out radii to this share of the swing.
_MISS_SHARE, _MISS_RADII, _MISS_SWINGS = 0.1, 1.6, 0.7
# A drift is mended once it misses by less than this share of that. The margin keeps noise from starting burns.
_MEND_SHARE = 0.8
# A burn's error along each axis, as a share of it.
_BURN_ERROR = 0.015
# A plan allows for this many times the covariance, so that it is still safe when the estimate has moved a little.
_CAUTION = 1.3
# How far round the orbit a hop may last, and how many places along the V-bar are tried for its end.
_HOP_TURNS_RAD, _AIMS = np.radians([45, 70, 100, 125, 150, 165, 180, 195, 210, 230, 255]), 16
# At a cruising speed of v and an orbit rate of n, no hop is over this many v / n long, or costs over this many v.
_LONGEST_HOP, _DEAREST_HOP = 2.6, 1.5
# What a radian of orbit is worth, in v; and the mean speed of the hops to come, likewise.
_TIME_WORTH, _MEAN_SPEED = 0.2, 0.55
# What one more hop adds to the time, in radians, however short it is.
_EXTRA_HOP_RAD = 2.5
# From the V-bar a hop must gain this share of what one could, or the chaser had better wait for one that does.
_LEAST_GAIN = 0.3
# The chaser may drift to this share of the range that it is to stop at.
_FLOOR = 0.9
# The cost of each m/s over the speed limit if a drift goes on unattended, and of each metre under the floor, in n.
_OVERSPEED_COST, _FLOOR_COST = 1.5, 5.0
# Likewise of each metre of needless swing while the chaser waits. It is 1 to take it out.
_SWING_COST = 2.0
# A hop is corrected if it would miss its end by this share of that end's range, and by so many deviations.
_MISSED_SHARE, _MISSED_SIGMAS = 0.08, 2.0
# A burn that only keeps the chaser nearer its place must gain this many v.
_WORTH_A_BURN = 0.04
# With no orbit, this rate stands in for it where a speed must follow from a length.
_FREE_RATE = 1e-3
# Drifts away from the target that are tried, in keep-out radii times n.
_AWAY = (0.0, 0.15, 0.3, 0.6, 1.2, 2.5, 5.0, 10.0)
# A burn may be bent by these drifts, to be safe all through. It is checked at these shares of each half.
_BENDS, _CHECKED_SHARES = (0.0, 0.6, 1.5, 3.0, 6.0), np.linspace(1 / 6, 1, 6)[:, None]
_MOST_CHECKED = 10
_PLACES = 33


class Leg(NamedTuple):
    duration_s: float
    aim_m: Array
    """(3,) where it ends."""


class Burn(NamedTuple):
    changes_m_s: tuple[Array, ...]
    """To be flown in turn."""
    leg: Leg | None = None


class Hops:
    def __init__(self, layout: Layout, handover_m: float) -> None:
        self._n, self._cruise, self._keep_out_m = layout.orbit_rate, layout.cruise_m_s, layout.keep_out_m
        self._braking = layout.braking_m_s2
        self.rate = self._n or _FREE_RATE
        self.swing_m = min(_SWING_RADII * layout.keep_out_m, _SWING_SHARE * handover_m)
        # A plan must still be safe for the whole time when it is half an orbit old.
        self._now, self._planned = DriftCheck(self._n), DriftCheck(self._n, ORBITS + 0.5)
        self._times_s = np.linspace(0, 2 * math.pi / self.rate, _PLACES)
        self._orbit = transitions(self._n, self._times_s)

    def least_m(self, motion: Array, covariance: Array) -> float:
        return float(self._now.least_m(motion[None], covariance, np.zeros(1))[0])

    def least_allowed_m(self, range_m: float) -> float:
        return _MEND_SHARE * self._miss_m(range_m)

    def probe(self, motion: Array, ranged: bool, way: float) -> Burn:
        """Across the line of sight and the orbit. It shows the range, starts the swing, and brings nothing nearer."""
        range_m = math.hypot(*motion[:3])
        side = np.array(square_to(vector3(motion[:3] / range_m), Y))
        # A twentieth of a radian of parallax stands well clear of the light's lean.
        speed = min(self.rate * max(self.swing_m, 0 if ranged else range_m / 20), self._cruise / 3)
        return Burn((side * speed * (way or math.copysign(1.0, side @ motion[3:])),))

    def hop(
        self, motion: Array, covariance: Array, goal_m: float, barred: bool, is_dark: Callable[[float], bool]
    ) -> Burn | None:
        """Towards the V-bar at that range. If `barred`, the chaser must stay beyond it even if it then drifts on.

        It does not end after a time for which `is_dark`, since the chaser would then coast back the way it came.
        """
        if not self._n:
            return self._line(motion, covariance, goal_m)
        n, side, along_m = self._n, math.copysign(1.0, motion[0]), abs(motion[0])
        nearest_m = max(goal_m, along_m - _LONGEST_HOP * self._cruise / n)
        aims_m = np.unique(np.linspace(nearest_m, max(along_m + 4 * abs(motion[2]), nearest_m), _AIMS))
        if not (lit := [turn for turn in _HOP_TURNS_RAD if not is_dark(turn / n)]):
            return None
        turns, aims_m = (each.ravel() for each in np.meshgrid(lit, aims_m))
        velocities, which = self._aimed(motion, turns / n, side * aims_m)
        turns, left_m = turns[which], aims_m[which] - goal_m
        paths, arrivals = self._paths(motion, velocities), self._at(motion, velocities, turns / n)
        changes = np.linalg.norm(velocities - motion[3:], axis=1)
        to_come = turns + left_m * n / (_MEAN_SPEED * self._cruise) + _EXTRA_HOP_RAD * (left_m > 0)
        costs = (
            changes + np.linalg.norm(arrivals[:, 3:], axis=1) + n * left_m / 2 + _TIME_WORTH * self._cruise * to_come
        )
        costs += self._overspeed(paths) + n * abs(abs(arrivals[:, 1]) - self._swing_at(arrivals[:, 0])) / 2
        flown = self._times_s <= turns[:, None] / n + self._times_s[1] / 2
        fits = self._fits(motion, covariance, paths, flown, goal_m, barred) & (changes < _DEAREST_HOP * self._cruise)
        gains = aims_m[which] <= max(along_m - _LEAST_GAIN * (along_m - nearest_m), nearest_m)
        chosen = self._cheapest_safe(motion, covariance, velocities, np.where(fits & gains, costs, np.inf))
        if chosen is None and math.hypot(motion[2], motion[5] / n) > self.swing_m:
            chosen = self._cheapest_safe(motion, covariance, velocities, np.where(fits & ~gains, costs, np.inf))
        return chosen and Burn(chosen[1], Leg(turns[chosen[0]] / n, arrivals[chosen[0], :3]))

    def halt(self, motion: Array, covariance: Array, range_m: float) -> Burn | None:
        """Back to the V-bar at that range, from off it. Few ways there are safe, so it may first come nearer."""
        aims_m = math.copysign(range_m, motion[0]) * np.linspace(_FLOOR**3, 1, 4)
        durations_s, aims_m = (each.ravel() for each in np.meshgrid(_HOP_TURNS_RAD / self._n, aims_m))
        velocities, which = self._aimed(motion, durations_s, aims_m)
        paths, flown = self._paths(motion, velocities), self._times_s <= durations_s[which, None] + self._times_s[1]
        nearest_m = np.where(flown, np.linalg.norm(paths[..., :3], axis=2), np.inf).min(axis=1)
        costs = np.linalg.norm(velocities - motion[3:], axis=1) + 2 * _FLOOR_COST * self._n * (range_m - nearest_m)
        fits = self._fits(motion, covariance, paths, flown, 0.0, False)
        chosen = self._cheapest_safe(motion, covariance, velocities, np.where(fits, costs, np.inf), len(costs))
        if chosen is None:
            return None
        index = int(which[chosen[0]])
        return Burn(chosen[1], Leg(float(durations_s[index]), np.array([aims_m[index], 0, 0])))

    def correction(self, motion: Array, covariance: Array, leg: Leg, goal_m: float, barred: bool) -> Burn | None:
        """Of a hop that has `leg` left to fly, if it would surely miss, or if this is the time to mend its swing."""
        if not self._n:
            return None
        whole = transitions(self._n, np.array([leg.duration_s]))[0, :3]
        end, deviations = whole @ motion, np.sqrt(abs((whole @ covariance @ whole.T).diagonal()))
        allowed = np.maximum(_MISSED_SIGMAS * deviations, _MISSED_SHARE * abs(leg.aim_m[0]))
        # Only the last hop must end at its place along the bar.
        along_m = leg.aim_m[:1] if abs(leg.aim_m[0]) < goal_m / _FLOOR or abs(end[0]) < goal_m else end[:1]
        misses = abs(end[0] - along_m[0]) > allowed[0] or abs(end[2]) > allowed[2] / 2
        swing_m = self._swing_at(leg.aim_m[0])
        swings = abs(math.sin(self._n * leg.duration_s)) > 0.85 and not 0.85 < abs(end[1]) / swing_m < 1.4
        if not (misses or swings):
            return None
        velocities = self._aimed(motion, np.array([leg.duration_s]), along_m)[0]
        if not misses:
            velocities[:, ::2] = motion[3::2]
        paths, ends = self._paths(motion, velocities), self._at(motion, velocities, np.full(4, leg.duration_s))
        costs = np.linalg.norm(velocities - motion[3:], axis=1) + 3 * self._n * abs(abs(ends[:, 1]) - swing_m)
        fits = self._fits(motion, covariance, paths, self._times_s <= leg.duration_s, goal_m, barred)
        chosen = self._cheapest_safe(motion, covariance, velocities, np.where(fits, costs, np.inf))
        return chosen and Burn(chosen[1], leg)

    def stay(
        self, motion: Array, covariance: Array, place_m: Array | None, floor_m: float, leave: bool = False
    ) -> Burn | None:
        """The least burn that is safe, within the speed limit and beyond `floor_m`, and keeps near `place_m` if given.

        None if drifting on is as good. With `leave`, only drifts that go away are tried.
        """
        velocities, range_m = self._stays(motion, leave), math.hypot(*motion[:3])
        paths, changes = self._paths(motion, velocities), np.linalg.norm(velocities - motion[3:], axis=1)
        short_m = np.maximum(_FLOOR * min(floor_m, range_m) - np.linalg.norm(paths[..., :3], axis=2).min(axis=1), 0)
        costs = changes + (changes > 0) * _WORTH_A_BURN * self._cruise + _FLOOR_COST * self.rate * short_m
        costs += self._overspeed(paths)
        if place_m is not None:
            strays = (paths[:, : _PLACES // 2, :3] - place_m) * (1, not self._n, 1)
            costs += self.rate * np.sqrt((strays**2).sum(axis=2).mean(axis=1))
            if self._n:
                # A swing that is wider than safety needs would leave the close phases to fly round.
                costs += _SWING_COST * self._n * np.maximum(abs(paths[..., 1]).max(axis=1) - self.swing_m, 0)
        speeds = np.linalg.norm(velocities, axis=1)
        costs[speeds > self._cruise] += self._cruise
        safe_now = self.least_m(motion, covariance) >= self.least_allowed_m(range_m)
        if safe_now and not leave:
            costs[costs >= costs[0]] = np.inf
        if chosen := self._cheapest_safe(motion, covariance, velocities, costs):
            return Burn(chosen[1]) if changes[chosen[0]] else None
        if safe_now:
            return None
        # Nothing is safe enough. A burn is worth making only if it is safe at all, or the drift itself would hit.
        leasts = self._leasts(self._now, motion, covariance, velocities)
        best = int(np.argmax(leasts - changes / self.rate / 10))
        hits = self.least_m(motion, 0 * covariance) < self._miss_m(0.0)
        helps = leasts[best] > self.least_m(motion, covariance) + self._keep_out_m / 4
        return Burn((velocities[best] - motion[3:],)) if helps and (hits or leasts[best] > self._keep_out_m) else None

    def _miss_m(self, range_m: float) -> float:
        return max(_MISS_RADII * self._keep_out_m, min(_MISS_SHARE * range_m, _MISS_SWINGS * self.swing_m))

    def _swing_at(self, along_m: Array) -> Array:
        return np.clip(_LAST_SWING_SHARE * abs(along_m), self.swing_m / 2, self.swing_m)

    def _aimed(self, motion: Array, durations_s: Array, aims_m: Array) -> tuple[Array, Array]:
        """(4k, 3) velocities that reach k places of the V-bar, each with four swings; and which place each is for."""
        whole = transitions(self._n, durations_s)
        ends = np.column_stack((aims_m, 0 * aims_m)) - whole[:, 0:3:2, :3] @ motion[:3]
        in_plane = np.linalg.solve(whole[:, 0:3:2, 3::2], ends[..., None])[..., 0]
        # Near half an orbit no burn changes where the swing ends.
        reach_s = np.where(abs(whole[:, 1, 4]) * self._n > 0.3, whole[:, 1, 4], np.inf)
        swings = [(way * self._swing_at(aims_m) - whole[:, 1, 1] * motion[1]) / reach_s for way in (1, -1)]
        across = np.concatenate((0 * aims_m + motion[4], 0 * aims_m, *swings))
        which = np.tile(np.arange(len(aims_m)), 4)
        return np.column_stack((in_plane[which, 0], across, in_plane[which, 1])), which

    def _stays(self, motion: Array, leave: bool) -> Array:
        """(m, 3) velocities. Unless they are to `leave`, the first is the present one."""
        (x, _, z, u, v, w), away = motion.tolist(), self.rate * self._keep_out_m * np.array(_AWAY[2 * leave :])
        swing = self.rate * self.swing_m
        if self._n:
            # The chaser drifts backwards along the track at three times what its speed has over 2 n z.
            alongs = [u] * (not leave) + (2 * self._n * z - math.copysign(1.0, x) * away).tolist()
            downs = [w, *(swing * np.array([0, 0.5, -0.5, 1, -1, 2, -2, 4, -4]))]
            return np.stack(np.meshgrid(alongs, [v, 0.0, swing, -swing], downs, indexing="ij"), axis=-1).reshape(-1, 3)
        out, side = self._axes(motion)
        choices = [out * speed + side * share * swing for speed in away for share in (0, 0.1, 0.3, 1)]
        return np.array([motion[3:]] * (not leave) + choices)

    def _line(self, motion: Array, covariance: Array, goal_m: float) -> Burn | None:
        """With no orbit: along a line that passes the target. It is flown in parts, and passes nearer in each."""
        (out, side), range_m = self._axes(motion), math.hypot(*motion[:3])
        sines = np.geomspace(min(self._miss_m(range_m) / range_m, 0.7), 0.7, _AIMS)
        sines, speeds = (each.ravel() for each in np.meshgrid(sines, self._cruise * np.array([0.97, 0.5, 0.25, 0.1])))
        cosines = np.sqrt(1 - sines**2)
        velocities = speeds[:, None] * (np.outer(sines, side) - np.outer(cosines, out))
        to_goal_m = range_m * cosines - np.sqrt(np.maximum(goal_m**2 - (range_m * sines) ** 2, 0))
        durations_s = np.minimum(to_goal_m - speeds**2 / self._braking, range_m * cosines / 2) / speeds
        costs = np.linalg.norm(velocities - motion[3:], axis=1) + speeds * (1 + sines)
        costs += _TIME_WORTH * self._cruise * self.rate * (range_m - goal_m) / (speeds * cosines)
        chosen = self._cheapest_safe(motion, covariance, velocities, np.where(durations_s > 0, costs, np.inf))
        if chosen is None:
            return None
        duration_s = float(durations_s[chosen[0]])
        return Burn(chosen[1], Leg(duration_s, motion[:3] + duration_s * velocities[chosen[0]]))

    def _axes(self, motion: Array) -> tuple[Array, Array]:
        """Away from the target, and across the line of sight the way that the chaser is going."""
        out = motion[:3] / math.hypot(*motion[:3])
        return out, np.array(square_to(vector3(out), vector3(motion[3:])))

    def _paths(self, motion: Array, velocities: Array) -> Array:
        """(m, places, 6) through one orbit."""
        return (self._orbit @ _with(motion, velocities).T).transpose(2, 0, 1)

    def _at(self, motion: Array, velocities: Array, durations_s: Array) -> Array:
        return (transitions(self._n, durations_s) @ _with(motion, velocities)[..., None])[..., 0]

    def _overspeed(self, paths: Array) -> Array:
        return _OVERSPEED_COST * np.maximum(np.linalg.norm(paths[..., 3:], axis=2).max(axis=1) - self._cruise, 0)

    def _fits(self, motion: Array, covariance: Array, paths: Array, flown: Array, goal_m: float, barred: bool) -> Array:
        """(m,) whether each keeps the speed limit and the floor while it is `flown`."""
        # The orbit magnifies an error of the speed along the track.
        most_m_s = self._cruise - (2 * math.sqrt(abs(covariance[3, 3])) if self._n else 0.0)
        too_fast = np.linalg.norm(paths[..., 3:], axis=2) > max(most_m_s, self._cruise / 2, math.hypot(*motion[3:]))
        too_near = np.linalg.norm(paths[..., :3], axis=2) < _FLOOR * min(goal_m, math.hypot(*motion[:3]))
        return ~((too_fast & flown) | (too_near & (flown | barred))).any(axis=1)

    def _leasts(self, check: DriftCheck, motion: Array, covariance: Array, velocities: Array) -> Array:
        errors = _BURN_ERROR * np.linalg.norm(velocities - motion[3:], axis=1)
        return check.least_m(_with(motion, velocities), covariance, errors)

    def _cheapest_safe(
        self, motion: Array, covariance: Array, velocities: Array, costs: Array, tries: int = _MOST_CHECKED
    ) -> tuple[int, tuple[Array, ...]] | None:
        """Its index, and changes that reach it through velocities that are safe too, or no worse than the present."""
        order, range_m = np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()], math.hypot(*motion[:3])
        if not len(order):
            return None
        covariance = _CAUTION * covariance
        order = order[self._leasts(self._planned, motion, covariance, velocities[order]) >= self._miss_m(range_m)]
        floor_m = min(self.least_allowed_m(range_m), self.least_m(motion, covariance) - self._keep_out_m / 10)
        away = np.array([-math.copysign(1.0, motion[0]), 0, 0]) if self._n else self._axes(motion)[1]
        for index in order[:tries]:
            whole = velocities[index] - motion[3:]
            for bend in _BENDS:
                first = whole / 2 + away * (bend * self.rate * self._keep_out_m)
                way = np.vstack((_CHECKED_SHARES * first, first + _CHECKED_SHARES * (whole - first)))
                if self._leasts(self._now, motion, covariance, motion[3:] + way).min() >= floor_m:
                    return int(index), (first, whole - first) if bend else (whole,)
        return None


def _with(motion: Array, velocities: Array) -> Array:
    return np.hstack((np.broadcast_to(motion[:3], velocities.shape), velocities))
