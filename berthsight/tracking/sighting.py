"""Telling a far target from the other spots of light in one camera, by how each of them moves.

A star stands still in inertial space. A cosmic ray shows once. A fault of the sensor turns with the camera. The ground
slides by as the orbit says. The target alone moves slowly and evenly in the orbit's frame.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.numerics.arrays import Array
from berthsight.sensors.sighting import Expected, Sighting
from berthsight.vision.spots import LARGEST_SPOT_PX, Spots, find_spots, lengths_px, merged

# A spot that stays within this many pixels, and so many deviations of the reported attitude, has not moved.
_STILL_PX, _STILL_SIGMAS = 2.0, 4.0
# A trail keeps this many places, and is judged once it has the second number. It ends after so many frames unseen.
# Where the filter leaves little room, only its newer half is judged. Three quarters of that must bear the target out.
_PLACES, _ENOUGH_PLACES, _MOST_MISSES = 16, 6, 3
# The time between its places lets the orbit carry the target a third of the way to having moved, up to this many
# seconds. With no orbit it is the second number.
_LONGEST_STEP_S, _FREE_STEP_S = 20.0, 4.0
# The fastest that a far target crosses the orbit's frame, rad/s: half a metre a second at 80 m.
_FASTEST_RAD_S = 6e-3
# A wrong lens or mounting moves a star by up to this share of its way across the frame.
_LENS_SHARE = 0.05
# A star that has not been seen for this many trails' lengths is forgotten. A longer spot, in pixels, may hide one.
_STAR_TRAILS, _LONGEST_STAR_PX = 3, 10.0
# A star within this many pixels of a spot's end runs into it, and spoils it if it has this share of the light.
_HALO_PX, _MIXED_SHARE = 2.0, 0.15
# The variance of a point's image along one axis, px², until enough stars have shown it.
_BLUR_PX2, _ENOUGH_STARS = 1.2, 3
# A size is given from the first length in pixels. From the second, and the width, a spot is no star, unless it is
# saturated and under the last.
_SIZED_PX, _RESOLVED_PX, _RESOLVED_WIDTH_PX, _BLOOM_PX = 3.0, 6.0, 2.5, 14.0
# The deviations of the centre and of the length: pixels, and shares of the length.
_CENTRE_PX, _LEAN_SHARE, _LENGTH_PX, _LENGTH_SHARE = 0.25, 0.13, 0.8, 0.1
# The target is looked for within this many deviations of where it is expected. A spot elsewhere must be the only one
# that moves for so many trails' lengths before it is taken instead.
_GATE_SIGMAS, _STRANGER_TRAILS = 4.0, 2
# The frame is binned until the target's bounding sphere is at most this many pixels across.
_BINNED_PX = 36
_MOST_CANDIDATES = 32
_SEEN, _FLUX = 3, 4
# Spots that repeat those of one of so many frames are from a frozen camera.
_FROZEN_FRAMES = 8
# The Earth with its clouds, and how far their speed may differ from that of a globe which does not turn, as a share.
_EARTH_GM_M3_S2, _EARTH_RADIUS_M, _GROUND_SHARE = 3.986004418e14, 6.39e6, 0.4


class Aim(NamedTuple):
    """How the camera is turned. The plan frame is the orbit's; with no orbit, the inertial one."""

    inertial_from_camera: Array
    plan_from_camera: Array


@dataclass(slots=True)
class _Trail:
    """One spot from frame to frame."""

    seen_s: float
    direction: Array
    """In the plan frame, as is `rate`."""
    rate: Array | None = None
    places: deque[Array] = field(default_factory=lambda: deque(maxlen=_PLACES))
    """Each is a time, an inertial direction, one in the plan frame, and a pixel."""
    misses: int = 0
    spot: int = -1
    still: bool = False
    moves_since_s: float = math.inf
    crosses_sensor: bool = False
    rejected: bool = False

    @property
    def moves(self) -> bool:
        return self.moves_since_s < math.inf


