"""From a belief to poses: P3P on sampled pairs of cell and region, then a fit of the best to the whole belief."""

import math

import cv2
import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation
from berthsight.models.model import TargetModel
from berthsight.models.network import GRID, REGIONS
from berthsight.numerics.arrays import Array
from berthsight.vision.network.belief import Belief, agreement
from berthsight.vision.search.hypotheses import Hypotheses

# So many samples of three are drawn, from this many of the likeliest pairs.
_SAMPLES, _PAIRS = 60, 600
# A belief that puts fewer cells than this on the target shows none.
_LEAST_CELLS = 3.0
# So many solutions are fitted, and so many kept. Those nearer than the angle are one.
_FITTED, _KEPT, _APART_RAD = 6, 4, math.radians(20)


def best_poses(model: TargetModel, belief: Belief) -> Hypotheses:
    """The few different poses that a belief allows, best first. A score is the first part of `agreement`."""
    regions = belief.modality(model)
    rough = _scored(model, belief, _sampled_poses(regions.centres_m, belief)).best(model, _FITTED, _APART_RAD)
    fitted = _scored(model, belief, [regions.fit(pose).pose for pose in rough.poses()])
    return fitted[fitted.scores > 0].best(model, _KEPT, _APART_RAD / 2)


def _sampled_poses(centres_m: Array, belief: Belief) -> list[Pose]:
    weights = (belief.cells.probabilities[..., 1:] * belief.cells.seen[..., None]).ravel()
    if not weights.sum() > _LEAST_CELLS:
        return []
    likeliest = np.sort(np.argpartition(weights, -_PAIRS)[-_PAIRS:])
    chances = weights[likeliest].astype(np.float64) ** 2
    drawn = np.random.default_rng(0).choice(likeliest, (_SAMPLES, 3), p=chances / chances.sum())
    cells, regions = np.divmod(drawn, REGIONS)
    slopes = (np.stack(np.divmod(cells, GRID)[::-1], axis=-1) - (GRID - 1) / 2) * (2 * belief.aim.half_slope / GRID)
    poses = []
    for points, places in zip(centres_m[regions], slopes, strict=True):
        _, turns, shifts = cv2.solveP3P(points, places, np.eye(3), None, cv2.SOLVEPNP_AP3P)
        for turn, shift in zip(turns, shifts, strict=True):
            if math.isfinite(turn.sum() + shift.sum()):
                poses.append(belief.camera_from_body(Pose(exp_rotation(turn.ravel()), shift.ravel())))
    return poses


def _scored(model: TargetModel, belief: Belief, poses: list[Pose]) -> Hypotheses:
    found = Hypotheses.of(poses)
    found.scores[:] = [agreement(model, belief, pose)[0] for pose in poses]
    return found
