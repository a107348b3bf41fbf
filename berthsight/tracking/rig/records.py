"""A sensor's last poses, carried on to the time of another's reading without the filter, which a lie misleads."""

import math
from typing import NamedTuple

from berthsight.fitting.information import loosened, swerves
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.tracking.reach import AGILITY, UNAIDED_AGILITY, UNKNOWN_SPEED, UNKNOWN_SPIN
from berthsight.tracking.rig.testimony import Report, Testimony
from berthsight.tracking.track import Track, carried, stepped_on, turn_between

STANDS_S = 2.5
"""No reading speaks for its sensor for longer than this."""
# A slow sensor has been silent if a reading comes this many of its steps after the last.
_MISSED_STEPS = 2.5
# With the chaser's turns reported, the line of sight swerves this share as fast as the target can turn.
_AIDED_SWERVE = 0.1
# A line of sight that may have swerved by more than this could not show a lie of three degrees.
_VAGUE_RAD = math.radians(0.35)
# Nor could an attitude that may have turned by this much show a late sensor.
_VAGUE_TURN_RAD = math.radians(0.8)


def continued(last: Track | None, track: Track) -> Track:
    """With the last pose as the one before, unless the sensor has since been silent for longer than is its habit."""
    if last is None or (last.before and track.time_s - last.time_s > max(STANDS_S, _MISSED_STEPS * _step_s(last))):
        return track
    return track._replace(before=Track(*last[:3]))


def _step_s(track: Track) -> float:
    assert track.before is not None
    return track.time_s - track.before.time_s


class Record(NamedTuple):
    testimony: Testimony
    report: Report
    track: Track
    """The testimony's pose and time, with those before."""

    def testimony_at(self, model: TargetModel, time_s: float, attitude: Array | None) -> Testimony | None:
        """None if it has grown too vague to show up a small lie."""
        testimony, aside_rad = self.carried_to(model, time_s, attitude)
        return None if aside_rad > _VAGUE_RAD else testimony

    def carried_to(self, model: TargetModel, time_s: float, attitude: Array | None) -> tuple[Testimony, float]:
        """However vague that leaves it, and the radians by which its line of sight may have swerved."""
        then, track, span_s = self.testimony, self.track, time_s - self.track.time_s
        if not span_s:
            return then, 0.0
        if pose := stepped_on(model, track, time_s, attitude):
            steps = span_s / (step_s := _step_s(track))
            turn_rad = (UNAIDED_AGILITY if attitude is None else AGILITY) * span_s * (span_s + step_s) / 2
            aside_rad, variances = turn_rad * (1 if attitude is None else _AIDED_SWERVE), 1 + 2 * steps * (1 + steps)
        # A long step may say less of the rates than is known of any target's.
        if pose is None or (
            step_s > STANDS_S and (aside_rad > UNKNOWN_SPEED * span_s or turn_rad > UNKNOWN_SPIN * span_s)
        ):
            pose = carried(model, track.pose, None, 0.0, turn_between(track.attitude, attitude))
            turn_rad, aside_rad, variances = UNKNOWN_SPIN * span_s, UNKNOWN_SPEED * span_s, 1.0
        pivot = pose.apply(then.pose.inverse().apply(then.pivot))
        errors = swerves(pose.translation, pivot, turn_rad, aside_rad * math.hypot(*pivot))
        information = loosened(then.information / variances, errors)
        vague = turn_rad > _VAGUE_TURN_RAD
        return then._replace(pose=pose, information=information, pivot=pivot, vague=vague), aside_rad
