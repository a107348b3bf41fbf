"""Where the target could have got to since it was last measured. A pose elsewhere is a slip or another object."""

import math
from typing import NamedTuple

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import angle_between, skew
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.tracking.track import Moment, Track, expected_pose, turning_rad_s
from berthsight.vision.joint_fit import looseness
from berthsight.vision.measurement import PRIOR_RAD, FailedTest, Forecast
from berthsight.vision.verification.symmetry import SAME_RAD, SAME_SHARE, nearest_equivalent, same_answer

# A pose this near to the prediction, and as many percent of the range, is always within reach.
_NEAR_RAD = math.radians(4)
# How fast a target's rates may change, in rad/s²; and with the camera's unreported turns and burns counted in.
AGILITY, UNAIDED_AGILITY = math.radians(2), math.radians(10)
# A covered target stays within this angle, and four deviations, of the line of sight that was foreseen.
_SIDEWAYS_RAD = math.radians(0.4)
# A step this small may be the fits' own noise.
_JITTER_RAD = math.radians(1)
# The deviations of the rates of a target that has been seen only once: rad/s, and ranges a second.
UNKNOWN_SPIN, UNKNOWN_SPEED = 0.2, 0.05
# A pose out of reach is believed after the first time, in seconds, if it stays in the target's own place, which no
# other object could. Elsewhere it takes the second. Neither is more than so many times as long as the track has
# lasted, past its youth.
_SLIP_PATIENCE_S, _OTHER_PATIENCE_S, _AGES, _YOUNG_S = 1.5, 20.0, 4.0, 0.5
# The target's own place is within the first radii of the line of sight to it, and does not move by the second.
_OWN_PLACE_RADII, _STAYS_RADII = 0.5, 0.25


class Challenge(NamedTuple):
    """Something that fits the target's model, where the target cannot be."""

    pose: Pose
    since_s: float
    seen_s: float
    first_aside: Array
    """(3,) radii from the line of sight to the target, when it was first seen."""
    elsewhere: bool
    """Whether it has ever been out of the target's place."""

    def has_outlasted(self, track_age_s: float) -> bool:
        patience_s = _OTHER_PATIENCE_S if self.elsewhere else _SLIP_PATIENCE_S
        return self.seen_s - self.since_s > min(patience_s, _AGES * (track_age_s - _YOUNG_S))


def expected_covariance(model: TargetModel, track: Track, now: Moment) -> Array:
    assert track.covariance is not None
    if now.forecast:
        return now.forecast.covariance + track.covariance
    span_s, centre = now.time_s - track.time_s, track.pose.apply(model.mesh.centre)
    root = span_s * np.diag([UNKNOWN_SPIN] * 3 + [UNKNOWN_SPEED * math.hypot(*centre)] * 3)
    root[3:, :3] = span_s * UNKNOWN_SPIN * skew(centre - track.pose.translation)
    return root @ root.T + track.covariance


def beyond_reach(
    model: TargetModel, track: Track, now: Moment, pose: Pose, may_have_swerved: bool, other: Challenge | None
) -> FailedTest | None:
    """The reach is four deviations of the prediction; and what a craft could have done unseen, if it may have."""
    expected, span_s = expected_pose(model, track, now), now.time_s - track.time_s
    if other and _apart(model, pose, other.pose) < _apart(model, pose, expected):
        return FailedTest("challenger")
    if _is_handed_over(model, track, now, pose):
        return FailedTest("handed_over")
    reach_rad = _NEAR_RAD + 4 * looseness(model, expected, expected_covariance(model, track, now))
    if now.forecast is None:
        reach_rad += PRIOR_RAD
    elif may_have_swerved and other is None:
        agility = AGILITY if now.forecast.aided else UNAIDED_AGILITY
        reach_rad += span_s * (max(turning_rad_s(now.forecast), _last_rate(model, track)) + agility * span_s / 2)
    if same_answer(model, pose, expected, reach_rad / SAME_RAD):
        return None
    return FailedTest("reach_rad", _apart(model, pose, expected, SAME_RAD / SAME_SHARE), reach_rad)


def _is_handed_over(model: TargetModel, track: Track, now: Moment, pose: Pose) -> bool:
    """Whether a covered target seems to start sideways. That is the motion of whatever covers it."""
    if not (track.integrity and track.integrity.covered and (forecast := now.forecast)):
        return False
    here, there = pose.apply(model.mesh.centre), forecast.pose.apply(model.mesh.centre)
    aside = skew(there / (there @ there))
    by_pose = aside @ np.hstack((skew(forecast.pose.translation - there), np.eye(3)))
    return math.hypot(*aside @ here) > _SIDEWAYS_RAD + 4 * math.sqrt(
        (by_pose @ forecast.covariance @ by_pose.T).trace()
    )


def _last_rate(model: TargetModel, track: Track) -> float:
    """Of a track that the filter could not keep up with, as one in a hand. It is in rad/s, as `_apart` counts them."""
    if not (track.lags and (before := track.before)):
        return 0.0
    return max(_apart(model, track.pose, before.pose) - _JITTER_RAD, 0.0) / (track.time_s - before.time_s)


def _apart(model: TargetModel, one: Pose, other: Pose, weight: float = 1.0) -> float:
    """The angle between two poses, and `weight` times the distance between them over the range."""
    one = nearest_equivalent(model.ignored_symmetries, one, other)
    shift = math.dist(one.apply(model.mesh.centre), other.apply(model.mesh.centre))
    return angle_between(one.rotation, other.rotation) + weight * shift / math.hypot(*other.apply(model.mesh.centre))


def challenged(model: TargetModel, track: Track, now: Moment, pose: Pose, before: Challenge | None) -> Challenge:
    expected = expected_pose(model, track, now)
    pose = nearest_equivalent(model.ignored_symmetries, pose, expected)
    here, there = pose.apply(model.mesh.centre), expected.apply(model.mesh.centre)
    aside = np.cross(here, there) / (math.hypot(*here) * model.mesh.radius)
    first = before or Challenge(pose, now.time_s, now.time_s, aside, False)
    # A camera that swings unreported moves the target in the frame, but does not itself move round the target.
    swung = math.dist(pose.inverse().translation, expected.inverse().translation) < SAME_RAD * math.hypot(*there)
    stays = math.hypot(*aside) < _OWN_PLACE_RADII and math.dist(aside, first.first_aside) < _STAYS_RADII
    elsewhere = first.elsewhere or not (stays or swung) or _is_handed_over(model, track, now, pose)
    return first._replace(pose=pose, seen_s=now.time_s, elsewhere=elsewhere)


def says_where_to_look(model: TargetModel, forecast: Forecast | None) -> bool:
    """Whether two deviations of it are within a prior's reach."""
    if forecast is None or forecast.disputed:
        return False
    pose, covariance = forecast.pose, forecast.covariance
    # What is in view moves by the camera's own shift, δt + t x δθ, over its distance from the hull.
    shift = np.hstack((skew(pose.translation), np.eye(3)))
    hull_m = model.distance_field.nearest(*pose.inverse().translation)[0]
    worst = max(covariance[:3, :3].trace(), (shift @ covariance @ shift.T).trace() / max(hull_m, 1e-9) ** 2)
    return bool(worst < (PRIOR_RAD / 2) ** 2)
