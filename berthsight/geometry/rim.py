"""The rim of a fisheye's image, as pinhole cameras that are turned towards it.

Rays are slopes everywhere else, and those end short of 90 degrees from the axis. A fisheye sees that far and further.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mask import Mask
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation
from berthsight.numerics.arrays import Array

RIM_RAD = math.radians(55)
"""From the axis. A near target whose middle is further out reaches past the end of the slopes."""

# A lens whose image ends before this has no rim: any target that it shows is in reach.
_WIDE_RAD = math.radians(70)
# Six views, turned this far and this wide each way, have every place out to 120 degrees well inside one of them.
_VIEWS, _TURN_RAD, _HALF_FIELD_RAD = 6, math.radians(82), math.radians(56)
_LARGEST_SIDE_PX = 2048


@dataclass(frozen=True, eq=False)
class RimView:
    camera_from_view: Pose
    camera: Camera
    """Ideal, and masked where the fisheye has no pixel or is masked."""
    places: Array
    """(height, width, 2) float32: where each of its pixels is in the fisheye's frame."""
    own: Array
    """(height, width) bool: its pixels that are on the rim, and nearer to its axis than to another view's."""

    def seen_in(self, frame: Array) -> Array:
        return _sampled(frame, self.places, cv2.INTER_LINEAR, cv2.BORDER_REPLICATE)

    def in_frame(self, pixels: Array) -> Array:
        """(n, 2) of its pixels, as the fisheye's."""
        points = np.asarray(pixels, np.float32).reshape(1, -1, 2)
        if not points.size:
            return np.empty((0, 2))
        return _sampled(self.places, points, cv2.INTER_LINEAR, cv2.BORDER_REPLICATE)[0].astype(float)


def _sampled(image: Array, places: Array, interpolation: int, border: int) -> Array:
    return cv2.remap(image, places, None, interpolation, borderMode=border)  # type: ignore[call-overload]


def within_rim(camera: Camera) -> Array:
    """(height, width) bool."""
    rows, columns = np.ogrid[: camera.height, : camera.width]
    reach = np.interp(RIM_RAD, *fisheye_profile(camera))
    return ((columns - camera.cx) / camera.fx) ** 2 + ((rows - camera.cy) / camera.fy) ** 2 < reach**2


def off_axis_rad(direction: Array) -> float:
    return math.atan2(math.hypot(direction[0], direction[1]), direction[2])


def fisheye_profile(camera: Camera) -> tuple[Array, Array]:
    """Angles from the axis, and their distances from the principal point in focal lengths, while those rise."""
    angles = np.linspace(0, math.pi, 4096)
    radii = angles * np.polynomial.polynomial.polyval(angles**2, (1.0, *camera.distortion[:4]))
    end = np.argmax(np.append(np.diff(radii) <= 0, True)) + 1
    return angles[:end], radii[:end]


@lru_cache(maxsize=4)
def rim_views(camera: Camera) -> tuple[RimView, ...]:
    """Those that have any of the rim in them. Any other lens than a wide fisheye has none."""
    if camera.lens != "fisheye":
        return ()
    angles, radii = fisheye_profile(camera)
    across, down = max(camera.cx, camera.width - camera.cx), max(camera.cy, camera.height - camera.cy)
    if np.interp(math.hypot(across / camera.fx, down / camera.fy), radii, angles) < _WIDE_RAD:
        return ()
    side = min(math.ceil(2 * max(camera.fx, camera.fy) * math.tan(_HALF_FIELD_RAD)), _LARGEST_SIDE_PX)
    if side < 2 or max(camera.width, camera.height) >= 2**15:
        return ()
    pinhole = Camera.centred(side, side, max(1.0, side / 2 / math.tan(_HALF_FIELD_RAD)))
    rays = pinhole.unproject(np.dstack(np.meshgrid(np.arange(side), np.arange(side)))).reshape(side, side, 3)
    views = []
    for azimuth in np.arange(_VIEWS) * math.tau / _VIEWS:
        outwards = np.array([math.cos(azimuth), math.sin(azimuth)])
        turn = exp_rotation(_TURN_RAD * np.array([-outwards[1], outwards[0], 0.0]))
        turned = rays @ turn.T
        aside = np.maximum(np.linalg.norm(turned[..., :2], axis=2), 1e-12)
        off_axis, bearing = np.arctan2(aside, turned[..., 2]), turned[..., :2] / aside[..., None]
        places = bearing * np.interp(off_axis, angles, radii)[..., None] * (camera.fx, camera.fy)
        places = (places + np.array([camera.cx, camera.cy])).astype(np.float32)
        usable = np.ones((camera.height, camera.width), np.uint8) if camera.mask is None else camera.mask.shown
        shown = (_sampled(usable.view(np.uint8), places, cv2.INTER_NEAREST, cv2.BORDER_CONSTANT) > 0) & (
            off_axis < angles[-1]
        )
        own = shown & (off_axis > RIM_RAD) & (bearing @ outwards > math.cos(math.pi / _VIEWS))
        if own.any():
            views.append(RimView(Pose(turn, np.zeros(3)), pinhole.masked(Mask(shown)), places, own))
    return tuple(views)


def view_towards(views: tuple[RimView, ...], direction: Array) -> RimView | None:
    """The one that looks most nearly along a direction; None if that is not on the rim."""
    if not views or off_axis_rad(direction) < RIM_RAD:
        return None
    return max(views, key=lambda view: view.camera_from_view.rotation[:, 2] @ direction)
