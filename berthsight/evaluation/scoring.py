"""An answer's errors against its label, modulo the symmetries that do not matter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError
from scipy.spatial.distance import cdist

from berthsight.datasets.image_sets.samples import Sample
from berthsight.evaluation.measures import FrameResult, nees
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import angle_between, turn_from_z
from berthsight.models.target import Symmetry
from berthsight.numerics.arrays import Array
from berthsight.vision.verification.symmetry import nearest_equivalent

# ADD and ADD-S average over at most this many of the mesh's vertices, spread evenly through its list.
_ADD_VERTICES = 2000


class Scorer:
    """Compares poses of one target."""

    def __init__(self, mesh: Mesh, ignored: Sequence[Symmetry] = (), label_covariance: Array | None = None) -> None:
        self._ignored, self._centre, self._noise = tuple(ignored), mesh.centre, label_covariance
        self._points = mesh.vertices[:: math.ceil(len(mesh.vertices) / _ADD_VERTICES)]
        self._vertices = KDTree(mesh.vertices)
        self.diameter_m = _diameter(mesh.vertices)

    def nearest_equivalent(self, label: Pose, estimate: Pose) -> Pose:
        """Of the poses that count as the same answer as `label`, the nearest to `estimate`."""
        return nearest_equivalent(self._ignored, label, estimate)

    def scored(self, answer: FrameResult, sample: Sample, covariance: Array | None, spin: Array | None) -> FrameResult:
        """`answer` with the sample's label and the errors against it. `spin` is in the answer's body axes."""
        answer = replace(answer, target_visible=sample.target_visible, label=next(iter(sample.labels), None))
        if answer.label and (sun := sample.sun_camera) is not None:
            back = -answer.label.apply(self._centre)
            answer = replace(
                answer, sun_angle_deg=math.degrees(math.atan2(math.hypot(*np.cross(back, sun)), back @ sun))
            )
        pose = answer.pose
        if pose is None or not sample.labels:
            return answer
        pairs = ((label, self.nearest_equivalent(label, pose)) for label in sample.labels)
        label, truth = min(pairs, key=lambda pair: pose_score(pair[1], pose))
        error, noise = pose.error_to(truth), self._noise
        # The true vertices, in the estimate's body frame, where the tree of vertices is.
        moved = (pose.inverse() @ truth).apply(self._points)
        spin_error = None
        if spin is not None and sample.spin_body_rad_s is not None:
            true_spin = truth.rotation.T @ label.rotation @ sample.spin_body_rad_s
            difference = spin - true_spin
            # Turning about a round axis is no more seen than the angle is.
            for axis in (symmetry.axis for symmetry in self._ignored if symmetry.order == 0):
                difference = difference - axis * (axis @ difference)
            spin_error = math.degrees(math.hypot(*difference))
        return replace(
            answer,
            label=label,
            attitude_error_deg=math.degrees(math.hypot(*error[:3])),
            position_error_m=math.hypot(*error[3:]),
            position_error_share=math.hypot(*error[3:]) / label.range_m,
            nees=None if covariance is None else nees(error, covariance),
            add_m=float(np.linalg.norm(moved - self._points, axis=1).mean()),
            add_s_m=float(np.mean(self._vertices.query(moved)[0])),
            spin_error_deg_s=spin_error,
            sight_error=(-error.reshape(2, 3) @ turn_from_z(truth.apply(self._centre))).ravel(),
            nees_with_truth_noise=None if covariance is None or noise is None else nees(error, covariance + noise),
        )


def pose_score(label: Pose, estimate: Pose) -> float:
    """SPEED's score of one pose."""
    distance = math.dist(label.translation, estimate.translation)
    return angle_between(label.rotation, estimate.rotation) + distance / max(label.range_m, 1e-30)


def _diameter(vertices: Array) -> float:
    """The greatest distance between two vertices."""
    try:
        vertices = vertices[ConvexHull(vertices).vertices]
    except QhullError:  # Flat, so every vertex may be on the rim.
        vertices = np.unique(vertices, axis=0)
    return max(float(cdist(vertices[start : start + 256], vertices).max()) for start in range(0, len(vertices), 256))
