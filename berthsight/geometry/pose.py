"""Rigid transforms."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from berthsight.errors import InputError
from berthsight.geometry.rotations import exp_rotation, log_rotation, matrix_from_quaternion, quaternion_from_matrix
from berthsight.numerics.arrays import Array


@dataclass(frozen=True, slots=True, eq=False)
class Pose:
    """`a_from_b`: `x_a = rotation @ x_b + translation`. The constructor trusts its arrays; `from_*` check theirs."""

    rotation: Array
    """(3, 3) float64."""
    translation: Array
    """(3,) float64, metres."""

    @staticmethod
    def identity() -> Pose:
        return Pose(np.eye(3), np.zeros(3))

    @staticmethod
    def from_quaternion_wxyz(quaternion_wxyz: ArrayLike, translation_m: ArrayLike) -> Pose:
        """From a Hamilton quaternion, scalar first, which is normalised here."""
        quaternion = finite_vector(quaternion_wxyz, 4, "quaternion")
        length = math.hypot(*quaternion)
        if not 1e-6 < length < 1e6:
            raise InputError(f"a quaternion of length {length:g} is no rotation")
        return Pose(matrix_from_quaternion(quaternion), finite_vector(translation_m, 3, "translation"))

    @staticmethod
    def from_rotation_vector(rotation_vector_rad: ArrayLike, translation_m: ArrayLike) -> Pose:
        rotation = exp_rotation(finite_vector(rotation_vector_rad, 3, "rotation vector"))
        return Pose(rotation, finite_vector(translation_m, 3, "translation"))

    @property
    def quaternion_wxyz(self) -> Array:
        return quaternion_from_matrix(np.ascontiguousarray(self.rotation))

    @property
    def range_m(self) -> float:
        """The distance between the two frames' origins."""
        return math.hypot(*np.asarray(self.translation).tolist())

    def __matmul__(self, other: Pose) -> Pose:
        return Pose(self.rotation @ other.rotation, self.rotation @ other.translation + self.translation)

    def inverse(self) -> Pose:
        rotation = self.rotation.T.copy()
        return Pose(rotation, -(rotation @ self.translation))

    def apply(self, points: Array) -> Array:
        """(..., 3) points of frame b, in frame a."""
        return points @ self.rotation.T + self.translation

    def perturbed(self, step: Array) -> Pose:
        """Moved by `[δθ, δt]` in frame a: `exp(δθ) R` and `t + δt`."""
        return Pose(exp_rotation(step) @ self.rotation, self.translation + step[3:])

    def error_to(self, other: Pose) -> Array:
        """The (6,) `[δθ, δt]` for which `self.perturbed` gives `other`: the error that a covariance describes."""
        return np.concatenate((log_rotation(other.rotation @ self.rotation.T), other.translation - self.translation))


def finite_vector(values: ArrayLike, length: int, name: str) -> Array:
    """A caller's vector as float64, or an error that names it."""
    try:
        vector = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"the {name} must be {length} numbers, not {values!r}") from error
    if vector.shape != (length,):
        raise InputError(f"the {name} must be {length} numbers, not {vector.size}")
    if not np.isfinite(vector).all():
        raise InputError(f"the {name} holds a NaN or an infinity: {vector.tolist()}")
    return vector
