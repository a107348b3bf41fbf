"""What a target file may say. docs/retraining.md is its reference."""

# pydantic copies each default, so a list is safe as one.
# ruff: noqa: RUF012

from __future__ import annotations

import logging
import math
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from berthsight.cad.primitives import ROUND_SIDES
from berthsight.datasets.text import MEGABYTE, read_text
from berthsight.datasets.toml_tables import (
    Direction,
    Length,
    Lengths,
    Number,
    Table,
    Vector,
    are_parallel,
    parse_tables,
    unit_length,
)
from berthsight.models.target import Marker, Port

FORMAT_VERSION = 3
_LARGEST_FILE_BYTES = 4 * MEGABYTE
METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254}

# Sizes that each shape needs, and those that it may have.
_SHAPE_KEYS = {
    "box": ({"size_m"}, set()),
    "cylinder": ({"radius_m", "length_m"}, {"inner_radius_m", "axis", "sides"}),
    "cone": ({"radius_m", "length_m"}, {"top_radius_m", "axis", "sides"}),
    "sphere": ({"radius_m"}, {"sides"}),
}
_ANY_SHAPE_KEY = {key for needed, optional in _SHAPE_KEYS.values() for key in needed | optional}

_log = logging.getLogger(__name__)


def checked_tolerance(metres: float) -> float:
    if not 0 <= metres < math.inf:
        raise ValueError(f"it is {metres:g}; give one standard deviation in metres, such as 0.02, or 0 for exact")
    return metres + 0.0


Quaternion = Annotated[list[Number], Field(min_length=4, max_length=4), AfterValidator(unit_length)]
Names = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
Albedo = Annotated[
    list[Annotated[float, Field(ge=0, le=1)]],
    Field(min_length=3, max_length=3),
    BeforeValidator(lambda value: value if isinstance(value, list) else [value] * 3),
]


class PortTable(Table):
    position_m: Vector
    axis: Direction
    up: Direction | None = None

    @model_validator(mode="after")
    def _up_fixes_the_roll(self) -> Self:
        if self.up and are_parallel(self.axis, self.up):
            raise ValueError("up lies along axis; give a direction across it")
        return self

    def as_port(self, name: str) -> Port:
        """`up` is z unless the port faces nearly along it, and is made square to the axis."""
        axis = np.array(self.axis)
        up = np.array(self.up or ((0.0, 0.0, 1.0) if abs(axis[2]) < 0.9 else (0.0, 1.0, 0.0)))
        up = up - (up @ axis) * axis
        return Port(name, np.array(self.position_m), axis, up / np.linalg.norm(up))


class NamedPortTable(PortTable):
    name: str = Field(min_length=1)


class MarkerTable(PortTable):
    family: str
    id: int = Field(ge=0, lt=2**31)
    side_m: Length

    def as_marker(self) -> Marker:
        place = self.as_port("")
        if self.up is None:
            message = "the marker %s %d has no up, so the top of its picture is taken to point along %s"
            _log.warning(message, self.family, self.id, place.up.round(3).tolist())
        return Marker(self.family, self.id, self.side_m, place.position_m, place.axis, place.up)


class SymmetryTable(Table):
    order: int = Field(ge=0, le=360)
    port: str | None = None
    axis: Direction | None = None
    point_m: Vector | None = None

    @model_validator(mode="after")
    def _names_one_line(self) -> Self:
        if (self.port is None) == (self.axis is None) or (self.port and self.point_m):
            raise ValueError("give either port, or axis with an optional point_m")
        if self.order == 1:
            raise ValueError("order is the number of equal positions in a turn: 2 or more, or 0 for any angle")
        return self


class HingeTable(Table):
    angle_deg: Number = 0.0
    axis: Direction
    point_m: Vector = [0.0, 0.0, 0.0]
    nodes: Names = []
    boxes_m: list[Annotated[list[Vector], Field(min_length=2, max_length=2)]] = []
    name: str = ""
    range_deg: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None

    @model_validator(mode="after")
    def _is_fixed_or_free(self) -> Self:
        if self.range_deg is None:
            if "angle_deg" not in self.model_fields_set:
                raise ValueError("give angle_deg to fix the hinge, or name and range_deg to free it")
            return self
        low, high = self.range_deg
        if not self.name:
            raise ValueError("a hinge with range_deg is free, and needs a name to report its angle by")
        if not 0 < high - low <= 360:
            raise ValueError("range_deg is the lowest angle and then a higher one, at most 360 apart")
        if not low <= self.angle_deg <= high:
            raise ValueError(f"angle_deg is {self.angle_deg:g}; give one within range_deg, {low:g} to {high:g}")
        return self


class PartTable(Table):
    name: str = ""
    skip: bool = False
    position_m: Vector = [0.0, 0.0, 0.0]
    rotation_deg: Vector | None = None
    quaternion_wxyz: Quaternion | None = None
    albedo: Albedo | None = None
    tolerance_m: Annotated[float, AfterValidator(checked_tolerance)] | None = None

    mesh: str | None = None
    units: Literal["m", "cm", "mm", "in"] | None = None
    scale: Length | None = None
    leave_out: Names = []

    shape: Literal["box", "cylinder", "cone", "sphere"] | None = None
    size_m: Lengths = [1.0, 1.0, 1.0]
    radius_m: Length = 1.0
    length_m: Length = 1.0
    inner_radius_m: Number = Field(default=0.0, ge=0)
    top_radius_m: Number = Field(default=0.0, ge=0)
    axis: Direction = [0.0, 0.0, 1.0]
    sides: int = Field(default=ROUND_SIDES, ge=3, le=360)

    hinge: list[HingeTable] = []
    port: list[NamedPortTable] = []
    marker: list[MarkerTable] = []
    part: list[PartTable] = []

    @model_validator(mode="after")
    def _keys_belong_together(self) -> Self:
        given = self.model_fields_set
        for pair in ({"mesh", "shape"}, {"units", "scale"}, {"rotation_deg", "quaternion_wxyz"}):
            if pair <= given:
                raise ValueError(f"give {' or '.join(sorted(pair))}, not both")
        if self.mesh is None and (stray := given & {"units", "scale", "leave_out"}):
            raise ValueError(f"{min(stray)} belongs beside a mesh, and there is none here")
        if "albedo" in given and not (self.mesh or self.shape):
            raise ValueError("albedo belongs beside a mesh or a shape; nested parts do not inherit it")
        needed, optional = _SHAPE_KEYS.get(self.shape or "", (set(), set()))
        if missing := needed - given:
            raise ValueError(f"a {self.shape} needs {' and '.join(sorted(missing))}")
        if stray := (given & _ANY_SHAPE_KEY) - needed - optional:
            raise ValueError(f"{min(stray)} does not apply to a {self.shape or 'part with no shape'}")
        if self.inner_radius_m >= self.radius_m:
            raise ValueError("inner_radius_m must be less than radius_m")
        if not (self.mesh or self.shape or self.part):
            raise ValueError("there is nothing to see: give a mesh, a shape, or [[part]] tables")
        return self


class TargetTable(PartTable):
    format_version: int = Field(default=FORMAT_VERSION, ge=1)
    symmetry: list[SymmetryTable] = []


def read_target_table(path: Path) -> TargetTable:
    return parse_tables(read_text(path, _LARGEST_FILE_BYTES), path, TargetTable, FORMAT_VERSION)
