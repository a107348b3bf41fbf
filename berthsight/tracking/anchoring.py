"""A track's landmarks: when it keeps any, and the pose that they and the edges give together."""

import math
from typing import NamedTuple

import numpy as np

from berthsight.fitting.edges.refinement import seems_exact
from berthsight.fitting.landmarks.sighting import Sighting, Turn, sighted
from berthsight.fitting.landmarks.upkeep import apart_from_attitude, refined, shifted, tended
from berthsight.fitting.solver import Solution, adjoint
from berthsight.geometry.hinges import with_angles_of
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.tracking.following import Fitted, fitted_from
from berthsight.tracking.monitor import Integrity, log_ratio_of
from berthsight.tracking.track import Anchors, Moment, Track, carried, expected_pose, new_views, turn_since

# Edges leave a doubt if the monitor gives them this log-likelihood ratio; or if, close by, the mesh errs by this many
# pixels or some motion has less than this share of their support.
_DOUBTFUL_LOG_RATIO, _ROUGH_PX, _EVEN_SHARE = -2.0, 0.7, 0.45
# Landmarks are kept for so many views after the last doubt. A target shorter than the pixels has too little texture.
_LINGERING_VIEWS, _SMALLEST_PX = 3.0, 110
# Squared distance, in deviations over six freedoms, past which the edges and the landmarks disagree.
GATE = 30.0
# The share of a Kalman gain by which the edges draw the landmarks in a view, and the drift that a view adds to them.
_PULL_A_VIEW, _DRIFT_RAD = 0.7, math.radians(0.15)
# They may miss this share of how far the view has turned since the edges last bore them out.
_SWING_MISSED = 0.25
# They lead while the view turns no faster than this, give or take a fit's own jitter.
_STEADY_RAD_S, _JITTER_RAD = math.radians(1.5), math.radians(0.3)
# The filter's spin says how the target has turned once it rests on so many poses. Its error is taken to last for the
# seconds, and to be no less than the rate.
_MATURE, _LASTING_S, _LEAST_SPIN = 20, 4.0, math.radians(0.005)
# Edges with a deviation below this hold the tilt.
_FIRM_RAD = math.radians(1.5)
# Edges overrule landmarks only if they fit as an exact mesh's do, with this much support for every motion.
_FIRM_SUPPORT = 0.15


class Held(NamedTuple):
    """A pose that landmarks hold."""

    pose: Pose
    covariance: Array
    sighting: Sighting
    alone: Solution
    """The landmarks' own fit."""
    shared: Array
    """(6, 6) what they cannot know of the pose, being anchored on poses that erred."""
    own: Fitted | None = None
    """The edges' fit, if it bears them out."""


def landmarks_lead(track: Track) -> bool:
    """Whether the edges are fitted from the landmarks' pose. Otherwise landmarks serve only where the edges fail.

    Shading and glints stay put while a round hull turns under them, so landmarks lead only in a view that hardly turns.
    """
    if track.drawing and not track.drawing.close:
        return False
    before = track.before
    return (
        before is None
        or _swing_rad(before.pose, track.pose) < _STEADY_RAD_S * (track.time_s - before.time_s) + _JITTER_RAD
    )


def held_by(anchors: Anchors, model: TargetModel, track: Track, now: Moment) -> Held | None:
    """By the landmarks alone. None if too few are found."""
    expected = expected_pose(model, track, now)
    try:
        if (seen := sighted(anchors.landmarks, now.pyramid, expected, _turn(model, track, anchors, now))) is None:
            return None
    except np.linalg.LinAlgError:
        # Landmarks that all lie on one line hold no pose.
        return None
    sighting, alone = seen
    pose = with_angles_of(expected, alone.pose)
    # Their drift is a turn about their middle.
    turning = adjoint(pose.rotation, -pose.rotation @ sighting.pivot_body, 6)[:, :3]
    to_camera, drift = adjoint(pose.rotation, np.zeros(3), 6), turning @ turning.T
    shared = to_camera @ anchors.shared @ to_camera.T + new_views(track, now) * _DRIFT_RAD**2 * drift
    swing_rad = max(_swing_rad(anchors.borne_out, each) for each in (pose, expected))
    return Held(pose, alone.covariance + shared + (_SWING_MISSED * swing_rad) ** 2 * drift, sighting, alone, shared)


def with_edges(model: TargetModel, track: Track, now: Moment, held: Held) -> Held | None:
    """Landmarks, with the edges if those bear them out. None if the edges plainly say otherwise."""
    if (own := fitted_from(model, track, now, held.pose, steadied=True)) is None:
        return held
    if _agrees(held, own):
        gain, covariance = gain_towards(held.covariance, own.covariance, new_views(track, now))
        pose = with_angles_of(own.pose, held.pose.perturbed(gain @ held.pose.error_to(own.pose)))
        return _drawn_to(held, own, pose, covariance)
    exact = seems_exact(model, own.fit, own.drawing.close)
    return None if exact and not len(own.drawing.edges.offsets) and own.evidence.weakest > _FIRM_SUPPORT else held


