"""The one pose that fits the readings of an instant, once what is known of each sensor's errors is taken out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from berthsight.fitting.fitted_pose import FittedPose
from berthsight.fitting.solver import solve
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.tracking.rig.calibration import Calibration, freedoms_to_spare
from berthsight.tracking.rig.testimony import Testimony
from berthsight.vision.points.estimator import unheld_information

# Chi-squared for each spare freedom past which the covariance is widened to match, as by a Birge ratio.
_USUAL_MISFIT = 2.0


class Fused(NamedTuple):
    pose: Pose
    covariance: Array
    """(6, 6) if the biases are as estimated."""
    effects: Array
    """(6, biases) the error that each of them makes."""


def fused(testimonies: Sequence[Testimony], calibration: Calibration, radius_m: float) -> Fused:
    first = Pose(testimonies[0].pose.rotation, testimonies[0].pose.translation)
    fits = [
        FittedPose(each.pose.perturbed(-each.effects @ calibration.biases), each.information) for each in testimonies
    ]
    solution = solve([*fits, FittedPose(first, unheld_information(radius_m))], first, np.zeros(3), 1)
    gaps = [solution.pose.error_to(each.pose) for each in fits]
    misfit = sum(float(gap @ each.information @ gap) for gap, each in zip(gaps, fits, strict=True))
    effects = solution.covariance @ sum(each.information @ each.effects for each in testimonies)
    widening = max(misfit / (_USUAL_MISFIT * freedoms_to_spare(testimonies)), 1.0)
    return Fused(solution.pose, widening * solution.covariance, effects)
