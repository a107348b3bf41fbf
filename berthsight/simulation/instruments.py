"""The chaser's cameras and range sensors as they truly are, and when each is read."""

import math
from dataclasses import dataclass

from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.rendering.range_sensors import Returns
from berthsight.sensors.sensor import OWN_CAMERA_NAME, SensorKind
from berthsight.settings import Settings
from berthsight.simulation.scenario import Scenario, SensorTable


@dataclass(frozen=True, eq=False)
class Instrument:
    """Its times are counted in ticks, which are the scenario's `step_s`."""

    name: str
    kind: SensorKind
    chaser_from_sensor: Pose
    camera: Camera | None
    noise_m: float | None
    returns: Returns
    period: int
    far_period: int
    first_tick: int

    def ticks_to_wait(self, tick: int, far: bool) -> int:
        """0 if it is read at this one."""
        return (self.first_tick - tick) % (self.far_period if far else self.period)


def instruments_of(scenario: Scenario, settings: Settings, camera: Camera) -> tuple[Instrument, ...]:
    """Just as the service is told of them. The stream's own camera is first."""
    tables = {table.name: table for table in scenario.sensor}
    names = [OWN_CAMERA_NAME, *(sensor.name for sensor in settings.sensors)]
    for name in (*tables, *(fault.sensor for fault in scenario.fault)):
        if name is not None and name not in names:
            source = scenario.settings or "the scenario"
            raise InputError(f"{source} has no sensor named {name!r}; it has {', '.join(map(repr, names))}")

    def habits(name: str) -> tuple[Returns, int, int, int]:
        table = tables.get(name) or SensorTable(name=name)
        period = scenario.ticks(1 / (table.fps or scenario.camera.fps))
        far_period = max(period, scenario.ticks(1 / scenario.far.fps)) if scenario.far else period
        flaws = table.dropouts, table.ghosts, table.reach_m or math.inf
        returns = Returns(*flaws, table.beams, math.radians(table.field_deg))
        return returns, period, far_period, round(table.offset_s / scenario.step_s)

    mounting = settings.chaser.chaser_from_camera
    return (
        Instrument(OWN_CAMERA_NAME, SensorKind.CAMERA, mounting, camera, None, *habits(OWN_CAMERA_NAME)),
        *(
            Instrument(s.name, s.kind, s.chaser_from_sensor, s.camera, s.noise_m, *habits(s.name))
            for s in settings.sensors
        ),
    )
