"""The one pose that fits the readings of an instant, once what is known of each sensor's errors is taken out.

Each sensor's own fit has left its normal equations. Their poses are near enough for one step on the sum of those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from berthsight.fitting.information import consensus
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.tracking.rig.calibration import Calibration, freedoms_to_spare
from berthsight.tracking.rig.testimony import Testimony
from berthsight.vision.points.estimator import unheld_information

# Chi-squared for each spare freedom past which the covariance is widened to match, as by a Birge ratio.
_USUAL_MISFIT = 2.0
_NO_STEP = np.zeros(6)


class Fused(NamedTuple):
    pose: Pose
    covariance: Array
    """(6, 6) if the biases are as estimated."""
    effects: Array
    """(6, biases) the error that each of them makes."""


def fused(testimonies: Sequence[Testimony], calibration: Calibration, radius_m: float) -> Fused:
    first = Pose(testimonies[0].pose.rotation, testimonies[0].pose.translation)
    informations = np.array([*(each.information for each in testimonies), unheld_information(radius_m)])
    steps = [first.error_to(each.pose) - each.effects @ calibration.biases for each in testimonies]
    step, misfit = consensus(informations, np.array([*steps, _NO_STEP]))
    covariance = np.linalg.inv(informations.sum(axis=0))
    effects = covariance @ sum(each.information @ each.effects for each in testimonies)
    widening = max(misfit / (_USUAL_MISFIT * freedoms_to_spare(testimonies)), 1.0)
    return Fused(first.perturbed(step), widening * (covariance + covariance.T) / 2, effects)
