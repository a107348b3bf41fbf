"""The signature method: threshold, signature, trees, and a simplex fit of all six degrees of freedom."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.geometry.rotations import skew, turn_from_z
from berthsight.geometry.window import SURVEY_CAMERA, window_on
from berthsight.models.model import TargetModel
from berthsight.models.views import SIGNATURE_BINS
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import FailedTest, Measurement, Reason, Rival, Stage
from berthsight.vision.search.hypotheses import Hypotheses
from berthsight.vision.signature.outline import Outline, Signature, border_of, outermost, trace_outline
from berthsight.vision.signature.outline_fit import fit_outline
from berthsight.vision.signature.recognition import node_pose, recognise
from berthsight.vision.verification.symmetry import (
    agreement_of,
    exact_symmetric_poses,
    near_symmetric_poses,
    same_answer,
)

# The outline is drawn with this greatest radius in a map of this side, in pixels.
_MAP_RADIUS_PX, _MAP_PX = 88, 224
# A point this far from the outline, in those pixels, costs half of the most that it can.
_MISS_PX = 2.5
_DRAWING_PX = 150
# Recognised nodes that are fitted on their stored outlines, and fits that go on to freshly drawn ones.
_FITTED, _REDRAWN = 12, 4
# The largest misfit that is accepted, and how much worse a different pose must fit.
_WORST_MISFIT, _RIVAL_RATIO = 0.3, 1.25
# A whole outline fits better than this. Past it, shadow has eaten a part, and rivals get a wider margin as it grows.
_WHOLE_MISFIT, _RATIO_A_MISFIT = 0.07, 1.5


@dataclass(frozen=True, eq=False)
class DrawnOutline:
    signature: Signature
    """In units of the focal length."""
    points: Array
    """(360, 3) the body point that gives each bin its length."""


@dataclass(frozen=True, eq=False)
class OutlineFit:
    pose: Pose
    misfit: float
    """0 to 1, between the seen signature and the one drawn at `pose`."""


def draw_outline(mesh: Mesh, pose: Pose, longest_px: int, about: Array | None = None) -> DrawnOutline | None:
    """The mesh's signature at a pose, about its own centroid or a given point; None if it covers no pixel."""
    window = window_on(mesh, SURVEY_CAMERA, pose, longest_px)
    if window is None:
        return None
    raster = rasterise(mesh, window, pose)
    border, inside, sums = border_of(raster.mask.view(np.uint8))
    if sums[2] == 0:
        return None
    principal = np.array([window.cx, window.cy])
    centroid = (sums[:2] / sums[2] - principal) / window.fx if about is None else about
    radii, which = outermost(border, centroid * window.fx + principal, 0.5)
    rays = np.column_stack(((border[which] - principal) / window.fx, np.ones(len(which))))
    points = (rays / raster.inverse_depth.ravel()[inside[which], None] - pose.translation) @ pose.rotation
    return DrawnOutline(Signature(radii / window.fx, centroid, sums[2] / window.fx**2), points)


