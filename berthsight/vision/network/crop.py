"""A square of a frame, resampled through the lens as if the camera faced it. So one network serves every camera."""

import math
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import turn_from_z
from berthsight.geometry.sphere import nearest_node
from berthsight.models.model import TargetModel
from berthsight.models.network import CROP_PX
from berthsight.numerics.arrays import Array
from berthsight.vision.network.regions import framing_of
from berthsight.vision.network.stretch import stretched
from berthsight.vision.resampling import OFF_IMAGE, resample

# Each pixel of a crop is the mean of four samples, from a level of the frame that is about this much finer.
_OVERSAMPLING = 1.7


@dataclass(frozen=True, eq=False)
class Aim:
    """Where a crop is, and how large."""

    direction: Array
    """(3,) unit vector in the camera frame."""
    half_slope: float
    """The tangent of half its side."""

    @staticmethod
    def at(model: TargetModel, pose: Pose) -> "Aim":
        """The crop that the network has learnt to expect a pose in."""
        framing, node = model.derived(framing_of), nearest_node(model.mesh, pose)
        middle = pose.apply(framing.middles[node])
        distance = max(math.hypot(*middle), 1e-9 * model.mesh.radius)
        return Aim(middle / distance, float(framing.half_sides_m[node]) / distance)

    @cached_property
    def camera_from_crop(self) -> Array:
        return turn_from_z(self.direction)

    def gap_to(self, other: "Aim") -> float:
        return float(self.gaps_to(other.direction, other.half_slope))

    def gaps_to(self, directions: Array, half_slopes: Array | float) -> Array:
        """To each of some other aims: the shift in half sides and the logarithm of the zoom, as one distance."""
        shifts = np.linalg.norm(directions - self.direction, axis=-1) / self.half_slope
        return np.hypot(shifts, np.log(half_slopes / self.half_slope))


def cut_crop(pyramid: Pyramid, aim: Aim) -> Array:
    """(128, 128) uint8, stretched."""
    level = pyramid.at(_OVERSAMPLING * CROP_PX / (2 * aim.half_slope * pyramid.camera.fx))
    window = Camera.centred(2 * CROP_PX, 2 * CROP_PX, min(max(CROP_PX / aim.half_slope, 1.0), 1e7))
    fine = resample(level, window, aim.camera_from_crop)
    # A pixel is off the image if any of its samples is.
    fine[fine == OFF_IMAGE] = -4 * 256
    return stretched(cv2.resize(fine, (CROP_PX, CROP_PX), interpolation=cv2.INTER_AREA))
