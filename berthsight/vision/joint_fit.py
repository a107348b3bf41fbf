"""From a fit of the edges to a pose that rests on every modality that has something to say, and whether it is firm."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from berthsight.fitting.edges.fit import EdgeFit, Edges, fit_pass
from berthsight.fitting.edges.refinement import DrawnEdges, covariance_scale, needed_support, weakest_support
from berthsight.fitting.pyramid import Pyramid
from berthsight.fitting.solver import Modality, solve
from berthsight.geometry.hinges import body_points
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import SMALLEST_TARGET_PX, FailedTest, Measurement, Reason
from berthsight.vision.network.looks import SEARCH_TURNS, Looks

LOOSEST = math.radians(4)
"""The deviation, in radians and as a share of range, past which a pose is too loose to be valid."""
_JOINT, _ITERATIONS = np.array([fit_pass(1, 3, 600, (0.9, 0.4), 3, precise=True)]), 8


@dataclass(frozen=True, eq=False, slots=True)
class EdgePose:
    """What the edges alone make of a frame."""

    model: TargetModel
    pyramid: Pyramid
    edges: DrawnEdges
    fit: EdgeFit
    covariance: Array
    close: bool


def _belief(found: EdgePose) -> Modality | None:
    """The network is slow and coarse, so it is asked only about a whole target that the edges leave loose."""
    model, pose = found.model, found.fit.pose
    if model.network is None or found.close or looseness(model, pose, found.covariance) < LOOSEST:
        return None
    belief = Looks(model, found.pyramid, turns=SEARCH_TURNS).at(pose).belief
    return belief.modality(model, model.calibration.belief_scale)


FURTHER_MODALITIES: tuple[Callable[[EdgePose], Modality | None], ...] = (_belief,)
"""Each joins the edges in the fit, or gives None if it has nothing to add to this frame."""


def jointly(found: EdgePose) -> tuple[Pose, Array]:
    """`camera_from_body`, and its (6, 6) covariance."""
    further, fit = [each for offer in FURTHER_MODALITIES if (each := offer(found))], found.fit
    if not further:
        return fit.pose, found.covariance
    variance = fit.summary.scatter**2 * covariance_scale(found.model, fit, found.close)
    edges = Edges(
        found.edges.points, found.edges.level_in(found.pyramid), _JOINT, variance, offsets=found.edges.offsets
    )
    pivot = body_points(found.edges.points, fit.pose)[:, :3].mean(axis=0, dtype=np.float64)
    solution = solve([edges, *further], fit.pose, pivot, _ITERATIONS)
    return solution.pose, solution.covariance[:6, :6].copy()


def looseness(model: TargetModel, pose: Pose, covariance: Array) -> float:
    """The greater of the attitude's deviation in radians, and the position's as a share of the range."""
    for symmetry in model.ignored_symmetries:
        if symmetry.order == 0:
            # A free turn about a declared axis may be as loose as it likes.
            axis = pose.rotation @ symmetry.axis
            free = np.concatenate((axis, np.cross(axis, -pose.rotation @ symmetry.point_m)))
            without = np.eye(6) - np.outer(free, [*axis, 0, 0, 0])
            covariance = without @ covariance @ without.T
    variances = covariance.diagonal().tolist()
    worst = max(sum(variances[:3]), sum(variances[3:]) / pose.range_m**2)
    return math.sqrt(worst) if worst >= 0 else math.inf


def vetted(model: TargetModel, measurement: Measurement, size_px: float) -> Measurement:
    """Withdraw a pose that the frame fits but does not pin down."""
    pose, covariance = measurement.pose, measurement.covariance
    if pose is None or covariance is None:
        return measurement
    if size_px < SMALLEST_TARGET_PX:
        failed, probability = FailedTest("size_px", size_px, SMALLEST_TARGET_PX), min(measurement.probability, 0.5)
        return replace(measurement, valid=False, reason=Reason.TOO_SMALL, probability=probability, failed_test=failed)
    if measurement.valid and not (loose := looseness(model, pose, covariance)) < LOOSEST:
        failed = FailedTest("looseness_rad", loose, LOOSEST)
        return replace(measurement, valid=False, reason=Reason.POOR_FIT, probability=0.5, failed_test=failed)
    return measurement


def unconstrained(model: TargetModel, fit: EdgeFit | None, close: bool) -> FailedTest:
    """For a fit that `is_constrained` refuses, or for a pose with too few edges in view to make one."""
    if fit is None or not fit.determined:
        return FailedTest("edges_in_view")
    return FailedTest("weakest_support", weakest_support(model, fit), needed_support(fit, close))
