"""One pose followed from frame to frame."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import HingedPose, with_angles_of
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import (
    exp_rotation,
    log_rotation,
    matrix_from_quaternion,
    multiply,
    quaternion_from_matrix,
    skew,
)
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.cholesky import factorise, solve_lower
from berthsight.numerics.kernels import brief
from berthsight.numerics.vectors import rotate, take, take_row, transform
from berthsight.tracking.expectation import Expectation
from berthsight.tracking.hinge_track import HingeTrack, predicted_angles
from berthsight.vision.edges.fit import EdgeFit, fit_edges, fit_pass
from berthsight.vision.edges.refinement import DrawnEdges, draw_edges, is_close, merit, tilted, weakest_support
from berthsight.vision.measurement import Hints
from berthsight.vision.pyramid import Level, Pyramid
from berthsight.vision.verification.angle_rivals import is_better_angle
from berthsight.vision.verification.angles import is_half_turn, other_angles

# Edge points are drawn afresh once the camera has moved, as the target sees it, by this share of its distance from
# them; or has turned this far, if the target overflows the frame.
_STALE_SHARE, _STALE_RAD = 0.045, 0.08
# Points are drawn for a view to come, so that they serve on both sides of the one they are exact for: by this share of
# the way to stale, but no more frames than a rate can be trusted for.
_STALENESS_AHEAD, _MOST_FRAMES_AHEAD = 0.85, 3.0
_BUSY_STALENESS = 1.5
# The share of each frame's departure from the prediction that is believed, at least; it rises to all of it as the
# departures outgrow the fit's covariance, in proportion.
_LEAST_GAIN, _GAIN_AN_INNOVATION = 0.35, 0.3
# Below this innovation the prediction is within a pixel, and a wide search could only lead the fit astray.
_CALM = 1.5
# A fit whose weakest support is below this share of the usual may have caught on the edges next to the right ones. It
# is made again from other starts, this far off, and one of those must have this much more merit to take its place.
_FALLEN, _TILT_RAD, _CLEARLY_BETTER = 0.85, math.radians(1.5), 0.015
# Another angle of a hinge is fitted if its edges have this share of their present support there.
_WORTH_TURNING = 0.85
# The share of each frame's weakest support that goes into the usual.
_USUAL_GAIN = 0.25
# How fast the rates may change unseen: rad/s², and as a share of the range each s².
_TURN_ACCELERATION, _SHIFT_ACCELERATION = 0.01, 0.004
# The rates of a target that has been seen only once: rad/s, and as a share of the range each second.
_UNKNOWN_TURN, _UNKNOWN_SHIFT = 0.2, 0.05
# The target's length, in pixels, that search lines of single pixels are right for.
_UNIT_STEP_PX = 260
# Seconds of gap after which a track says nothing of the next frame, and the interval assumed until one is known.
_STALE_S, _UNKNOWN_SPAN_S = 2.0, 1.0


@dataclass(frozen=True, eq=False)
class Moment:
    """One frame, and what comes with it."""

    pyramid: Pyramid
    time_s: float
    span_s: float
    """Since the frame before."""
    attitude: Array
    """(3, 3) `reference_from_camera`."""
    hints: Hints
    expected: Expectation | None = None


@dataclass(eq=False)
class Track:
    """Its motion is held in the tracker's reference frame, which is inertial if the camera's attitude is known."""

    pose: Pose
    """`camera_from_body` when last measured, smoothed. It serves only to predict, and is never reported as valid."""
    time_s: float
    reference_from_camera: Array
    covariance: Array | None = None
    rates: Array | None = None
    """(6,) spin, and the velocity of the mesh's centre. None until two frames have been measured."""
    edges: DrawnEdges | None = None
    close: bool = False
    innovation: float = math.inf
    """Normalised innovation: recent departures from the prediction, squared, in units of the fit's covariance."""
    measured: int = 1
    """Frames since the rates were last unknown."""
    span_s: float = 0.0
    usual_weakest: float | None = None
    """The support that its fits' least supported motion has lately had."""
    hinges: list[HingeTrack] = field(default_factory=list)
    prepared: DrawnEdges | None = None
    """Drawn between frames. It is used only in place of the very same drawing, so it changes no answer."""

    def freshness(self, time_s: float) -> float:
        """1 at the usual interval between frames, falling to 0 over a gap, whether of bad frames or of none."""
        overdue = time_s - self.time_s - 1.5 * (self.span_s or _UNKNOWN_SPAN_S)
        return min(max(1 - overdue / _STALE_S, 0.0), 1.0)

    def predict(self, model: TargetModel, time_s: float, reference_from_camera: Array) -> Pose:
        rates = _AT_REST if self.rates is None else self.rates
        pose, frames = self.pose, (self.reference_from_camera, reference_from_camera)
        carried = _carry(pose.rotation, pose.translation, model.mesh.centre, *frames, rates, time_s - self.time_s)
        if isinstance(pose, HingedPose):
            return HingedPose(*carried, predicted_angles(pose, self.hinges, time_s - self.time_s), pose.joints)
        return Pose(*carried)

    def predicted_covariance(self, model: TargetModel, pose: Pose, time_s: float) -> Array:
        """The last covariance, grown by what the rates could have done since."""
        span = time_s - self.time_s
        turn, shift = _TURN_ACCELERATION * span * (1 + span / 2), _SHIFT_ACCELERATION * span * (1 + span / 2)
        if self.rates is None:
            turn, shift = turn + _UNKNOWN_TURN * span, shift + _UNKNOWN_SHIFT * span
        centre = pose.apply(model.mesh.centre)
        root = np.diag([turn] * 3 + [shift * math.hypot(*centre)] * 3)
        root[3:, :3] = turn * skew(centre - pose.translation)
        return root @ root.T + (0 if self.covariance is None else self.covariance)

    def follow(self, model: TargetModel, now: Moment, start: Pose, busy: bool = False) -> EdgeFit | None:
        """Fit a frame from a close prediction, reading only the pixels on the search lines.

        A frame that is `busy` with other work puts off a drawing that is only just due.
        """
        if self._needs_drawing(start, busy):
            self.edges = self._drawn(model, now.pyramid.camera, self._view_for(model, start, now.span_s))
            self.close = is_close(model, now.pyramid.camera, start)
        if (edges := self.edges) is None:
            return None
        calm = self.innovation < _CALM and now.span_s < 1.5 * self.span_s
        wide, frame = _wide_schedule(edges), now.pyramid[0]
        # Close by, edges come in near pairs, and a wide pass on few points takes one for the other.
        first = _PRECISE if calm else _NEAR if self.close else wide
        fit = fit_edges(edges.points, start, frame, first)
        if self.usual_weakest is not None and weakest_support(model, fit) > _FALLEN * self.usual_weakest:
            return fit
        other = fit_edges(edges.points, start, frame, _NEAR if first is wide else wide)
        return _best_tilt(model, edges, frame, max(fit, other, key=partial(merit, model)))

    def will_draw(self, model: TargetModel) -> bool:
        """Whether the next frame is foreseen to need a drawing."""
        return self._needs_drawing(self._foreseen(model), False)

    def prepare(self, model: TargetModel, camera: Camera, busy: bool) -> None:
        """Draw what `follow` will want, if the next frame comes on time and is as foreseen."""
        if self.edges and self.span_s and self._needs_drawing(foreseen := self._foreseen(model), busy):
            self.prepared = self._drawn(model, camera, self._ahead(model, foreseen, self.span_s))

    def sweep_hinge(self, model: TargetModel, now: Moment, fit: EdgeFit, index: int) -> EdgeFit:
        """The fit, or a better one at another angle. A wing that passes face-on can come out leaning either way."""
        if not isinstance(pose := fit.pose, HingedPose) or self.edges is None:
            return fit
        angles = other_angles(model, now.pyramid, pose, index, _WORTH_TURNING)
        angles = [
            each for each in angles if not (self.hinges[index].shown and is_half_turn(each, pose.angles_rad[index]))
        ]
        for start in (pose.with_angle(index, angle) for angle in angles[:2]):
            if edges := draw_edges(model, now.pyramid.camera, start):
                other = fit_edges(edges.points, start, now.pyramid[0], _wide_schedule(edges))
                if is_better_angle(model, now.pyramid, index, (self.edges, fit), (edges, other)):
                    fit, self.edges = other, edges
        return fit

    def unflipped(self, pose: Pose) -> Pose:
        """A pose that a search found, with any flat wing that it took the other way up put back as the track has it."""
        for index, hinge in enumerate(self.hinges):
            if hinge.shown and isinstance(pose, HingedPose) and isinstance(self.pose, HingedPose):
                angle, held = pose.angles_rad[index], self.pose.angles_rad[index]
                if is_half_turn(angle, held):
                    pose = pose.with_angle(index, held + math.remainder(angle - held, math.pi))
        return pose

    def advance(
        self,
        model: TargetModel,
        pose: Pose,
        covariance: Array,
        time_s: float,
        reference_from_camera: Array,
        smooth: bool,
        angle_variances: Sequence[float] = (),
    ) -> None:
        """Take a measured pose into an alpha-beta filter, or with `smooth` false, as it is."""
        expected = self.predict(model, time_s, reference_from_camera)
        departure, innovation = _departure(
            expected.rotation, expected.translation, pose.rotation, pose.translation, covariance
        )
        self.measured = 2 if self.rates is None else self.measured + 1
        self.innovation = min(max(innovation, 0.6 * min(self.innovation, 10.0) + 0.4 * innovation), 1e6)
        # While the track is young, these are the gains of a straight line fitted to all its frames.
        n = self.measured
        gain = (
            min(max(_LEAST_GAIN + _GAIN_AN_INNOVATION * self.innovation, (4 * n - 2) / (n * n + n)), 1.0)
            if smooth
            else 1.0
        )
        rate_gain = max(min(gain * gain / (2 - gain), 0.5), 6 / (n * n + n))
        self.rates = np.zeros(6) if self.rates is None else self.rates
        self.span_s = time_s - self.time_s
        frames = (expected.rotation, expected.translation, model.mesh.centre, reference_from_camera)
        self.pose = Pose(
            *_blend(*frames, pose.rotation, pose.translation, departure, gain, rate_gain / self.span_s, self.rates)
        )
        if isinstance(pose, HingedPose):
            self.hinges = self.hinges or [HingeTrack() for _ in model.hinges]
            before = (expected if isinstance(expected, HingedPose) else pose).angles_rad.tolist()
            steps = zip(self.hinges, before, pose.angles_rad.tolist(), angle_variances, strict=True)
            angles = [hinge.advance(self.span_s, *step) for hinge, *step in steps]
            self.pose = model.linkage.posed(self.pose, np.array(angles))
        self.time_s, self.reference_from_camera, self.covariance = time_s, reference_from_camera, covariance

    def note_weakest(self, support: float) -> None:
        usual = support if self.usual_weakest is None else self.usual_weakest
        self.usual_weakest = usual + _USUAL_GAIN * (support - usual)

    def correct_drift(self, model: TargetModel, pose: Pose, now: Moment) -> None:
        """Move the track so that it predicts this pose. Drift put right is no motion of the target's."""
        rates = _AT_REST if self.rates is None else self.rates
        motion = (model.mesh.centre, now.attitude, self.reference_from_camera, rates, self.time_s - now.time_s)
        self.pose = with_angles_of(pose, Pose(*_carry(pose.rotation, pose.translation, *motion)))
        # The drift has bent the rates too, so they are learnt again as if the track were young.
        self.measured = min(self.measured, 3)

    def _needs_drawing(self, pose: Pose, busy: bool) -> bool:
        edges = self.edges
        return edges is None or self._staleness(edges, edges.pose, pose) > (_BUSY_STALENESS if busy else 1)

    def _drawn(self, model: TargetModel, camera: Camera, pose: Pose) -> DrawnEdges | None:
        ready, self.prepared = self.prepared, None
        if ready and _numbers(ready.pose) == _numbers(pose):
            return ready
        return draw_edges(model, camera, pose)

    def _foreseen(self, model: TargetModel) -> Pose:
        return self.predict(model, self.time_s + self.span_s, self.reference_from_camera)

    def _view_for(self, model: TargetModel, start: Pose, span_s: float) -> Pose:
        """The pose to draw for. Where it will serve, it is the one that was known before this frame came."""
        if self.edges and self.span_s:
            foreseen = self._foreseen(model)
            if self._staleness(self.edges, foreseen, start) < 1 - _STALENESS_AHEAD:
                return self._ahead(model, foreseen, self.span_s)
        return self._ahead(model, start, span_s)

    def _staleness(self, edges: DrawnEdges, drawn: Pose, pose: Pose) -> float:
        moved = _staleness(edges.points, drawn.rotation, drawn.translation, pose.rotation, pose.translation, self.close)
        if isinstance(pose, HingedPose) and isinstance(drawn, HingedPose):
            return max(moved, max(map(abs, (pose.angles_rad - drawn.angles_rad).tolist())) / _STALE_RAD)
        return moved

    def _ahead(self, model: TargetModel, pose: Pose, span_s: float) -> Pose:
        """The pose to draw for: as far ahead as still serves for this frame."""
        if self.rates is None or self.edges is None:
            return pose
        frame, rates = self.reference_from_camera, self.rates

        def after(frames: float) -> Pose:
            motion = (model.mesh.centre, frame, frame, rates, frames * span_s)
            return with_angles_of(pose, Pose(*_carry(pose.rotation, pose.translation, *motion)))

        a_frame = self._staleness(self.edges, pose, after(1))
        return after(min(_STALENESS_AHEAD / (a_frame + 1e-9), _MOST_FRAMES_AHEAD)) if a_frame < 1 else pose


