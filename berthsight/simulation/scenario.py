"""What a scenario file may say. docs/simulation.md is its reference."""

# pydantic copies each default, so a list is safe as one.
# ruff: noqa: RUF012

from __future__ import annotations

import math
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import Field, ValidationError, field_validator, model_validator

from berthsight.cad.target_schema import PortTable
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
)
from berthsight.errors import InputError
from berthsight.rendering.earth import EARTH_RADIUS_M
from berthsight.simulation.dynamics import EARTH_GM_M3_S2

FORMAT_VERSION = 3
"""Each format only adds keys and kinds of fault, so a file of an earlier one is read as it is."""
MOST_BUFFERS = 8
NAMES = (
    "vbar",
    "rbar",
    "spiral",
    "spinning",
    "circular",
    "berthing",
    "free-flyer",
    "blackout",
    "arrays",
    "drawing",
    "sensors",
    "rendezvous",
)
BuiltInTarget = Literal["telescope", "relay", "telescope_drawing"]
BUILT_IN_TARGETS = get_args(BuiltInTarget)

Seconds = Annotated[float, Field(ge=0, le=1e5)]
Size = Annotated[float, Field(ge=0.01, le=100)]
# Degrees or metres a second.
Rates = Annotated[list[Annotated[float, Field(ge=-90, le=90)]], Field(min_length=3, max_length=3)]
Degrees = Annotated[float, Field(ge=-1e4, le=1e4)] | Literal["random"]
FaultKind = Literal[
    "lost-frames",
    "frozen-frames",
    "black-frames",
    "glare",
    "weak-thruster",
    "dropped-connection",
    "server-killed",
    "push",
    "darkness",
    "surround",
    "burnt-in-clock",
    "clock-step",
    "wrong-times",
    "wrong-attitude",
    "stuck-thruster",
]
LieKind = Literal["frozen-sensor", "stuck-sensor", "late-sensor", "turned-sensor"]
# The keys that only some kinds of fault take; those that they need; and the kinds that take no time.
_OWNERS = {
    "share": ("lost-frames", "weak-thruster"),
    "thruster": ("weak-thruster", "stuck-thruster"),
    "delta_v_m_s": ("push",),
    "buffers": ("frozen-frames",),
    "radius_px": ("surround",),
    "offset_s": ("clock-step", "wrong-times"),
    "sensor": get_args(LieKind),
    "late_s": ("late-sensor",),
    "turn_deg": ("turned-sensor",),
}
_NEEDED, _INSTANT = ("delta_v_m_s", "offset_s", "sensor"), ("push", "clock-step")
# The keys that only some kinds of sensor take.
_SENSOR_OWNERS = {
    **dict.fromkeys(("width", "height", "focal_px", "calibration"), ("camera", "depth")),
    **dict.fromkeys(("dropouts", "ghosts", "reach_m"), ("depth", "lidar", "range")),
    **dict.fromkeys(("beams", "field_deg"), ("lidar",)),
}


def _require_rigid(moments: list[float]) -> None:
    if 2 * max(moments) > sum(moments) * 1.0001:
        raise ValueError("no rigid body has these moments: none may be more than the other two together")


class TargetTable(Table):
    model: str | None = None
    port: str | None = None
    new_port: PortTable | None = None
    facing: Direction = [-1.0, 0.0, 0.0]
    up: Direction | None = None
    spin_deg_s: Rates | None = None
    moments: Lengths = [1.0, 0.85, 0.6]
    centre_of_mass_m: Vector | None = None
    built_in: BuiltInTarget = "telescope"
    as_built: str | None = Field(default=None, min_length=1)
    hinge_deg: Degrees | dict[str, Degrees] | None = None
    hinge_rate_deg_s: Degrees | dict[str, Degrees] | None = None

    @field_validator("hinge_deg", "hinge_rate_deg_s", mode="wrap")
    @classmethod
    def _says_what_it_takes(cls, value: object, handler: Callable[[object], object]) -> object:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError('give a number, "random", or a table of those by the hinges\' names') from None

    @model_validator(mode="after")
    def _can_be(self) -> Self:
        if self.port is not None and self.new_port is not None:
            raise ValueError("give port or new_port, not both")
        if self.up is not None and are_parallel(self.facing, self.up):
            raise ValueError("up must point across facing")
        _require_rigid(self.moments)
        return self


class StartTable(Table):
    direction: Direction = [-1.0, 0.0, 0.0]
    range_lengths: float = Field(default=3.5, gt=0, le=100)
    range_spread: float = Field(default=0.1, ge=0, le=0.9)
    angle_spread_deg: float = Field(default=10.0, ge=0, le=45)
    range_m: float | None = Field(default=None, gt=0, le=5e4)
    pointing_spread_deg: float | None = Field(default=None, ge=0, le=45)


class GroundTable(Table):
    range_error_share: float = Field(default=0.2, gt=0, le=0.9)
    lasts_s: Seconds = 60.0


class FarTable(Table):
    beyond_m: Length = 200.0
    fps: float = Field(default=0.5, ge=0.01, le=60)
    step_s: float = Field(default=1.0, gt=0, le=1)


