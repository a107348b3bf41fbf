"""One pose followed from frame to frame."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from berthsight.geometry.arrays import Array, kernel
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation, log_rotation, multiply, skew, transformed, turned
from berthsight.models.model import TargetModel
from berthsight.vision.edge_fit import EdgeFit, fit_edges, fit_pass
from berthsight.vision.refinement import DrawnEdges, draw_edges, is_close

# Edge points are drawn afresh once the camera has moved, as the target sees it, by this share of its distance from
# them; or has turned this far, if the target overflows the frame.
_STALE_SHARE, _STALE_RAD = 0.045, 0.08
# Points are drawn for this many frames ahead, so that they serve on both sides of the view they are exact for.
_FRAMES_AHEAD = 1.5
# The share of each frame's surprise that goes into the rates. Fits are precise, so the rates may follow quickly.
_RATE_GAIN = 0.4
# How fast the rates may change unseen: rad/s², and as a share of the range each s².
_TURN_ACCELERATION, _SHIFT_ACCELERATION = 0.01, 0.004
# The rates of a target that has been seen only once: rad/s, and as a share of the range each second.
_UNKNOWN_TURN, _UNKNOWN_SHIFT = 0.2, 0.05
# The target's length, in pixels, that search lines of single pixels are right for.
_UNIT_STEP_PX = 260


@dataclass(eq=False)
class Track:
    """Its motion is held in the tracker's reference frame, which is inertial if the camera's attitude is known."""

    pose: Pose
    """`camera_from_body` when last measured."""
    time_s: float
    reference_from_camera: Array
    covariance: Array | None = None
    rates: Array | None = None
    """(6,) spin, and the velocity of the mesh's centre. None until two frames have been measured."""
    edges: DrawnEdges | None = None
    close: bool = False
    usual_support: float = 0.0
    """What share of the edge points have lately found an edge."""
    fit_odds: float = 0.0
    evidence: float = 0.0
    """Weighted mean, over the frames so far, of its log-odds against the leading track."""
    handicap: float = 0.0
    """Log-odds against it from a prior."""

    def predict(self, model: TargetModel, time_s: float, reference_from_camera: Array) -> Pose:
        rates = _AT_REST if self.rates is None else self.rates
        pose, frames = self.pose, (self.reference_from_camera, reference_from_camera)
        return Pose(*_carry(pose.rotation, pose.translation, model.mesh.centre, *frames, rates, time_s - self.time_s))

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

    def follow(self, model: TargetModel, camera: Camera, image: Array, start: Pose, span_s: float) -> EdgeFit | None:
        """Fit a frame from a close prediction, reading only the pixels on the search lines."""
        edges = self.edges
        if (
            edges is None
            or _staleness(
                edges.points, edges.pose.rotation, edges.pose.translation, start.rotation, start.translation, self.close
            )
            > 1
        ):
            edges = self.edges = draw_edges(model, camera, self._ahead(model, start, span_s))
            self.close = is_close(model, camera, start)
            if edges is None:
                return None
        return fit_edges(edges.points, start, image, camera.packed, _schedule(round(edges.size_px / _UNIT_STEP_PX)))

    def advance(self, model: TargetModel, pose: Pose, time_s: float, reference_from_camera: Array) -> None:
        """Take a measured pose."""
        gain, rates = (1.0, np.zeros(6)) if self.rates is None else (_RATE_GAIN, self.rates)
        before = (self.pose.rotation, self.pose.translation, self.reference_from_camera)
        after = (pose.rotation, pose.translation, reference_from_camera)
        _learn_rates(*before, *after, model.mesh.centre, time_s - self.time_s, gain, rates)
        self.pose, self.time_s, self.reference_from_camera, self.rates = pose, time_s, reference_from_camera, rates

    def _ahead(self, model: TargetModel, pose: Pose, span_s: float) -> Pose:
        if self.rates is None or self.edges is None:
            return pose
        frame = self.reference_from_camera
        for frames in (_FRAMES_AHEAD, _FRAMES_AHEAD / 2):
            motion = (model.mesh.centre, frame, frame, self.rates, frames * span_s)
            ahead = _carry(pose.rotation, pose.translation, *motion)
            if _staleness(self.edges.points, pose.rotation, pose.translation, *ahead, self.close) < 0.9:
                return Pose(*ahead)
        return pose


_AT_REST = np.zeros(6)


@cache
def _schedule(step: int) -> Array:
    """A wide pass on a few points, in steps that suit the target's size, then a precise one on many."""
    passes = [fit_pass(max(step, 1), 6, 96, (2.5, 1.0), 3)]
    if step > 2:
        passes.append(fit_pass(step // 2, 4, 96, (1.5, 1.0), 2))
    return np.array([*passes, fit_pass(1, 3, 400, (1.0, 0.4), 5, precise=True)])


@kernel
def _carry(
    rotation: Array, translation: Array, centre: Array, before: Array, after: Array, rates: Array, span: float
) -> tuple[Array, Array]:
    x, y, z = transformed(rotation, translation, centre[0], centre[1], centre[2])
    x, y, z = turned(before, x, y, z)
    turn = np.empty(3)
    turn[0], turn[1], turn[2] = rates[0] * span, rates[1] * span, rates[2] * span
    back = after.T.copy()
    carried = multiply(back, multiply(exp_rotation(turn), multiply(before, rotation)))
    moved = turned(back, x + rates[3] * span, y + rates[4] * span, z + rates[5] * span)
    arm = turned(carried, centre[0], centre[1], centre[2])
    turn[0], turn[1], turn[2] = moved[0] - arm[0], moved[1] - arm[1], moved[2] - arm[2]
    return carried, turn


@kernel
def _learn_rates(
    old_rotation: Array,
    old_translation: Array,
    before: Array,
    rotation: Array,
    translation: Array,
    after: Array,
    centre: Array,
    span: float,
    gain: float,
    rates: Array,
) -> None:
    turn = log_rotation(multiply(multiply(after, rotation), multiply(before, old_rotation).T.copy()))
    x, y, z = transformed(old_rotation, old_translation, centre[0], centre[1], centre[2])
    old = turned(before, x, y, z)
    x, y, z = transformed(rotation, translation, centre[0], centre[1], centre[2])
    new = turned(after, x, y, z)
    for axis in range(3):
        rates[axis] += gain * (turn[axis] / span - rates[axis])
        rates[3 + axis] += gain * ((new[axis] - old[axis]) / span - rates[3 + axis])


@kernel
def _staleness(points: Array, old_rotation: Array, old: Array, rotation: Array, new: Array, close: bool) -> float:
    """How far the view has moved from the one that the points were drawn for; past 1 they are stale."""
    count = min(len(points), 16)
    distance = 0.0
    for i in range(count):
        x, y, z = transformed(rotation, new, points[i, 0], points[i, 1], points[i, 2])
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
