"""The small ideal camera in which a target is drawn for comparison with a real frame."""

import math

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import take_row, transform

# A camera with room for any view, which `window_on` cuts down to size.
SURVEY_CAMERA = Camera.centred(400_000, 400_000, 100_000)


def window_on(mesh: Mesh, camera: Camera, pose: Pose, longest_px: int, margin: float = 0.0) -> Camera | None:
    """An ideal camera with `camera`'s axes that covers the part of the target in its field; None if there is none.

    Its pixels are the camera's, or larger where that keeps the target within `longest_px`. `margin` adds a border, as
    a share of the target's longer side.
    """
    left, top, right, bottom = _slope_bounds(mesh.vertices, pose.rotation, pose.translation)
    field = camera.field_slopes
    left, top, right, bottom = max(left, field[0]), max(top, field[1]), min(right, field[2]), min(bottom, field[3])
    if not (left < right and top < bottom):
        return None
    longer = max(right - left, bottom - top)
    focal = max(1.0, min(camera.fx, longest_px / longer))
    border = 4 + margin * longer * focal
    width, height = (math.ceil(focal * side + 2 * border) for side in (right - left, bottom - top))
    # A whole-pixel shift lays the window's pixels on the camera's where the two have the same focal length.
    cx, cy = round(border - focal * left) + camera.cx % 1, round(border - focal * top) + camera.cy % 1
    return Camera(width, height, focal, focal, cx, cy) if max(abs(cx), abs(cy)) < 1e6 else None


@kernel
def _slope_bounds(vertices: Array, rotation: Array, translation: Array) -> tuple[float, float, float, float]:
    left, top, right, bottom = np.inf, np.inf, -np.inf, -np.inf
    behind = 0
    for i in range(len(vertices)):
        x, y, z = transform(rotation, translation, take_row(vertices, i))
        if z > 0:
            x, y = x / z, y / z
            left, right = x if x < left else left, x if x > right else right
            top, bottom = y if y < top else top, y if y > bottom else bottom
        else:
            behind += 1
    if 0 < behind < len(vertices):
        return -np.inf, -np.inf, np.inf, np.inf
    return left, top, right, bottom