class LampTable(Table):
    reach_m: Length = 25.0
    half_angle_deg: float = Field(default=30.0, ge=1, le=90)
    position_m: Vector | None = None
    always: bool = False


class DispersionTable(Table):
    spin_deg_s: float = Field(default=0.0, ge=0, le=30)
    inertia_share: float = Field(default=0.0, ge=0, le=0.3)
    sun_deg: float | None = Field(default=None, ge=0, le=180)
    focal_share: float = Field(default=0.0, ge=0, le=0.2)
    principal_point_px: float = Field(default=0.0, ge=0, le=100)
    mounting_deg: float = Field(default=0.0, ge=0, le=10)
    mounting_m: float = Field(default=0.0, ge=0, le=1)
    mesh: bool = False


class ChaserTable(Table):
    vehicle: Literal["servicer", "free-flyer"] = "servicer"
    thrust_error: float = Field(default=0.05, ge=0, le=0.3)
    propellant_kg: Length | None = None
    reports_motion: bool = True
    burns: Literal["measured", "commanded"] = "measured"
    mass_kg: float | None = Field(default=None, ge=0.1, le=1e6)
    moments_kg_m2: Lengths | None = None
    size_m: Annotated[list[Size], Field(min_length=3, max_length=3)] | None = None
    radius_m: Size | None = None
    probe_m: Size | None = None
    camera_m: Vector | None = None
    thrust_n: float | None = Field(default=None, ge=1e-4, le=1e5)
    thruster_arm_m: Size | None = None
    least_pulse_s: float | None = Field(default=None, ge=1e-4, le=0.1)
    specific_impulse_s: float | None = Field(default=None, ge=1, le=1e4)

    @model_validator(mode="after")
    def _can_be(self) -> Self:
        if self.size_m is not None and self.radius_m is not None:
            raise ValueError("give size_m for a box or radius_m for a sphere, not both")
        _require_rigid(self.moments_kg_m2 or [1, 1, 1])
        return self


class OrbitTable(Table):
    altitude_km: float = Field(default=400.0, ge=150, le=50_000)
    sun: Direction = [-0.6, 0.53, -0.6]

    @property
    def radius_m(self) -> float:
        return EARTH_RADIUS_M + 1000 * self.altitude_km

    @property
    def rate_rad_s(self) -> float:
        return math.sqrt(EARTH_GM_M3_S2 / self.radius_m**3)


class LensTable(Table):
    width: int = Field(default=640, ge=64, le=4096)
    height: int = Field(default=480, ge=64, le=4096)
    focal_px: float = Field(default=560.0, ge=30, le=1e5)
    calibration: str | None = Field(default=None, min_length=1)


class CameraTable(LensTable):
    fps: float = Field(default=2.0, ge=0.5, le=60)
    delay_s: float = Field(default=0.2, ge=0, le=2)
    noise_levels: float = Field(default=1.5, ge=0, le=100)
    renderer: Literal["raster", "pyrender"] = "raster"
    method: Literal["auto", "signature"] = "auto"
    glare: bool | None = None
    stars: int = Field(default=0, ge=0, le=1_000_000)
    cosmic_rays: float = Field(default=0.0, ge=0, le=1000)
    hot_pixels: int = Field(default=0, ge=0, le=100_000)


class SensorTable(LensTable):
    name: str
    kind: Literal["camera", "depth", "lidar", "range"] | None = None
    position_m: Vector | None = None
    quaternion_wxyz: Annotated[list[Number], Field(min_length=4, max_length=4)] | None = None
    noise_m: float | None = None
    fps: float | None = Field(default=None, ge=0.01, le=60)
    offset_s: float = Field(default=0.0, ge=0, le=100)
    dropouts: float = Field(default=0.0, ge=0, le=1)
    ghosts: float = Field(default=0.0, ge=0, le=1)
    reach_m: Length | None = None
    beams: int = Field(default=4096, ge=4, le=1_000_000)
    field_deg: float = Field(default=50.0, ge=0.5, le=120)

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        for key, kinds in _SENSOR_OWNERS.items():
            if self.kind not in (None, *kinds) and getattr(self, key) != SensorTable.model_fields[key].default:
                raise ValueError(f"{key} is for {' and '.join(kinds)}, not {self.kind}")
        if self.quaternion_wxyz is not None and abs(math.hypot(*self.quaternion_wxyz) - 1) > 0.1:
            raise ValueError("quaternion_wxyz must have length 1")
        return self


class PlanTable(Table):
    path: Literal["port_axis", "vbar", "rbar", "circular", "spiral"] = "port_axis"
    ending: Literal["docking", "berthing"] = "docking"
    keep_out_radius_m: Length | None = None
    corridor_half_angle_deg: float = Field(default=10.0, ge=1, le=55)
    final_range_m: Length | None = None
    capture_range_m: Length | None = None
    hold_points_m: list[Length] = []
    wait_for_resume: bool = False
    wait_out_eclipse: bool = False


class Event(Table):
    """It starts `after_s` from the first frame at which the phase is reported with the ports within the range."""

    phase: Literal["fly_around", "hold", "approach", "final_approach", "retreat", "abort"] | None = None
    range_m: Length | None = None
    after_s: Seconds = 0.0

    @property
    def lasts_s(self) -> float:
        return 0.0


