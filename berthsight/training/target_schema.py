"""What a target file may say. docs/retraining.md is its reference."""

from __future__ import annotations

import difflib
import math
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from berthsight.datasets.text import MEGABYTE, read_text, require_shallow, too_deep
from berthsight.errors import InputError
from berthsight.training.primitives import ROUND_SIDES

FORMAT_VERSION = 1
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


def _unit_length(vector: list[float]) -> list[float]:
    length = math.hypot(*vector)
    if length < 1e-9:
        raise ValueError("it has no length, so it gives no direction")
    return [value / length for value in vector]


Number = Annotated[float, Field(ge=-1e9, le=1e9)]
Length = Annotated[float, Field(gt=0, le=1e9)]
Vector = Annotated[list[Number], Field(min_length=3, max_length=3)]
Direction = Annotated[Vector, AfterValidator(_unit_length)]
Quaternion = Annotated[list[Number], Field(min_length=4, max_length=4), AfterValidator(_unit_length)]
Names = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
Albedo = Annotated[
    list[Annotated[float, Field(ge=0, le=1)]],
    Field(min_length=3, max_length=3),
    BeforeValidator(lambda value: value if isinstance(value, list) else [value] * 3),
]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class PortTable(_Table):
    name: str = Field(min_length=1)
    position_m: Vector
    axis: Direction
    up: Direction | None = None

    @model_validator(mode="after")
    def _up_fixes_the_roll(self) -> Self:
        if self.up and abs(sum(a * b for a, b in zip(self.axis, self.up, strict=True))) > 0.999:
            raise ValueError("up lies along axis; give a direction across the port")
        return self


class SymmetryTable(_Table):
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


class HingeTable(_Table):
    angle_deg: Number
    axis: Direction
    point_m: Vector = [0.0, 0.0, 0.0]
    nodes: Names = []


class PartTable(_Table):
    name: str = ""
    skip: bool = False
    position_m: Vector = [0.0, 0.0, 0.0]
    rotation_deg: Vector | None = None
    quaternion_wxyz: Quaternion | None = None
    albedo: Albedo | None = None

    mesh: str | None = None
    units: Literal["m", "cm", "mm", "in"] | None = None
    scale: Length | None = None
    leave_out: Names = []

    shape: Literal["box", "cylinder", "cone", "sphere"] | None = None
    size_m: Annotated[list[Length], Field(min_length=3, max_length=3)] = [1.0, 1.0, 1.0]
    radius_m: Length = 1.0
    length_m: Length = 1.0
    inner_radius_m: Number = Field(default=0.0, ge=0)
    top_radius_m: Number = Field(default=0.0, ge=0)
    axis: Direction = [0.0, 0.0, 1.0]
    sides: int = Field(default=ROUND_SIDES, ge=3, le=360)

    hinge: list[HingeTable] = []
    port: list[PortTable] = []
    part: list[PartTable] = []

    @model_validator(mode="after")
    def _keys_belong_together(self) -> Self:
        given = self.model_fields_set
        for pair in ({"mesh", "shape"}, {"units", "scale"}, {"rotation_deg", "quaternion_wxyz"}):
            if pair <= given:
                raise ValueError(f"give {' or '.join(sorted(pair))}, not both")
        if self.mesh is None and (stray := given & {"units", "scale", "leave_out"}):
            raise ValueError(f"{min(stray)} belongs beside a mesh, and there is none here")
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
    try:
        document = tomllib.loads(read_text(path, _LARGEST_FILE_BYTES))
    except tomllib.TOMLDecodeError as error:
        hint = (
            "; write a Windows path with / or in 'single quotes'" if "\\" in str(error) or "hex" in str(error) else ""
        )
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from error
    except RecursionError:
        raise too_deep(path) from None
    require_shallow(document, path)
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} is of format {version}, and this Berthsight reads {FORMAT_VERSION}; upgrade it")
    try:
        return TargetTable.model_validate(document)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and is the better thing to report.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(f"{path}: {_explained(first)}") from error


def _explained(problem: Any) -> str:
    place = "".join(f" {step + 1}" if isinstance(step, int) else f", {step}" for step in problem["loc"])[2:]
    if problem["type"] == "extra_forbidden":
        within = next((step for step in reversed(problem["loc"][:-1]) if isinstance(step, str)), "")
        tables: dict[str, type[_Table]] = {"port": PortTable, "symmetry": SymmetryTable, "hinge": HingeTable}
        keys = list(tables.get(within, PartTable if within else TargetTable).model_fields)
        close = difflib.get_close_matches(problem["loc"][-1].lower(), keys, 1)
        return f"{place}: no such key; " + (f"did you mean {close[0]}?" if close else f"the keys are {', '.join(keys)}")
    cause = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "list_type" and problem["loc"][-1] in ("part", "port", "hinge", "symmetry"):
        cause = f"write its heading with two brackets, [[{problem['loc'][-1]}]]"
    return f"{place}: {cause[0].lower()}{cause[1:]}" if place else cause
