"""Which sensors agree, and what is wrong with one that does not."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from berthsight.fitting.information import consensus, loosened, swerves
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.sensors.sensor import SensorFault
from berthsight.tracking.rig.calibration import freedoms_to_spare
from berthsight.tracking.rig.testimony import Testimony

# A sensor is given the benefit of the doubt: this many times its own variance, and these further deviations of bearing,
# of tilt, and of range as a share. So it takes about a degree of bearing, two of tilt or 3% of range to make a dispute.
_VARIANCES, _BEARING_RAD, _TILT_RAD, _RANGE_SHARE = 4.0, math.radians(0.15), math.radians(0.35), 0.004
# Chi-squared past which sensors disagree: this much, and so much for each freedom that they have to spare.
_GATE, _GATE_A_FREEDOM = 14.0, 2.0
# A fault is named for what it looks like if that leaves less than this share of the disagreement.
_EXPLAINED = 0.2
_ZERO = np.zeros(3)


class Vote(NamedTuple):
    """A testimony, loosened by all that the stated errors and the mesh's could explain."""

    testimony: Testimony
    gap: Array
    """(6,) from a reference pose to its own."""
    weight: Array
    """(6, 6)."""


def vote_of(testimony: Testimony, reference: Pose, misfit_m: float, misfit_rad: float) -> Vote:
    """It takes no account of what has been learnt of the biases, so no lie can be learnt a little at a time."""
    pivot, origin = testimony.pivot, testimony.pose.translation
    bearing = swerves(origin, _ZERO, _BEARING_RAD, 0.0)
    bearing[3:, 3] = _RANGE_SHARE * pivot
    slack = np.hstack((testimony.effects, bearing, swerves(origin, pivot, math.hypot(_TILT_RAD, misfit_rad), misfit_m)))
    return Vote(testimony, reference.error_to(testimony.pose), loosened(testimony.information / _VARIANCES, slack))


def discord(votes: Sequence[Vote]) -> float:
    """How much they differ; past 1 they disagree."""
    if len(votes) < 2:
        return 0.0
    gate = _GATE + _GATE_A_FREEDOM * freedoms_to_spare([each.testimony for each in votes])
    return _consensus(votes)[1] / gate


def largest_parties(votes: Sequence[Vote]) -> list[tuple[Vote, ...]]:
    """Every largest set of them that agrees."""
    for size in range(len(votes), 0, -1):
        if parties := [party for party in combinations(votes, size) if discord(party) < 1]:
            return parties
    return []


def fault_of(loser: Vote, winners: Sequence[Vote], place: Array, rates: Array) -> SensorFault:
    """`place` is the sensor's own, and `rates` are those of the pose."""
    gap = loser.gap - _consensus(winners)[0]
    turning = swerves(loser.testimony.pose.translation, place, 1.0, 0.0)[:, :3]
    left = {SensorFault.DISAGREES: _EXPLAINED * float(gap @ loser.weight @ gap)}
    for fault, columns in ((SensorFault.LATE, -rates[:, None]), (SensorFault.MISALIGNED, turning)):
        sizes = np.linalg.lstsq(columns.T @ loser.weight @ columns, columns.T @ loser.weight @ gap, rcond=None)[0]
        if fault is SensorFault.MISALIGNED or sizes[0] > 0:
            left[fault] = float((gap - columns @ sizes) @ loser.weight @ (gap - columns @ sizes))
    return min(left, key=left.__getitem__)


def _consensus(votes: Sequence[Vote]) -> tuple[Array, float]:
    return consensus(np.array([each.weight for each in votes]), np.array([each.gap for each in votes]))