class SignatureMatch:
    """One outline, and the poses that the trees and the simplex make of it. The switches are for benchmarks."""

    def __init__(
        self, model: TargetModel, outline: Outline, prior: Pose | None, *, trees: bool = True, simplex: bool = True
    ) -> None:
        self._model, self._signature, self._simplex = model, outline.signature, simplex
        self._facing = Pose(outline.camera_from_facing, np.zeros(3))
        self._focal = _MAP_RADIUS_PX / outline.signature.radii.max()
        self._costs = self._cost_map(outline.signature)
        matches = recognise(model, outline.signature, prior and self._facing.inverse() @ prior)
        self.recognised_nodes = tuple(dict.fromkeys(matches.nodes[matches.recognised].tolist()))
        self._matches, self._admitted = matches, matches.recognised | (not trees)
        self._rough = self._fit_nodes(self._admitted)

    def rough_poses(self) -> list[Pose]:
        """`camera_from_body`, best first, fitted on the stored outlines only."""
        return [self._facing @ pose for pose in self._rough.poses()]

    def fits(self) -> list[OutlineFit]:
        """The best few different poses, fitted on fresh drawings of the mesh, best first."""
        return self._fit_best(self._rough)

    def refused_fits(self) -> list[OutlineFit]:
        """The same from the nodes whose trees said "out", as the right one may when the outline is not whole."""
        return self._fit_best(self._fit_nodes(~self._admitted))

    def _fit_nodes(self, wanted: Array) -> Hypotheses:
        nodes, rolls = self._matches.nodes[wanted][:_FITTED], self._matches.rolls[wanted][:_FITTED]
        return self._fit_stored(
            [node_pose(self._model, self._signature, node, roll) for node, roll in zip(nodes, rolls, strict=True)]
        )

    def _fit_best(self, rough: Hypotheses) -> list[OutlineFit]:
        poses = rough.poses()[:_REDRAWN]
        if poses and self._simplex:
            rivals = self._fit_stored(near_symmetric_poses(self._model, poses[0]).poses()).poses()
            poses += [rival for rival in rivals if not any(same_answer(self._model, rival, pose) for pose in poses)][:2]
        fits = sorted(filter(None, map(self._fit_drawn, poses)), key=lambda fit: fit.misfit)
        return [OutlineFit(self._facing @ fit.pose, fit.misfit) for fit in fits]

    def _fit_stored(self, poses: list[Pose]) -> Hypotheses:
        model, costs = self._model, np.zeros(len(poses))
        for size in (0.1, 0.05) if self._simplex else ():
            for i, pose in enumerate(poses):
                node = (model.sphere.nodes @ -pose.rotation[2]).argmax()
                poses[i], costs[i] = self._descend(pose, model.signatures.outline_points[node], size, 120)
        fitted = Hypotheses.of(poses)
        return Hypotheses(fitted.rotations, fitted.translations, -costs).best(model, len(poses), 0.12)

    def _fit_drawn(self, pose: Pose) -> OutlineFit | None:
        best = None
        for size in (0.05, 0.03, 0.0) if self._simplex else (0.0,):
            drawn = draw_outline(self._model.mesh, pose, _DRAWING_PX, np.zeros(2))
            if drawn is None:
                break
            fit = OutlineFit(pose, self._misfit(drawn.signature))
            best = fit if best is None or fit.misfit < best.misfit else best
            if size:
                pose = self._descend(pose, drawn.points.astype(np.float32), size, 200)[0]
        return best

    def _descend(self, pose: Pose, points: Array, size: float, steps: int) -> tuple[Pose, float]:
        mesh = self._model.mesh
        arms = (points - mesh.centre) @ pose.rotation.T
        turn, centre, cost = fit_outline(
            arms, pose.apply(mesh.centre), mesh.radius, self._costs, self._focal, size, steps
        )
        rotation = turn @ pose.rotation
        return Pose(rotation, centre - rotation @ mesh.centre), cost

    def _misfit(self, drawn: Signature) -> float:
        """Each outline's cost in the other's map, so that neither a missing nor an extra part goes unnoticed."""
        total = 0.0
        for signature, costs in ((drawn, self._costs), (self._signature, self._cost_map(drawn))):
            x, y = self._corners(signature).T[:, None].astype(np.float32)
            total += float(cv2.remap(costs, x, y, cv2.INTER_LINEAR, borderValue=(1.0,)).mean())
        return total / 2

    def _corners(self, signature: Signature) -> Array:
        angles = np.arange(SIGNATURE_BINS) * (math.tau / SIGNATURE_BINS)
        rays = np.column_stack((np.cos(angles), -np.sin(angles)))
        return rays * (self._focal * signature.radii[:, None]) + (_MAP_PX - 1) / 2

    def _cost_map(self, signature: Signature) -> Array:
        canvas = np.full((_MAP_PX, _MAP_PX), 255, dtype=np.uint8)
        corners = np.rint(16 * np.clip(self._corners(signature), -_MAP_PX, 2 * _MAP_PX)).astype(np.int32)
        cv2.polylines(canvas, [corners], True, (0,), shift=4)
        squares = cv2.distanceTransform(canvas, cv2.DIST_L2, 3) ** 2
        return squares / (squares + np.float32(_MISS_PX**2))