def _agrees(held: Held, own: Fitted) -> bool:
    gap = held.pose.error_to(own.pose)
    return bool(gap @ np.linalg.solve(held.covariance + own.covariance, gap) < GATE)


def _drawn_to(held: Held, own: Fitted, pose: Pose, covariance: Array) -> Held:
    return Held(pose, covariance, held.sighting, held.alone, held.covariance - held.alone.covariance, own)


def _swing_rad(one: Pose, other: Pose) -> float:
    """How far the camera's axis has turned in the body frame."""
    return math.dist(one.rotation[2].tolist(), other.rotation[2].tolist())


def gain_towards(landmarks: Array, edges: Array, views: float) -> tuple[Array, Array]:
    """The gain towards the edges' pose, and the covariance after it, from the covariances of the two.

    The landmarks were anchored by those same edges and share their error, so information does not add. Along each
    motion the result is as sure as the surer of the two, and each view gives the edges a share of a Kalman gain.
    """
    root = np.linalg.cholesky(landmarks)
    whiten = np.linalg.inv(root)
    ratios, axes = np.linalg.eigh(whiten @ edges @ whiten.T)
    gains, motions = np.maximum(1 - ratios, min(_PULL_A_VIEW * views, 1.0) / (1 + ratios)), root @ axes
    return motions * gains @ axes.T @ whiten, motions * np.minimum(ratios, 1.0) @ motions.T


def _turn(model: TargetModel, track: Track, anchors: Anchors, now: Moment) -> Turn | None:
    forecast, span_s = now.forecast, now.time_s - track.time_s
    if forecast is None or not forecast.aided or forecast.disputed or anchors.time_s != track.time_s:
        return None
    # While the edges hold the tilt they are left to, since the filter must learn the spin from more than itself.
    if forecast.measured < _MATURE or anchors.edges_looseness < _FIRM_RAD:
        return None
    after = carried(model, track.pose, forecast, span_s, turn_since(track, now))
    variance = 2 * forecast.pointing_variance + _LASTING_S * span_s * (forecast.spin_variance + _LEAST_SPIN**2)
    return Turn(track.pose.rotation, after.rotation, variance)


def leaves_doubt(model: TargetModel, own: Fitted | None, usual: Integrity) -> bool:
    if own is None or (own.evidence.close and own.drawing.edges.tolerance_px > _ROUGH_PX):
        return True
    if not seems_exact(model, own.fit, own.drawing.close):
        return True
    lopsided = own.evidence.close and own.evidence.weakest < _EVEN_SHARE * own.evidence.support
    return lopsided or log_ratio_of(model, own.evidence, usual) > _DOUBTFUL_LOG_RATIO


def anchored(
    model: TargetModel, track: Track, before: Track, now: Moment, held: Held | None, own: Fitted | None
) -> Track:
    """The track with its landmarks tended after a valid frame. `own` is the edges' fit, if they held the pose.

    A frame that has failed its review anchors nothing.
    """
    if before.integrity is None or (held is None and track.integrity and track.integrity.owed is not None):
        return track
    edges, views = track.drawing.edges if track.drawing else None, new_views(before, now)
    needed = leaves_doubt(model, own, before.integrity)
    idle_views = 0.0 if needed else track.anchors.idle_views + views if track.anchors else math.inf
    if idle_views > _LINGERING_VIEWS or (edges and edges.size_px < _SMALLEST_PX) or track.integrity is None:
        return track._replace(anchors=None) if track.anchors else track
    try:
        return track._replace(anchors=_anchors(model, track, before, now, held, own, idle_views))
    except np.linalg.LinAlgError:
        return track._replace(anchors=None)


def _anchors(
    model: TargetModel,
    track: Track,
    before: Track,
    now: Moment,
    held: Held | None,
    own: Fitted | None,
    idle_views: float,
) -> Anchors | None:
    assert track.covariance is not None and track.integrity is not None
    views = new_views(before, now)
    pose, landmarks, shared, old, proven_views = track.pose, None, None, track.anchors, 0.0
    if old and own and not held and (seen := held_by(old, model, before, now)) and _agrees(seen, own):
        held = _drawn_to(seen, own, pose, track.covariance)
    if old and held:
        landmarks = refined(held.sighting, now.pyramid, held.alone.pose, held.alone.covariance, views)
        shared, proven_views = held.shared, old.proven_views + views * bool(held.own)
        if held.own:
            step = held.alone.pose.error_to(pose)
            landmarks, shared = shifted(landmarks, held.alone.pose, shared, step, held.covariance), None
    if (landmarks := tended(model, now.pyramid, landmarks, pose, track.covariance, track.seeming_m)) is None:
        return None
    borne_out, health = (
        (pose, track.integrity)
        if shared is None or old is None
        else (old.borne_out, track.integrity._replace(owed=None))
    )
    if shared is None:
        landmarks, shared = apart_from_attitude(landmarks)
    loose = own.evidence.looseness if own else math.inf
    to_body = adjoint(pose.rotation.T.copy(), np.zeros(3), 6)
    return Anchors(
        landmarks, to_body @ shared @ to_body.T, track.time_s, health, borne_out, loose, proven_views, idle_views
    )
