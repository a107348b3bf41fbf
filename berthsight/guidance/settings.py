"""What the caller says of the chaser, the plan and the limits. Each refuses values that cannot be flown."""

import math
from dataclasses import dataclass, field, fields
from enum import StrEnum

from berthsight.errors import InputError
from berthsight.geometry.pose import Pose
from berthsight.models.target import Port
from berthsight.sensors.checks import checked_pose, port_frame, require_between

_LONGEST_M = 1e5
_MOST_HOLD_POINTS = 32


class Path(StrEnum):
    """The way to the port's axis. Every plan ends along that axis, with the target's spin matched."""

    PORT_AXIS = "port_axis"
    VBAR = "vbar"
    RBAR = "rbar"
    CIRCULAR = "circular"
    SPIRAL = "spiral"


class Ending(StrEnum):
    DOCKING = "docking"
    BERTHING = "berthing"


class Command(StrEnum):
    NONE = "none"
    HOLD = "hold"
    RESUME = "resume"
    """Also releases a hold point, and starts again after an abort."""
    ABORT = "abort"


@dataclass(frozen=True, eq=False)
class Chaser:
    """The chaser's body frame has its origin at the centre of mass. By default it is the camera's frame."""

    chaser_from_camera: Pose = field(default_factory=Pose.identity)
    port: Port | None = None
    """In the chaser's body frame. By default at the camera, facing as it does, with the top of the image up."""
    radius_m: float = 0.0
    """Of a sphere about the centre of mass that holds all of the chaser but its port."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "chaser_from_camera", checked_pose(self.chaser_from_camera, "camera's mounting"))
        require_between(self.radius_m, 0, 1e3, "the chaser's radius_m")
        if self.port is not None:
            port_frame(self.port, "the chaser's port")


@dataclass(frozen=True)
class Plan:
    """Ranges are from port to port, along the axis. A length left as None follows from the two craft's sizes."""

    path: Path = Path.PORT_AXIS
    ending: Ending = Ending.DOCKING
    keep_out_radius_m: float | None = None
    """About the middle of the target. The chaser's centre may be inside only by way of the corridor."""
    corridor_half_angle_rad: float = math.radians(10)
    final_range_m: float | None = None
    """Where final approach starts. There is always a hold point here."""
    hold_points_m: tuple[float, ...] = ()
    """Further ranges at which to stop."""
    wait_for_resume: bool = False
    """Whether a hold point waits for `Command.RESUME`, or releases itself once the chaser is steady."""
    capture_range_m: float | None = None
    """For berthing: the range of the middle of the capture box."""
    match_roll: bool = True
    """False for a port that mates at any roll."""
    advisory: bool = False
    """For a recording: advise along the axis from anywhere, with no hold point or keep-out zone. Never fly it."""
    wait_out_eclipse: bool = False
    """Whether a chaser that loses the pose at one of `hold_points_m`, or beyond it, drifts off instead of aborting."""

    def __post_init__(self) -> None:
        for name, kind in (("path", Path), ("ending", Ending)):
            if getattr(self, name) not in list(kind):
                raise InputError(f"unknown {name} {getattr(self, name)!r}; use one of {', '.join(kind)}")
            object.__setattr__(self, name, kind(getattr(self, name)))
        for name in ("keep_out_radius_m", "final_range_m", "capture_range_m"):
            if getattr(self, name) is not None:
                require_between(getattr(self, name), 1e-3, _LONGEST_M, f"the plan's {name}")
        require_between(self.corridor_half_angle_rad, 0.01, 1.0, "the plan's corridor_half_angle_rad")
        require_between(len(self.hold_points_m), 0, _MOST_HOLD_POINTS, "the number of hold points")
        for range_m in self.hold_points_m:
            require_between(range_m, 1e-3, _LONGEST_M, "a hold point's range")


@dataclass(frozen=True)
class ContactLimits:
    """Of one port relative to the other. The defaults are the International Docking System Standard's."""

    least_closing_rate_m_s: float = 0.05
    most_closing_rate_m_s: float = 0.10
    lateral_rate_m_s: float = 0.04
    lateral_offset_m: float = 0.10
    """Also half the side of the capture box."""
    pitch_yaw_rad: float = math.radians(4)
    roll_rad: float = math.radians(4)
    pitch_yaw_rate_rad_s: float = math.radians(0.2)
    roll_rate_rad_s: float = math.radians(0.2)

    def __post_init__(self) -> None:
        for limit in fields(self):
            require_between(getattr(self, limit.name), 1e-5, 10, f"the contact limit {limit.name}")
        if self.least_closing_rate_m_s >= self.most_closing_rate_m_s:
            raise InputError("the contact limit least_closing_rate_m_s must be below most_closing_rate_m_s")


@dataclass(frozen=True)
class Limits:
    """What the chaser may be asked for, and how long an answer may be trusted."""

    speed_m_s: float = 0.5
    """Relative to the target."""
    acceleration_m_s2: float = 0.03
    """What the thrusters can give in any direction. A correction asks for no more than this over its lifetime."""
    rate_rad_s: float = math.radians(4)
    """The chaser's angular speed."""
    lifetime_s: float = 2.0
    """From a correction's time to its expiry. It must be longer than the time between frames."""
    hold_after_s: float = 1.0
    """With no usable pose the chaser coasts for this long, then holds..."""
    retreat_after_s: float = 10.0
    """...retreats from this age..."""
    abort_after_s: float = 30.0
    """...and gives up at this one."""
    arm_speed_m_s: float = 0.02
    """For berthing: the most that the arm may move along any axis..."""
    arm_rate_rad_s: float = math.radians(0.2)
    """...and turn about any."""
    contact: ContactLimits = field(default_factory=ContactLimits)

    def __post_init__(self) -> None:
        for limit in fields(self)[:-1]:
            require_between(getattr(self, limit.name), 1e-5, 1e3, f"the limit {limit.name}")
        if not self.hold_after_s <= self.retreat_after_s <= self.abort_after_s:
            raise InputError("the limits hold_after_s, retreat_after_s and abort_after_s must be in that order")
