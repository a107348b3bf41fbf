"""`Settings` from a TOML file, or from ROS parameters of the same names. docs/guidance.md is its reference."""

import logging
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, Literal, get_type_hints

import numpy as np
from pydantic import Field, create_model

from berthsight.cad.target_schema import PortTable
from berthsight.datasets.camera_files import load_camera
from berthsight.datasets.images import read_mask
from berthsight.datasets.readings.depth import ScaledDepthSensor
from berthsight.datasets.text import MEGABYTE, read_text
from berthsight.datasets.toml_tables import Length, Number, Table, Vector, checked_tables, parse_tables
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.mask import Mask
from berthsight.geometry.pose import Pose
from berthsight.guidance.settings import Chaser, Limits, Plan
from berthsight.navigation.state import MassProperties
from berthsight.sensors.sensor import Sensor, SensorKind
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.settings import Settings

FORMAT_VERSION = 2

LensSource = Callable[[str, bool | None, Mask | None], Camera]
"""Gives the camera of a sensor that names no calibration, from its name, its `rectified` and its mask."""

# A quaternion may be typed roughly; one further than this from length 1 is a mistake.
_ROUGH_UNIT_LENGTH = 0.1
# The attitude of a frame whose z lies along another's x, as ROS's optical frames do.
_X_FORWARD_FROM_Z_FORWARD = Pose(np.array([[0, 0, 1.0], [-1, 0, 0], [0, -1, 0]]), np.zeros(3))
# A range finder that points further than this from the camera's axis measures nothing that the camera sees.
_ASKEW_RAD = math.radians(60)
_SENSOR_FILES = ("calibration", "mask")
_KINDS_OF_KEYS = {
    **dict.fromkeys(("calibration", "camera_name", "rectified", "mask"), ("camera", "depth")),
    "depth_unit_m": ("depth",),
    "beam": ("range",),
}

_log = logging.getLogger(__name__)


def _in_degrees(name: str) -> str:
    return name.removesuffix("_rad") + "_deg" if name.endswith("_rad") else name.replace("_rad_s", "_deg_s")


def _table_of(kind: type) -> Any:
    """A table with an optional key for each field of a dataclass, and for each angle another in degrees."""
    keys: dict[str, Any] = {}
    for name, hint in get_type_hints(kind).items():
        if is_dataclass(hint):
            hint = _table_of(hint)  # type: ignore[arg-type]
        elif hint == tuple[float, ...]:
            hint = list[float]
        elif isinstance(hint, type) and issubclass(hint, StrEnum):
            hint = Literal[tuple(member.value for member in hint)]
        keys[name] = keys[_in_degrees(name)] = hint, None
    return create_model(f"{kind.__name__}Table", __base__=Table, **keys)


_PlanTable, _LimitsTable, _UncertaintyTable = map(_table_of, (Plan, Limits, Uncertainty))


class _CameraTable(Table):
    position_m: Vector | None = None
    quaternion_wxyz: Annotated[list[Number], Field(min_length=4, max_length=4)] | None = None


class _SensorTable(_CameraTable):
    name: str
    kind: Literal["camera", "depth", "lidar", "range"]
    noise_m: float | None = None
    calibration: str | None = None
    camera_name: str | None = None
    rectified: bool | None = None
    mask: str | None = None
    depth_unit_m: Length | None = None
    beam: Literal["x", "z"] | None = None
    uncertainty: _UncertaintyTable = _UncertaintyTable()  # type: ignore[valid-type]


class _ChaserTable(Table):
    camera: _CameraTable | None = None
    port: PortTable | None = None
    radius_m: float = 0.0


class _MassTable(Table):
    inertia: Annotated[list[Number], Field(min_length=9, max_length=9)] | None = None
    centre_of_mass_m: Vector | None = None


class _SettingsTable(Table):
    format_version: Literal[1, 2] = 2
    method: Literal["auto", "signature"] = "auto"
    port: str | None = None
    new_port: PortTable | None = None
    orbit_rate_rad_s: float = 0.0
    latency_s: float = 0.0
    chaser: _ChaserTable = _ChaserTable()
    plan: _PlanTable = _PlanTable()  # type: ignore[valid-type]
    limits: _LimitsTable = _LimitsTable()  # type: ignore[valid-type]
    mass: _MassTable = _MassTable()
    uncertainty: _UncertaintyTable = _UncertaintyTable()  # type: ignore[valid-type]
    sensor: list[_SensorTable] = []  # noqa: RUF012


KEYS = frozenset(_SettingsTable.model_fields)
"""Those of the top table."""


def load_settings(path: str | os.PathLike[str]) -> Settings:
    """The settings in a TOML file. Each key that it leaves out has its default."""
    return settings_from(Path(path), {})