class FaultTable(Event):
    kind: Literal[FaultKind, LieKind]
    duration_s: Annotated[float, Field(gt=0, le=1e5)] | None = None
    share: float | None = Field(default=None, ge=0, le=1)
    thruster: int | None = Field(default=None, ge=0, le=11)
    delta_v_m_s: Rates | None = None
    buffers: int | None = Field(default=None, ge=1, le=MOST_BUFFERS)
    radius_px: float | None = Field(default=None, gt=0, le=1e4)
    offset_s: float | None = Field(default=None, ge=-1e7, le=1e7)
    sensor: str | None = None
    late_s: float | None = Field(default=None, gt=0, le=60)
    turn_deg: float | None = Field(default=None, gt=0, le=90)

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        for key, kinds in _OWNERS.items():
            if getattr(self, key) is not None and self.kind not in kinds:
                raise ValueError(f"{key} is for {' and '.join(kinds)}, not {self.kind}")
            if getattr(self, key) is None and self.kind in kinds and key in _NEEDED:
                raise ValueError(f"a fault of kind {self.kind} needs {key}")
        if self.kind in _INSTANT and self.duration_s is not None:
            raise ValueError(f"a {self.kind} is instant, and takes no duration_s")
        return self

    @property
    def label(self) -> str:
        return f"{self.kind} ({self.sensor})" if self.sensor else self.kind

    @property
    def lasts_s(self) -> float:
        return 0.0 if self.kind in _INSTANT else self.duration_s or math.inf


class CommandTable(Event):
    kind: Literal["hold", "resume", "abort"]


class OperatorTable(Table):
    resumes_after_s: Annotated[float, Field(ge=1, le=1e5)] | None = None


class Scenario(Table):
    format_version: Literal[1, 2, 3] = 3
    name: str = ""
    time_limit_s: Annotated[float, Field(gt=0, le=1e5)] = 1500.0
    target: TargetTable = TargetTable()
    start: StartTable = StartTable()
    chaser: ChaserTable = ChaserTable()
    orbit: OrbitTable = OrbitTable()
    camera: CameraTable = CameraTable()
    plan: PlanTable = PlanTable()
    operator: OperatorTable = OperatorTable()
    fault: list[FaultTable] = []
    command: list[CommandTable] = []
    settings: str | None = Field(default=None, min_length=1)
    limits: dict[str, Any] = {}
    uncertainty: dict[str, Any] = {}
    """These two are checked as a settings file's are."""
    sensor: list[SensorTable] = []
    lamp: LampTable | None = None
    ground: GroundTable | None = None
    far: FarTable | None = None
    dispersion: DispersionTable = DispersionTable()

    @property
    def step_s(self) -> float:
        """The controllers' period: a tenth of a second at most, and a whole number of them to a frame."""
        return 1 / self.camera.fps / math.ceil(10 / self.camera.fps - 1e-9)

    @property
    def delay_steps(self) -> int:
        return math.ceil(self.camera.delay_s / self.step_s - 1e-9)

    @property
    def delay_s(self) -> float:
        return self.delay_steps * self.step_s

    @property
    def shows_sun(self) -> bool:
        """Formats 1 and 2 had no glare, and are flown without it."""
        return self.format_version >= 3 if self.camera.glare is None else self.camera.glare

    def ticks(self, span_s: float) -> int:
        """The nearest whole number of steps, and at least one."""
        return max(1, round(span_s / self.step_s))


_Table = TypeVar("_Table", bound=Table)


def built_in_text(name: str) -> str:
    return resources.files(__package__).joinpath("scenarios", f"{name}.toml").read_text("utf-8")


def load_scenario(name_or_path: str | Path) -> Scenario:
    """A built-in scenario, or a file. The files that it names are relative to its folder, and come back resolved."""
    path = Path(name_or_path)
    if name_or_path in NAMES:
        text = built_in_text(str(name_or_path))
    elif path.suffix or path.is_file():
        text = read_text(path, MEGABYTE)
    else:
        raise InputError(f"no scenario is called {str(name_or_path)!r}; give a TOML file or one of {', '.join(NAMES)}")
    scenario = parse_tables(text, path, Scenario, FORMAT_VERSION)
    if not scenario.model_fields_set:
        raise InputError(f"{path} says nothing; start from `berthsight simulate vbar --print`")

    def resolved(table: _Table, *keys: str) -> _Table:
        files = {key: file for key in keys if (file := getattr(table, key)) is not None}
        return table.model_copy(update={key: str(path.parent / file.replace("\\", "/")) for key, file in files.items()})

    as_built = [] if scenario.target.as_built in BUILT_IN_TARGETS else ["as_built"]
    tables = {
        "target": resolved(scenario.target, "model", *as_built),
        "camera": resolved(scenario.camera, "calibration"),
        "sensor": [resolved(each, "calibration") for each in scenario.sensor],
    }
    return resolved(scenario, "settings").model_copy(update={"name": scenario.name or path.stem, **tables})
