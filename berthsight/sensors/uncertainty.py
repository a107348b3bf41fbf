"""How wrong the caller's calibrations may be."""

from dataclasses import dataclass, fields

from berthsight.sensors.checks import require_between

# No rigid motion quite explains a wrong lens. What is left turns the pose, and shifts it as a share of its range, by
# about these shares of the lens's error.
LEFT_OVER_TURN, LEFT_OVER_SHIFT = 0.1, 0.01
# Beyond these a bias is not small, and a covariance cannot describe it; more likely the unit is wrong.
_MOST = {"focal_share": 0.5, "principal_point_px": 1e3, "mounting_m": 10.0, "time_s": 10.0, "mesh_share": 0.5}


@dataclass(frozen=True)
class Uncertainty:
    """Standard deviations of what the caller says of the camera and the chaser, along or about each axis."""

    focal_share: float = 0.0
    """Of the focal length, as a share of it: 0.01 for 1%."""
    principal_point_px: float = 0.0
    mounting_rad: float = 0.0
    """Of `chaser_from_camera`, as is `mounting_m`."""
    mounting_m: float = 0.0
    attitude_rad: float = 0.0
    """Of the chaser's reported attitude, and then its rate."""
    rate_rad_s: float = 0.0
    delta_v_share: float = 0.0
    """Of a reported burn, as a share of it."""
    time_s: float = 0.0
    """Of a frame's time, against when its shutter was open."""
    mesh_share: float = 0.0
    """Of the size of the whole mesh, as a share of it."""

    def __post_init__(self) -> None:
        for each in fields(self):
            require_between(getattr(self, each.name), 0, _MOST.get(each.name, 1.0), f"the uncertainty {each.name}")
