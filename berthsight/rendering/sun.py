"""The Sun ahead of the camera: its glare in the lens, and the dark side that a craft then shows."""

import math

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import turn_from_z
from berthsight.numerics.arrays import Array
from berthsight.rendering.multisample import inverse_depths

_SUN_RADIUS_RAD = 0.00465
# A lens scatters about a hundredth of the light, into a veil of this radiance over the squared angle from the Sun.
_VEIL_RAD2 = 1e-3
BAFFLE_RAD = math.radians(15)
"""The lens's hood shuts out a Sun that is this far outside the frame."""
# The Sun's disc is looked at in a square of this many pixels a side, to see how much of it the craft hides.
_DISC_PX = 8
# Out to this angle between the Sun and the camera, as the craft sees them, it is lit from the front or the side.
_SIDE_LIT_RAD = math.radians(100)


def glare(rays: Array, sun: Array) -> Array | None:
    """(height, width) float32 radiance along (3, height, width) unit rays; None if the hood shuts the Sun out."""
    x, y, z = sun.astype(np.float32)
    squared = np.nan_to_num((rays[0] - x) ** 2 + (rays[1] - y) ** 2 + (rays[2] - z) ** 2, nan=np.inf)
    let_in = 1 - math.sqrt(squared.min()) / BAFFLE_RAD
    return let_in**2 * _VEIL_RAD2 / (squared + _SUN_RADIUS_RAD**2) if let_in > 0 else None


def unhidden_share(mesh: Mesh, camera_from_body: Pose, sun: Array) -> float:
    """Of the Sun's disc, past the craft."""
    at_sun = Pose(turn_from_z(sun).T, np.zeros(3)) @ camera_from_body
    disc = Camera.centred(_DISC_PX, _DISC_PX, _DISC_PX / 2 / _SUN_RADIUS_RAD)
    return float(np.mean(inverse_depths(mesh, disc, at_sun) == 0))


def fill_share(sun: Array | tuple[float, float, float], towards_target: Array) -> float:
    """How much is left of the light that sunlit parts throw on the side in view: 1 unless the craft is backlit.

    It falls as a matte sphere's brightness does, to nothing with the Sun straight behind the craft.
    """

    def brightness(phase_rad: float) -> float:
        return math.sin(phase_rad) + (math.pi - phase_rad) * math.cos(phase_rad)

    phase_rad = math.atan2(np.linalg.norm(np.cross(sun, towards_target)), -np.dot(sun, towards_target))
    return brightness(max(phase_rad, _SIDE_LIT_RAD)) / brightness(_SIDE_LIT_RAD)
