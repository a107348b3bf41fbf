"""The network's belief as a second measurement of a pose that the edges leave loose."""

from dataclasses import replace

import numpy as np

from berthsight.models.model import TargetModel
from berthsight.vision.measurement import Measurement
from berthsight.vision.network.belief_fit import fit_belief
from berthsight.vision.network.looks import Looks

# Degrees of freedom of the Student's t that the belief's error is taken to follow. It is sometimes far out.
_TAIL = 6


def fused(model: TargetModel, looks: Looks, found: Measurement) -> Measurement:
    """A Kalman update of the edges' pose and covariance. The more the two disagree, the less the belief counts."""
    assert model.network is not None and found.pose is not None and found.covariance is not None
    believed = fit_belief(model.network.region_centres_m, looks.at(found.pose).belief, found.pose)
    edges = found.covariance
    gap, belief = found.pose.error_to(believed.pose), believed.covariance * model.calibration.belief_scale
    innovation = gap @ np.linalg.solve(edges + belief, gap)
    gain = np.linalg.solve(edges + belief * max((_TAIL + innovation) / (_TAIL + len(gap)), 1.0), edges).T
    covariance = edges - gain @ edges
    return replace(found, pose=found.pose.perturbed(gain @ gap), covariance=(covariance + covariance.T) / 2)
