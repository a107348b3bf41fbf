"""`Settings` from a TOML file, or from ROS parameters of the same names. docs/guidance.md is its reference."""

import math
import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, Literal, get_type_hints

import numpy as np
from pydantic import Field, create_model

from berthsight.cad.target_schema import PortTable
from berthsight.datasets.text import MEGABYTE, read_text
from berthsight.datasets.toml_tables import Number, Table, Vector, checked_tables, parse_tables
from berthsight.errors import InputError
from berthsight.geometry.pose import Pose
from berthsight.guidance.settings import Chaser, Limits, Plan
from berthsight.navigation.state import MassProperties
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.settings import Settings

FORMAT_VERSION = 1

# A quaternion may be typed roughly; one further than this from length 1 is a mistake.
_ROUGH_UNIT_LENGTH = 0.1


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


class _ChaserTable(Table):
    camera: _CameraTable | None = None
    port: PortTable | None = None
    radius_m: float = 0.0


class _MassTable(Table):
    inertia: Annotated[list[Number], Field(min_length=9, max_length=9)] | None = None
    centre_of_mass_m: Vector | None = None


class _SettingsTable(Table):
    format_version: Literal[1] = 1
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


KEYS = frozenset(_SettingsTable.model_fields)
"""Those of the top table."""


def load_settings(path: str | os.PathLike[str]) -> Settings:
    """The settings in a TOML file. Each key that it leaves out has its default."""
    return settings_from(Path(path), {})


def settings_from(path: Path | None, parameters: Mapping[str, object]) -> Settings:
    """`parameters` have dotted names, such as `plan.path`, and take the place of the file's keys."""
    document: dict[str, Any] = {}
    if path is not None:
        top = parse_tables(read_text(path, MEGABYTE), path, _SettingsTable, FORMAT_VERSION)
        document = top.model_dump(exclude_unset=True)
    source = "the parameters" if path is None else f"{path} with the parameters" if parameters else str(path)
    if ports := {"port", "new_port"} & {name.partition(".")[0] for name in parameters}:
        document = {key: value for key, value in document.items() if key not in {"port", "new_port"} - ports}
    for name, value in parameters.items():
        *tables, key = name.split(".")
        table = document
        for step in tables:
            if not isinstance(table := table.setdefault(step, {}), dict):
                raise InputError(f"{source}: {name}: {step} is not a table")
        for spelling in [other for other in table if _in_degrees(other) == _in_degrees(key)]:
            del table[spelling]
        table[key] = value
    top = checked_tables(document, source, _SettingsTable)
    try:
        return _settings(top)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def _settings(top: _SettingsTable) -> Settings:
    if top.port is not None and top.new_port is not None:
        raise InputError("give port or new_port, not both")
    camera, inertia = top.chaser.camera or _CameraTable(), top.mass.inertia
    quaternion = camera.quaternion_wxyz or [1.0, 0, 0, 0]
    if abs(math.hypot(*quaternion) - 1) > _ROUGH_UNIT_LENGTH:
        raise InputError(f"chaser.camera.quaternion_wxyz must have length 1, and {quaternion} has not")
    mounting = Pose.from_quaternion_wxyz(quaternion, camera.position_m or [0, 0, 0])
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
    )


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
