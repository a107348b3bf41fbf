"""One pose as it was last measured, and where it is expected next. The filter is all that gives it any motion."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from berthsight.fitting.edges.refinement import DrawnEdges
from berthsight.fitting.edges.sharpness import Blur
from berthsight.fitting.landmarks.sighting import Landmarks
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.hinges import HingedPose, with_angles_of
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import (
    exp_rotation,
    log_rotation,
    matrix_from_quaternion,
    multiply,
    quaternion_from_matrix,
)
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief
from berthsight.numerics.vectors import minus, plus, put, rotate, scaled, take, transform
from berthsight.tracking.monitor import Integrity, views_in
from berthsight.vision.measurement import Forecast, Hints
from berthsight.vision.verification.angles import SAME_ANGLE_RAD
from berthsight.vision.verification.bus_check import FIRM

# A last step is carried on for at most this many times as long as it took.
_MOST_STEPS = 3.0
_SAME_AXES, _AT_REST = np.eye(3), np.zeros(3)


class MotionFilter(Protocol):
    """A filter of the tracker's valid poses, which has been carried to the frame's time."""

    def forecast(self) -> Forecast | None: ...

    def expects_change(self) -> bool:
        """Whether a picture that stays the same must be a frozen camera."""


class Moment(NamedTuple):
    """One frame, and what comes with it."""

    pyramid: Pyramid
    blur: Blur
    time_s: float
    attitude: Array | None
    """(3, 3) `inertial_from_camera`."""
    hints: Hints
    forecast: Forecast | None
    """It says where to look, and is never evidence for what is found. None for a track that the filter is not of."""


class Drawing(NamedTuple):
    edges: DrawnEdges
    close: bool
    in_view: float
    """The share of the target's edges that are in the frame, and not masked."""
    framed: float
    """The share that are in the frame."""


class Anchors(NamedTuple):
    landmarks: Landmarks
    shared: Array
    """(6, 6) in the body's axes: the covariance that the error of their attitude adds to a pose."""
    time_s: float
    integrity: Integrity
    """The track's when they were last seen. Frames that have failed since say nothing against a pose that they hold."""
    borne_out: Pose
    """The last pose that the edges had a part in."""
    edges_looseness: float
    """Of their own fit to the last frame."""
    proven_views: float
    """For how long the edges have agreed with them."""
    idle_views: float
    """Since the edges last left any doubt."""


class Track(NamedTuple):
    pose: Pose
    """`camera_from_body`."""
    time_s: float
    attitude: Array | None
    covariance: Array | None = None
    drawing: Drawing | None = None
    integrity: Integrity | None = None
    """None until a frame has been valid on it."""
    innovation: float = math.inf
    """Recent departures from the prediction, squared, in units of the fit's covariance."""
    angle_variances: tuple[float, ...] = ()
    """Infinite for a hinge that the frame did not show."""
    unswept_views: tuple[float, ...] = ()
    """Since each hinge was last tried at its other angles."""
    before: "Track | None" = None
    """Only the pose, time and attitude of the frame before."""
    lags: bool = False
    """Whether the filter failed to foresee this pose."""
    least_firmness: float = FIRM
    """Of the bus, below which it is tried at other turns."""
    anchors: Anchors | None = None
    seeming_m: float = 0.0
    """The mesh's tolerance as the fits have it, if none is stated."""
    lead: float = 0.0
    """Among rivals, the weighted mean over the frames so far of its log-odds against the leader."""
    handicap: float = 0.0
    """Log-odds against it from a prior."""


def expected_poses(model: TargetModel, track: Track, now: Moment) -> list[Pose]:
    """One or two, the likelier first. Only a filter that knows the chaser's motion is believed while it lags."""
    forecast, span_s = now.forecast, now.time_s - track.time_s
    poses = [forecast.pose] if forecast and not forecast.disputed else []
    if (track.lags or not poses) and (stepped := stepped_on(model, track, now.time_s, now.attitude)):
        poses.insert(bool(forecast and forecast.aided), stepped)
    poses = poses or [carried(model, track.pose, forecast, span_s, turn_since(track, now))]
    if not (forecast and isinstance(track.pose, HingedPose)):
        return [with_angles_of(track.pose, pose) for pose in poses]
    own = track.pose.angles_rad
    gaps = (forecast.hinge_angles_rad - own + math.pi) % math.tau - math.pi
    # The filter has no angle for a hinge that has never shown, and a stale one for a hinge that has just been swept.
    followed = abs(gaps - forecast.hinge_rates_rad_s * span_s) < SAME_ANGLE_RAD
    return [model.linkage.posed(pose, np.where(followed, own + gaps, own)) for pose in poses]


def expected_pose(model: TargetModel, track: Track, now: Moment) -> Pose:
    return expected_poses(model, track, now)[0]


def stepped_on(model: TargetModel, track: Track, time_s: float, attitude: Array | None) -> Pose | None:
    """Where a repeat of its last step would take it. That serves for a motion that no free body has, as in a hand."""
    before, span_s = track.before, time_s - track.time_s
    if before is None or span_s > _MOST_STEPS * (step_s := track.time_s - before.time_s):
        return None
    first, last = (
        carried(model, each.pose, None, 0.0, turn_between(each.attitude, attitude)) for each in (before, track)
    )
    spin = log_rotation(last.rotation @ first.rotation.T) / step_s
    velocity = (last.apply(model.mesh.centre) - first.apply(model.mesh.centre)) / step_s
    moved = _carry(last.rotation, last.translation, model.mesh.centre, _SAME_AXES, spin, velocity, span_s)
    return Pose(*moved)


def turn_since(track: Track, now: Moment) -> Array:
    """(3, 3) the camera's axes now from its axes then."""
    return turn_between(track.attitude, now.attitude)


def turn_between(earlier: Array | None, later: Array | None) -> Array:
    return _SAME_AXES if earlier is None or later is None else later.T @ earlier


def carried(model: TargetModel, pose: Pose, rates: Forecast | None, span_s: float, turn: Array = _SAME_AXES) -> Pose:
    spin, velocity = (rates.spin_camera_rad_s, rates.velocity_camera_m_s) if rates else (_AT_REST, _AT_REST)
    moved = _carry(pose.rotation, pose.translation, model.mesh.centre, turn, spin, velocity, span_s)
    return with_angles_of(pose, Pose(*moved))


def turning_rad_s(forecast: Forecast | None) -> float:
    """How fast the view changes."""
    if forecast is None:
        return 0.0
    spin, velocity = forecast.spin_camera_rad_s.tolist(), forecast.velocity_camera_m_s.tolist()
    return math.hypot(*spin) + math.hypot(*velocity) / max(forecast.pose.range_m, 1e-9)


def new_views(track: Track, now: Moment) -> float:
    """It is taken from the rates, since the fits' own noise would add up faster at a higher frame rate."""
    span_s = now.time_s - track.time_s
    return views_in(span_s, span_s * turning_rad_s(now.forecast))


@brief
def _carry(
    rotation: Array, translation: Array, centre: Array, turn: Array, spin: Array, velocity: Array, span: float
) -> tuple[Array, Array]:
    middle, step = rotate(turn, transform(rotation, translation, take(centre))), np.empty(3)
    put(step, 0, scaled(take(spin), span))
    # Each pose is made from the last, so its rounding would last. A quaternion makes it a rotation again.
    turned = matrix_from_quaternion(quaternion_from_matrix(multiply(exp_rotation(step), multiply(turn, rotation))))
    put(step, 0, minus(plus(middle, take(velocity), span), rotate(turned, take(centre))))
    return turned, step