_PRECISE = np.array([fit_pass(1, 3, 600, (1.0, 0.4), 5, precise=True)])
_NEAR = np.array([fit_pass(1, 4, 200, (1.5, 0.4), 3, precise=True), *_PRECISE])
_AT_REST, _LEAST_VARIANCES = np.zeros(6), np.full(6, 1e-30)


def _numbers(pose: Pose) -> tuple[bytes, ...]:
    angles = pose.angles_rad.tobytes() if isinstance(pose, HingedPose) else b""
    return pose.rotation.tobytes(), pose.translation.tobytes(), angles


def _wide_schedule(edges: DrawnEdges) -> Array:
    return _schedule(max(1, round(edges.size_px / _UNIT_STEP_PX)))


@cache
def _schedule(step: int) -> Array:
    """A wide pass on a few points, in steps that suit the target's size, then a precise one on many."""
    passes = [fit_pass(step, 6, 96, (2.5, 1.0), 3)]
    if step > 2:
        passes.append(fit_pass(step // 2, 4, 96, (1.5, 1.0), 2))
    return np.array([*passes, *_PRECISE])


def _best_tilt(model: TargetModel, edges: DrawnEdges, frame: Level, fit: EdgeFit) -> EdgeFit:
    if not fit.determined:
        return fit
    starts = tilted(fit.pose, fit.covariance, (_TILT_RAD,))
    best = max((fit_edges(edges.points, start, frame, _NEAR) for start in starts), key=partial(merit, model))
    return best if merit(model, best) > merit(model, fit) + _CLEARLY_BETTER else fit


@brief
def _carry(
    rotation: Array, translation: Array, centre: Array, before: Array, after: Array, rates: Array, span: float
) -> tuple[Array, Array]:
    x, y, z = transform(rotation, translation, take(centre))
    x, y, z = rotate(before, (x, y, z))
    turn = np.empty(3)
    turn[0], turn[1], turn[2] = rates[0] * span, rates[1] * span, rates[2] * span
    back = after.T.copy()
    carried = multiply(back, multiply(exp_rotation(turn), multiply(before, rotation)))
    moved = rotate(back, (x + rates[3] * span, y + rates[4] * span, z + rates[5] * span))
    arm = rotate(carried, take(centre))
    turn[0], turn[1], turn[2] = moved[0] - arm[0], moved[1] - arm[1], moved[2] - arm[2]
    return carried, turn


@brief
def _departure(
    expected_rotation: Array, expected: Array, rotation: Array, translation: Array, covariance: Array
) -> tuple[Array, float]:
    """The turn from the expected attitude, and the whole departure squared over the covariance, for each freedom."""
    turn = log_rotation(multiply(rotation, expected_rotation.T.copy()))
    factor, whitened, total = covariance.copy(), np.empty(6), 0.0
    for axis in range(3):
        whitened[axis], whitened[3 + axis] = turn[axis], translation[axis] - expected[axis]
    factorise(factor, 6, _LEAST_VARIANCES)
    solve_lower(factor, 6, whitened)
    for axis in range(6):
        total += whitened[axis] ** 2
    return turn, total / 6 if total < math.inf else 1e6


@brief
def _blend(
    expected_rotation: Array,
    expected: Array,
    centre: Array,
    reference_from_camera: Array,
    rotation: Array,
    translation: Array,
    turn: Array,
    gain: float,
    rate_gain: float,
    rates: Array,
) -> tuple[Array, Array]:
    """Move the expected pose and the rates towards a measurement, about the mesh's centre."""
    old = transform(expected_rotation, expected, take(centre))
    new = transform(rotation, translation, take(centre))
    spin = rotate(reference_from_camera, take(turn))
    drift = rotate(reference_from_camera, (new[0] - old[0], new[1] - old[1], new[2] - old[2]))
    step = np.empty(3)
    for axis in range(3):
        rates[axis], rates[3 + axis] = rates[axis] + rate_gain * spin[axis], rates[3 + axis] + rate_gain * drift[axis]
        step[axis] = gain * turn[axis]
    # Each pose is made from the last, and some steps multiply its rounding. A quaternion makes it a rotation again.
    blended = matrix_from_quaternion(quaternion_from_matrix(multiply(exp_rotation(step), expected_rotation)))
    arm = rotate(blended, take(centre))
    for axis in range(3):
        step[axis] = old[axis] + gain * (new[axis] - old[axis]) - arm[axis]
    return blended, step


@brief
def _staleness(points: Array, old_rotation: Array, old: Array, rotation: Array, new: Array, close: bool) -> float:
    """How far the view has moved from the one that the points were drawn for; past 1 they are stale."""
    count = min(len(points), 16)
    distance = 0.0
    for i in range(count):
        x, y, z = transform(rotation, new, take_row(points, i))
        distance += math.sqrt(x * x + y * y + z * z) / count
    moved = along = facing = 0.0
    for axis in range(3):
        step = 0.0
        for row in range(3):
            step += rotation[row, axis] * new[row] - old_rotation[row, axis] * old[row]
        moved, along = moved + step * step, along + step * rotation[2, axis]
        facing += rotation[2, axis] * old_rotation[2, axis]
    # Moving along the line of sight changes the outline little.
    staleness = math.sqrt(max(moved - 0.8 * along * along, 0.0)) / distance / _STALE_SHARE
    return max(staleness, math.sqrt(max(2 - 2 * facing, 0.0)) / _STALE_RAD) if close else staleness
