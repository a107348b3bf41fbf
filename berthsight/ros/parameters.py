"""The node's parameters: its own few, and any key of a settings file."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from berthsight.errors import InputError
from berthsight.sensors.checks import require_between
from berthsight.settings import Settings
from berthsight.settings_file import KEYS, LensSource, settings_from

# ROS gives every node these.
_OF_ROS = ("use_sim_time", "qos_overrides", "start_type_description_service")


@dataclass(frozen=True)
class NodeParameters:
    settings: str = ""
    """A settings file."""
    target_frame: str = "target"
    chaser_frame: str = ""
    """By default the image's frame or, if the settings mount the camera elsewhere, `base_link`."""
    use_imu: bool = False
    gravity_m_s2: float = 0.0
    """What the accelerometer reads at rest, along the inertial z axis: 0 in orbit."""
    sensor_wait_s: float = 0.25
    """The longest that a frame waits for other sensors' readings of the same time or an earlier one."""


def read_parameters(
    given: Mapping[str, Any], settings_file: Path | None, lens_of: LensSource | None = None
) -> tuple[NodeParameters, Settings, list[str]]:
    """With a warning for each name that is not known. A launch file may give the same ones to every node."""
    kinds = {each.name: type(each.default) for each in fields(NodeParameters)}
    own: dict[str, Any] = {}
    keys, warnings = {}, []
    for name, value in given.items():
        if name in kinds:
            own[name] = float(value) if kinds[name] is float and type(value) is int else value
            if type(own[name]) is not kinds[name] or (kinds[name] is float and not math.isfinite(value)):
                raise InputError(f"the parameter {name} must be a {kinds[name].__name__}, not {value!r}")
        elif name.partition(".")[0] in KEYS:
            keys[name] = value if isinstance(value, str | float | int) else list(value or ())
        elif name.partition(".")[0] not in _OF_ROS:
            close = difflib.get_close_matches(name, [*kinds, *KEYS], 1)
            warnings.append(f"there is no parameter {name}" + (f"; did you mean {close[0]}?" if close else ""))
    parameters = NodeParameters(**own)
    settings = settings_from(
        settings_file or (Path(parameters.settings) if parameters.settings else None), keys, lens_of
    )
    require_between(parameters.sensor_wait_s, 0, 10, "the parameter sensor_wait_s")
    if settings.orbit_rate_rad_s and not parameters.use_imu:
        raise InputError("orbit_rate_rad_s needs the chaser's motion; set use_imu, and publish imu and orbit")
    return parameters, settings, warnings
