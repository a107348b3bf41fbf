"""A sensor beside the stream's own camera."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum

from berthsight.errors import InputError, member
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.sensors.checks import checked_pose, require_between
from berthsight.sensors.uncertainty import Uncertainty

OWN_CAMERA_NAME = "image"
"""What answers call the stream's own camera."""
MOST_SENSORS = 8
DEFAULT_NOISE_M = 0.01
_NAME = re.compile(r"\w[\w.-]{0,63}")
_CHASERS_OWN = "attitude_rad", "rate_rad_s", "delta_v_share", "mesh_share"


class SensorKind(StrEnum):
    CAMERA = "camera"
    """Its reading is a (height, width) uint8 grey image."""
    DEPTH = "depth"
    """A (height, width) image of z in metres, with 0 or NaN where there is none."""
    LIDAR = "lidar"
    """(n, 3) points in metres, in the sensor's frame."""
    RANGE = "range"
    """Metres to the surface, along the sensor's z."""


class SensorFault(StrEnum):
    """Why a sensor was not believed."""

    FROZEN = "frozen"
    """It repeats one reading."""
    LATE = "late"
    """It shows the target where the others had it a while ago."""
    MISALIGNED = "misaligned"
    """It agrees with the others if it is turned on its mounting."""
    DISAGREES = "disagrees"


@dataclass(frozen=True, eq=False)
class Sensor:
    name: str
    kind: SensorKind
    chaser_from_sensor: Pose = field(default_factory=Pose.identity)
    """In the frame that `Chaser.chaser_from_camera` places the stream's own camera in."""
    camera: Camera | None = None
    """The lens and the mask of a camera, or of a depth image."""
    noise_m: float | None = None
    """The standard deviation of one distance. A camera has none."""
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    """Of its own lens, mounting and times."""

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and _NAME.fullmatch(self.name)):
            raise InputError(f"a sensor's name must be up to 64 letters, digits, dots and dashes, not {self.name!r}")
        if self.name == OWN_CAMERA_NAME:
            raise InputError(f"{OWN_CAMERA_NAME!r} is the name of the stream's own camera; give the sensor another")
        object.__setattr__(self, "kind", kind := member(SensorKind, self.kind))
        which = f"the {kind} sensor {self.name!r}"
        if not isinstance(self.chaser_from_sensor, Pose):
            raise InputError(f"chaser_from_sensor of {which} must be a Pose; see Pose.from_quaternion_wxyz")
        object.__setattr__(self, "chaser_from_sensor", checked_pose(self.chaser_from_sensor, f"mounting of {which}"))
        if kind in (SensorKind.CAMERA, SensorKind.DEPTH):
            if not isinstance(self.camera, Camera):
                raise InputError(f"{which} needs its calibration, as a Camera")
        elif self.camera is not None:
            raise InputError(f"{which} has no lens; leave out its calibration, or make its kind 'depth'")
        if self.noise_m is not None:
            if kind is SensorKind.CAMERA:
                raise InputError(f"{which} measures no distance; leave out its noise_m")
            require_between(self.noise_m, 0, 10, f"noise_m of {which}, in metres,")
        if shared := [name for name in _CHASERS_OWN if getattr(self.uncertainty, name)]:
            raise InputError(f"the uncertainty {shared[0]} is not one sensor's; move it from {which} to the settings")


def distance_noise_m(sensor: Sensor) -> float:
    return DEFAULT_NOISE_M if sensor.noise_m is None else max(sensor.noise_m, 1e-6)


def checked_rig(sensors: Iterable[Sensor]) -> tuple[Sensor, ...]:
    rig = (sensors,) if isinstance(sensors, Sensor) else tuple(sensors)
    if len(rig) > MOST_SENSORS:
        raise InputError(f"there are {len(rig)} sensors beside the stream's own camera; the most is {MOST_SENSORS}")
    for index, sensor in enumerate(rig):
        if not isinstance(sensor, Sensor):
            raise InputError(f"each of the sensors must be a Sensor, not a {type(sensor).__name__}")
        if any(other.name == sensor.name for other in rig[:index]):
            raise InputError(f"two sensors are named {sensor.name!r}; give each its own name")
    return rig