def settings_from(path: Path | None, parameters: Mapping[str, object], lens_of: LensSource | None = None) -> Settings:
    """`parameters` have dotted names, such as `plan.path` or `sensor.NAME.kind`, and replace the file's keys."""
    document: dict[str, Any] = {}
    if path is not None:
        top = parse_tables(read_text(path, MEGABYTE), path, _SettingsTable, FORMAT_VERSION)
        document = top.model_dump(exclude_unset=True)
        for sensor in document.get("sensor", ()):
            sensor |= {key: str(path.parent / sensor[key]) for key in _SENSOR_FILES if key in sensor}
    source = "the parameters" if path is None else f"{path} with the parameters" if parameters else str(path)
    if ports := {"port", "new_port"} & {name.partition(".")[0] for name in parameters}:
        document = {key: value for key, value in document.items() if key not in {"port", "new_port"} - ports}
    for name, value in parameters.items():
        table, steps = _sensor_named(document, name) or (document, name)
        *tables, key = steps.split(".")
        for step in tables:
            if not isinstance(table := table.setdefault(step, {}), dict):
                raise InputError(f"{source}: {name}: {step} is not a table")
        for spelling in [other for other in table if _in_degrees(other) == _in_degrees(key)]:
            del table[spelling]
        table[key] = value
    top = checked_tables(document, source, _SettingsTable)
    try:
        return _settings(top, lens_of)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def _sensor_named(document: dict[str, Any], parameter: str) -> tuple[dict[str, Any], str] | None:
    """For `sensor.NAME.KEY`: that sensor's table, which is added if need be, and the key."""
    if not (found := re.fullmatch(r"sensor\.(.+?)\.((?:uncertainty\.)?[^.]+)", parameter)):
        if parameter.partition(".")[0] == "sensor":
            raise InputError(f"the parameter {parameter} names no sensor; write sensor.NAME.KEY")
        return None
    sensors = document.setdefault("sensor", [])
    if all(each["name"] != found[1] for each in sensors):
        sensors.append({"name": found[1]})
    return next(each for each in sensors if each["name"] == found[1]), found[2]


def _settings(top: _SettingsTable, lens_of: LensSource | None) -> Settings:
    if top.port is not None and top.new_port is not None:
        raise InputError("give port or new_port, not both")
    mounting, inertia = (
        _mounting(top.chaser.camera or _CameraTable(), "chaser.camera.quaternion_wxyz"),
        top.mass.inertia,
    )
    own_port = top.chaser.port
    if own_port is not None and own_port.up is None:
        # The roll at contact would otherwise rest on a guess at the chaser's axes.
        raise InputError("chaser.port needs up, which meets the target port's")
    centre = top.mass.centre_of_mass_m
    return Settings(
        top.method,  # type: ignore[arg-type]
        top.new_port.as_port("port") if top.new_port else top.port,
        Chaser(mounting, own_port.as_port("chaser") if own_port else None, top.chaser.radius_m),
        _filled(Plan, top.plan),
        _filled(Limits, top.limits),
        MassProperties(*(None if values is None else np.array(values) for values in (inertia, centre))),
        top.orbit_rate_rad_s,
        top.latency_s,
        _filled(Uncertainty, top.uncertainty),
        tuple(_sensor(table, mounting, lens_of) for table in top.sensor),
    )


def _mounting(table: _CameraTable, key: str) -> Pose:
    quaternion = table.quaternion_wxyz or [1.0, 0, 0, 0]
    if abs(math.hypot(*quaternion) - 1) > _ROUGH_UNIT_LENGTH:
        raise InputError(f"{key} must have length 1, and {quaternion} has not")
    return Pose.from_quaternion_wxyz(quaternion, table.position_m or [0, 0, 0])


def _sensor(table: _SensorTable, chaser_from_camera: Pose, lens_of: LensSource | None) -> Sensor:
    which = f"the {table.kind} sensor {table.name!r}"
    for key, kinds in _KINDS_OF_KEYS.items():
        if getattr(table, key) is not None and table.kind not in kinds:
            raise InputError(f"{which} takes no {key}, which is for a {' or '.join(kinds)} sensor")
    mounting = _mounting(table, f"quaternion_wxyz of {which}")
    if table.beam == "x":
        mounting @= _X_FORWARD_FROM_Z_FORWARD
    if table.kind != "lidar" and mounting.rotation[:, 2] @ chaser_from_camera.rotation[:, 2] < math.cos(_ASKEW_RAD):
        if table.kind == "range" and table.beam is None:
            _log.warning('%s does not point where the camera does; if its beam is along x, add beam = "x"', which)
        elif table.quaternion_wxyz is None:
            _log.warning("%s has no quaternion_wxyz, so it has the chaser's axes and not the camera's", which)
    try:
        lens = _lens(table, lens_of) if table.kind in _KINDS_OF_KEYS["calibration"] else None
        uncertainty = _filled(Uncertainty, table.uncertainty)
    except InputError as error:
        raise InputError(f"{which}: {error}") from error
    stated = table.name, SensorKind(table.kind), mounting, lens, table.noise_m, uncertainty
    return Sensor(*stated) if table.depth_unit_m is None else ScaledDepthSensor(*stated, table.depth_unit_m)


def _lens(table: _SensorTable, lens_of: LensSource | None) -> Camera:
    if table.calibration is not None:
        camera = load_camera(table.calibration, table.camera_name, rectified=table.rectified)
        return camera if table.mask is None else camera.masked(read_mask(table.mask, camera))
    if lens_of is None or table.camera_name is not None:
        raise InputError('it needs calibration = "FILE", unless it is read from a topic that has a camera_info')
    return lens_of(table.name, table.rectified, None if table.mask is None else read_mask(table.mask))


def _filled(kind: Any, table: Table) -> Any:
    given: dict[str, Any] = {}
    for name in (each.name for each in fields(kind)):
        value, typed = getattr(table, name), _in_degrees(name)
        if typed != name and (degrees := getattr(table, typed)) is not None:
            if value is not None:
                raise InputError(f"give {name} or {typed}, not both")
            value = math.radians(degrees)
        if isinstance(value, Table):
            value = _filled(get_type_hints(kind)[name], value)
        if value is not None:
            given[name] = tuple(value) if isinstance(value, list) else value
    return kind(**given)
