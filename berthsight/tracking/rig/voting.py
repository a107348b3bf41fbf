"""Which sensors agree, and what is wrong with one that does not."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from berthsight.fitting.solver import adjoint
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
_AXES, _EYE = np.eye(3), np.eye(6)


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
    turning, about_pivot = adjoint(_AXES, origin, 6)[:, :3], adjoint(_AXES, origin - pivot, 6)
    slack = np.hstack((
        testimony.effects,
        _BEARING_RAD * turning,
        about_pivot * np.repeat((math.hypot(_TILT_RAD, misfit_rad), misfit_m), 3),
        _RANGE_SHARE * about_pivot[:, 3:] @ pivot[:, None],
    ))  # fmt: skip
    weight = np.linalg.solve(_VARIANCES * _EYE + testimony.information @ slack @ slack.T, testimony.information)
    return Vote(testimony, reference.error_to(testimony.pose), weight)


def discord(votes: Sequence[Vote]) -> float:
    """How much they differ; past 1 they disagree."""
    if len(votes) < 2:
        return 0.0
    gate = _GATE + _GATE_A_FREEDOM * freedoms_to_spare([each.testimony for each in votes])
    middle = _middle(votes)
    return sum(float((each.gap - middle) @ each.weight @ (each.gap - middle)) for each in votes) / gate


def largest_parties(votes: Sequence[Vote]) -> list[tuple[Vote, ...]]:
    """Every largest set of them that agrees."""
    for size in range(len(votes), 0, -1):
        if parties := [party for party in combinations(votes, size) if discord(party) < 1]:
            return parties
    return []


def fault_of(loser: Vote, winners: Sequence[Vote], place: Array, rates: Array) -> SensorFault:
    """`place` is the sensor's own, and `rates` are those of the pose."""
    gap = loser.gap - _middle(winners)
    turning = adjoint(_AXES, loser.testimony.pose.translation - place, 6)[:, :3]
    left = {SensorFault.DISAGREES: _EXPLAINED * float(gap @ loser.weight @ gap)}
    for fault, columns in ((SensorFault.LATE, -rates[:, None]), (SensorFault.MISALIGNED, turning)):
        sizes = np.linalg.lstsq(columns.T @ loser.weight @ columns, columns.T @ loser.weight @ gap, rcond=None)[0]
        if fault is SensorFault.MISALIGNED or sizes[0] > 0:
            left[fault] = float((gap - columns @ sizes) @ loser.weight @ (gap - columns @ sizes))
    return min(left, key=left.__getitem__)


def _middle(votes: Sequence[Vote]) -> Array:
    total = sum((each.weight for each in votes), 0 * _EYE)
    return np.linalg.solve(
        total + np.diag(1e-12 * total.diagonal() + 1e-12), sum(each.weight @ each.gap for each in votes)
    )