def measure_by_signature(
    model: TargetModel,
    image: Array,
    camera: Camera,
    prior: Pose | None,
    *,
    foreseen: bool = False,
    trees: bool = True,
    simplex: bool = True,
) -> Measurement:
    """The method alone, with its own refusals.

    A `foreseen` prior comes from a running track, and is good to a few degrees. The other switches are for benchmarks.
    """
    outline = trace_outline(image, camera)
    if isinstance(outline, Measurement):
        return outline
    match = SignatureMatch(model, outline, prior, trees=trees, simplex=simplex)
    slack = 1.2 if foreseen else 5.0
    fits = sorted((_against(model, prior, fit, slack) for fit in match.fits()), key=lambda fit: fit.misfit)
    if not fits:
        failed: FailedTest | None = FailedTest("outline_misfit", None, _WORST_MISFIT)
        return Measurement(False, Reason.POOR_FIT, recognised_nodes=match.recognised_nodes, failed_test=failed)
    best = fits[0]
    ratio = _RIVAL_RATIO
    if _WHOLE_MISFIT < best.misfit <= _WORST_MISFIT:
        fits += [_against(model, prior, fit, slack) for fit in match.refused_fits()]
        if prior is None:
            ratio += _RATIO_A_MISFIT * (best.misfit - _WHOLE_MISFIT)
    poses = [
        best.pose,
        *(
            other
            for other in exact_symmetric_poses(model, best.pose)
            if prior is None or same_answer(model, other, prior, 5.0)
        ),
    ]
    for fit in fits:
        if fit.misfit < ratio * best.misfit and not any(same_answer(model, fit.pose, pose, 1.4) for pose in poses):
            poses.append(fit.pose)
    reason = Reason.POOR_FIT if best.misfit > _WORST_MISFIT else Reason.AMBIGUOUS if len(poses) > 1 else Reason.NONE
    probability = 0.0 if reason is Reason.POOR_FIT else model.calibration.signature_probability / len(poses)
    rivals = tuple(Rival(pose, probability) for pose in poses) if reason is Reason.AMBIGUOUS else ()
    failed = FailedTest("outline_misfit", best.misfit, _WORST_MISFIT) if reason is Reason.POOR_FIT else None
    return Measurement(
        reason is Reason.NONE,
        reason,
        probability,
        best.pose,
        _covariance(model, best.pose),
        Stage.SIGNATURE,
        match.recognised_nodes,
        rivals,
        agreement_of(model, poses) if rivals else None,
        failed_test=FailedTest("outline_rivals", len(poses) - 1, 0) if rivals else failed,
    )


def _against(model: TargetModel, prior: Pose | None, fit: OutlineFit, slack: float) -> OutlineFit:
    """A rival far from the prior must fit clearly better to win, and as well to cast doubt."""
    far = prior is not None and not same_answer(model, fit.pose, prior, slack)
    return OutlineFit(fit.pose, fit.misfit * _RIVAL_RATIO * 1.05) if far else fit


def _covariance(model: TargetModel, pose: Pose) -> Array:
    """The calibrated errors about the line of sight and the target's centre, moved to the body's origin."""
    tilt, roll, sideways, along = model.calibration.signature_deviations
    centre = pose.apply(model.mesh.centre)
    facing, across = turn_from_z(centre), sideways * model.mesh.radius
    root = np.zeros((6, 6))
    root[:3, :3], root[3:, 3:] = facing * (tilt, tilt, roll), facing * (across, across, along * math.hypot(*centre))
    root[3:, :3] = skew(centre - pose.translation) @ root[:3, :3]
    return root @ root.T