class Sighter:
    """`own_from_camera` turns this camera's axes into those of the stream's own."""

    def __init__(
        self, name: str, camera: Camera, own_from_camera: Array, orbit_rate_rad_s: float, pointing_rad: float
    ) -> None:
        self._name, self._camera, self._own_from_camera = name, camera, own_from_camera
        self._orbit_rate, self._pointing_rad = orbit_rate_rad_s, pointing_rad
        self.pixel_rad = 2 / (camera.fx + camera.fy)
        self._trails: list[_Trail] = []
        self._stars = np.zeros((0, 5))
        """Each row is an inertial direction, when it was last seen, and its flux."""
        self._judged = _PLACES
        self._recent: deque[bytes] = deque(maxlen=_FROZEN_FRAMES)
        self._blur_px2, self._shrink, self._began_s, self._time_s = _BLUR_PX2, 1, -math.inf, -math.inf

    def look(
        self,
        image: Array,
        time_s: float,
        aim: Aim | None,
        expected: Expected | None,
        region: tuple[int, int, int, int] | None = None,
    ) -> Sighting | None:
        """None if nothing in the frame could be the target. With no `aim`, only its size tells it from a star."""
        radius_px = expected.radius_rad / self.pixel_rad if expected else LARGEST_SPOT_PX / 2
        if 3 * radius_px > min(image.shape):
            return None
        if expected is None or not 0.4 < 2 * radius_px / self._shrink / _BINNED_PX <= 1:
            self._shrink = 2 ** max(math.ceil(math.log2(2 * radius_px / _BINNED_PX)), 0) if expected else 1
        spots = find_spots(image, self._camera.mask, self._shrink)
        rays = self._camera.unproject(spots.centres_px)
        wanted = np.isfinite(rays[:, 0])
        if region is not None:
            wanted &= (abs(spots.centres_px - region[:2] - np.divide(region[2:], 2)) <= np.divide(region[2:], 2)).all(1)
        spots, rays = spots.where(wanted), rays[wanted] / np.linalg.norm(rays[wanted], axis=1, keepdims=True)
        lengths, widths = lengths_px(spots.moments_px2 / self._shrink**2, self._blur_px2)
        resolved = (lengths > np.where(spots.saturated, _BLOOM_PX, _RESOLVED_PX)) & (widths > _RESOLVED_WIDTH_PX)
        if aim is None:
            chosen = np.flatnonzero(resolved)
            return self._sighting(spots, chosen, chosen, np.arange(len(rays)), radius_px)

        frozen = len(rays) and spots.fluxes.tobytes() in self._recent
        self._recent.append(spots.fluxes.tobytes())
        if frozen:
            return None
        directions, gate_rad = rays @ aim.plan_from_camera.T, math.inf
        if expected is not None and expected.direction is not None:
            gate_rad = expected.radius_rad + _GATE_SIGMAS * expected.deviation_rad + self._still_rad
        self._judged = _PLACES // 2 if gate_rad < _BINNED_PX * self._shrink * self.pixel_rad else _PLACES
        self._follow(spots, rays @ aim.inertial_from_camera.T, directions, lengths, resolved, time_s)
        first = time_s == self._began_s
        trails = [
            each for each in self._trails if not (each.misses or each.rejected) and (first or each.rate is not None)
        ]
        if expected is not None and expected.direction is not None:
            near = directions @ expected.direction > math.cos(min(gate_rad, math.pi))
            if any(each.moves and near[each.spot] for each in trails):
                trails = [each for each in trails if near[each.spot]]
            else:
                since_s = time_s - _STRANGER_TRAILS * _PLACES * self._step_s
                trails = [t for t in trails if near[t.spot] or (t.crosses_sensor and t.moves_since_s < since_s)]
        seen, moving = (np.array([t.spot for t in trails if t.moves or every], int) for every in (True, False))
        if self._orbit_rate and not any(t.moves and len(t.places) >= 0.75 * self._judged for t in trails):
            moving = moving[:0]
        return self._sighting(spots, moving, seen if expected else moving, seen, radius_px)

    @property
    def _still_rad(self) -> float:
        return _STILL_PX * self._shrink * self.pixel_rad + _STILL_SIGMAS * self._pointing_rad

    @property
    def _step_s(self) -> float:
        return min(self._still_rad / 3 / self._orbit_rate, _LONGEST_STEP_S) if self._orbit_rate else _FREE_STEP_S

    def _sighting(self, spots: Spots, sure: Array, parts: Array, possible: Array, radius_px: float) -> Sighting | None:
        """The target, if the `sure` spots could all be on one craft. Those of `parts` that are near them join them."""
        places, reach_px = spots.centres_px, radius_px + _STILL_PX * self._shrink
        if not len(sure) or np.ptp(places[sure], axis=0).max() > 2 * reach_px:
            shown = np.sort(sure if len(sure) else possible)[:_MOST_CANDIDATES]
            return Sighting(places[shown], self._name) if len(shown) else None
        near = np.linalg.norm(places[parts] - places[sure].mean(axis=0), axis=1) < 1.5 * reach_px
        lit = spots.where(np.union1d(sure, parts[near]))
        centre, moments = merged(lit)
        length_px = float(lengths_px(moments, self._blur_px2 * self._shrink**2)[0])
        ray, right, down = self._camera.unproject(centre + np.array([[0, 0], [1, 0], [0, 1]]))
        if not np.isfinite(ray + right + down).all():
            return None
        bearing, *beside = (self._own_from_camera @ each / np.linalg.norm(each) for each in (ray, right, down))
        by_pixel = np.array(beside) - bearing
        variance_px2 = (_CENTRE_PX * self._shrink) ** 2 + (_LEAN_SHARE * max(length_px, _SIZED_PX)) ** 2
        pixel_rad, size, deviation = float(np.linalg.norm(by_pixel)) / math.sqrt(2), None, None
        if length_px >= _SIZED_PX * self._shrink:
            size = length_px * pixel_rad
            deviation = math.hypot(_LENGTH_PX * self._shrink, _LENGTH_SHARE * length_px) * pixel_rad
        covariance, brightness = variance_px2 * by_pixel.T @ by_pixel, float(lit.fluxes.sum()) * pixel_rad**2
        return Sighting(centre[None], self._name, bearing, covariance, size, deviation, brightness)

    def _follow(
        self, spots: Spots, inertial: Array, directions: Array, lengths: Array, resolved: Array, time_s: float
    ) -> None:
        """Give each spot to a star, to a trail, or to a new trail."""
        step_s, still_rad = self._step_s, self._still_rad
        if time_s - self._time_s > _PLACES * max(step_s, 1.0):
            self._trails, self._began_s = [], time_s
        self._time_s, free = time_s, ~self._are_stars(spots, inertial, lengths, time_s)
        slack = still_rad + 0.3 * lengths * self._shrink * self.pixel_rad
        indices = np.flatnonzero(free)
        for trail in self._trails:
            trail.misses += 1
        if len(indices) and self._trails:
            ahead = np.array(
                [t.direction + (0 if t.rate is None else t.rate * (time_s - t.seen_s)) for t in self._trails]
            )
            unknown = [
                (t.rate is None) * (_FASTEST_RAD_S + self._orbit_rate) * (time_s - t.seen_s) for t in self._trails
            ]
            gaps = np.linalg.norm(ahead[:, None] - directions[indices], axis=2)
            rows, columns = np.nonzero(gaps < slack[indices] + np.array(unknown)[:, None])
            for pair in np.argsort(gaps[rows, columns], kind="stable"):
                trail, spot = self._trails[rows[pair]], int(indices[columns[pair]])
                if trail.misses and free[spot]:
                    trail.misses, trail.spot, free[spot] = 0, spot, False
        self._trails = [each for each in self._trails if each.misses <= (0 if each.rate is None else _MOST_MISSES)]
        self._trails += [_Trail(time_s, directions[spot], spot=int(spot)) for spot in np.flatnonzero(free)]
        for trail in self._trails:
            if trail.misses:
                continue
            spot = trail.spot
            trail.seen_s, trail.direction = time_s, directions[spot]
            if trail.places:
                trail.rate = (trail.direction - trail.places[0][4:7]) / (time_s - trail.places[0][0])
            if not trail.places or time_s - trail.places[-1][0] > 0.7 * step_s:
                trail.places.append(np.concatenate(([time_s], inertial[spot], trail.direction, spots.centres_px[spot])))
                if len(trail.places) >= _ENOUGH_PLACES:
                    self._judge(trail, float(slack[spot]))
            if resolved[spot] and not self._orbit_rate and trail.rate is not None:
                trail.moves_since_s, trail.rejected = min(trail.moves_since_s, time_s), False
        if stars := [(*inertial[each.spot], time_s, spots.fluxes[each.spot]) for each in self._trails if each.still]:
            self._stars = np.vstack((self._stars, stars))
            self._trails = [each for each in self._trails if not each.still]

    def _are_stars(self, spots: Spots, inertial: Array, lengths: Array, time_s: float) -> Array:
        """(n,) bool: whether each is a star, or may have one in it. Those that are show the lens's blur."""
        known = self._stars = self._stars[time_s - self._stars[:, _SEEN] < _STAR_TRAILS * _PLACES * self._step_s]
        cosines = inertial @ known[:, :3].T
        same = cosines > math.cos(self._still_rad)
        known[same.any(axis=0), _SEEN] = time_s
        stars = same.any(axis=1) & (lengths < _LONGEST_STAR_PX)
        touching = cosines > np.cos(self._still_rad + (lengths / 2 + _HALO_PX) * self._shrink * self.pixel_rad)[:, None]
        mixed = touching @ known[:, _FLUX] > _MIXED_SHARE * spots.fluxes
        if self._shrink == 1 and np.count_nonzero(stars) >= _ENOUGH_STARS:
            # A faint star seems smaller, since less of it stands out. They are in order of brightness.
            bright = spots.moments_px2[stars][: 3 * _ENOUGH_STARS, :2].mean(axis=1)
            self._blur_px2 = float(np.sort(bright)[len(bright) // 2])
        return stars | mixed

    def _judge(self, trail: _Trail, slack_rad: float) -> None:
        places = np.array(trail.places)[-self._judged :]
        times, third = places[:, 0] - places[:, 0].mean(), len(places) // 3
        path = places[:, 4:7] - places[:, 4:7].mean(axis=0)
        rate = times @ path / (times @ times)
        uneven_rad = math.sqrt(float(((path - times[:, None] * rate) ** 2).sum()) / (len(places) - 2))
        crossed_px = math.dist(places[:, 7:].min(axis=0), places[:, 7:].max(axis=0))
        least_rad = self._still_rad + _LENS_SHARE * crossed_px * self.pixel_rad
        # All along it, so that a trail which has jumped from one star to another does not count.
        way, strides = times @ places[:, 1:4], places[third:, 1:4] - places[:-third, 1:4]
        strides = np.sort(strides @ way) / (math.hypot(*way) or 1.0) * (len(places) - 1) / third
        moved = strides[len(strides) // 4] > 0.75 * least_rad
        trail.rejected = (
            uneven_rad > slack_rad / 3 or math.hypot(*rate) > _FASTEST_RAD_S or self._is_ground(trail.direction, rate)
        )
        # With no orbit the target may stand still for long, so to have moved once is enough.
        moves = not trail.rejected and (moved or (trail.moves and not self._orbit_rate))
        trail.moves_since_s = min(trail.moves_since_s, trail.seen_s) if moves else math.inf
        trail.crosses_sensor = crossed_px > _STILL_PX * self._shrink
        had_time = self._orbit_rate * (times[-1] - times[0]) > 1.5 * self._still_rad
        trail.still = had_time and math.dist(places[:, 1:4].min(axis=0), places[:, 1:4].max(axis=0)) < self._still_rad

    def _is_ground(self, direction: Array, rate: Array) -> bool:
        if not self._orbit_rate:
            return False
        centre_m = (_EARTH_GM_M3_S2 / self._orbit_rate**2) ** (1 / 3)
        along_m = centre_m * direction[2]
        inside_m2 = along_m**2 - centre_m**2 + _EARTH_RADIUS_M**2
        if along_m <= 0 or inside_m2 <= 0 or centre_m < _EARTH_RADIUS_M:
            return False
        range_m = along_m - math.sqrt(inside_m2)
        velocity = self._orbit_rate * np.array([range_m * direction[2] - centre_m, 0, -range_m * direction[0]])
        ground = (velocity - direction * (velocity @ direction)) / range_m
        return math.dist(rate, ground) < _GROUND_SHARE * math.hypot(*ground)
