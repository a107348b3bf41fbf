"""Hinges' measured angles as an observation. They share no error with the pose, and so can never dispute it."""

import math

import numpy as np

from berthsight.geometry.hinges import Hinge
from berthsight.navigation.blocks import SIZE
from berthsight.navigation.kalman import Belief, Observation, update
from berthsight.navigation.motion import UNKNOWN_HINGE_RATE
from berthsight.vision.measurement import Measurement

# An angle this many deviations from its prediction is another answer, and that hinge starts again from it.
_GATE = 5.0
# A rate is believed for about this long, in seconds, after its angle was last seen.
_RATE_MEMORY_S = 10.0


def with_hinges(belief: Belief, hinges: tuple[Hinge, ...], taken: Measurement | None, elapsed_s: float) -> Belief:
    """After a frame, whose measurement is given if the filter took its pose."""
    state, covariance, shown = belief[1].copy(), belief[2].copy(), []
    for at, hinge in zip(range(SIZE, len(state), 2), hinges, strict=True):
        angle = taken.hinge_angles_rad.get(hinge.name) if taken else None
        deviation = taken.hinge_deviations_rad.get(hinge.name) if taken else None
        if angle is None or deviation is None:
            state[at + 1] *= math.exp(-elapsed_s / _RATE_MEMORY_S)
            continue
        miss, both = math.remainder(angle - state[at], math.tau), slice(at, at + 2)
        if miss**2 < _GATE**2 * (covariance[at, at] + deviation**2):
            shown.append((at, miss, deviation**2))
        else:
            state[both], covariance[both, both] = (angle, 0.0), np.diag((deviation**2, UNKNOWN_HINGE_RATE**2))
    if not shown:
        return belief[0], state, covariance
    entries, misses, variances = zip(*shown, strict=True)
    seen = Observation(np.eye(len(state)).take(entries, axis=0), np.array(misses), np.diag(variances))
    return update((belief[0], state, covariance), seen)[0]
