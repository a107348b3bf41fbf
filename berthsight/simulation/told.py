"""All that the service is told: the user's settings file as it is, or settings that follow from the scenario."""

import logging
import math
import pathlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace

from berthsight.datasets.camera_files import load_camera
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.guidance.settings import Ending, Path, Plan
from berthsight.models.target import Port
from berthsight.pilot import named_port
from berthsight.sensors.sensor import Sensor, SensorKind
from berthsight.settings import Settings
from berthsight.settings_file import load_settings, settings_from
from berthsight.simulation.scenario import LensTable, Scenario, SensorTable
from berthsight.simulation.vehicles import Vehicle
from berthsight.vision.measurement import Method

# A stated orbit rate that is further than this share from the true one is more likely an oversight than a trial.
_ORBIT_RATE_SHARE = 0.01
# Beside whole tables, a settings file takes the place of these keys of a scenario.
_REPLACED = {"camera": ("method",), "chaser": ("probe_m", "camera_m")}
_REPLACED_OF_A_SENSOR = ("position_m", "quaternion_wxyz", "noise_m", *LensTable.model_fields)

_log = logging.getLogger(__name__)


def lens_of(table: LensTable) -> Camera:
    if table.calibration is not None:
        return load_camera(table.calibration)
    return Camera.centred(table.width, table.height, table.focal_px)


def told_settings(scenario: Scenario, vehicle: Vehicle, ports: tuple[Port, ...]) -> Settings:
    """Their port is a `Port`, never a name."""
    if scenario.settings is None:
        return _from_scenario(scenario, vehicle, _port(scenario, ports))
    settings = load_settings(scenario.settings)
    _warn_of_untruths(scenario, settings)
    port = named_port(ports, settings.port) if isinstance(settings.port, str) else settings.port
    return replace(settings, port=port or _port(scenario, ports))


def replaced_keys(scenario: Scenario) -> list[str]:
    """The keys that the scenario changes and that are not flown, since its settings file says otherwise."""
    if scenario.settings is None:
        return []
    tables = [(name, getattr(scenario, name), keys) for name, keys in _REPLACED.items()]
    tables += [(f"sensor.{number}", each, _REPLACED_OF_A_SENSOR) for number, each in enumerate(scenario.sensor, 1)]
    return [
        f"{name}.{key}"
        for name, table, keys in tables
        for key in table.model_dump(include=set(keys), exclude_defaults=True)
    ]


def dotted(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """The values of nested tables that are not None, by names such as `limits.contact.roll_rad`."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from dotted(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, value


def _port(scenario: Scenario, ports: tuple[Port, ...]) -> Port:
    if scenario.target.new_port is not None:
        return scenario.target.new_port.as_port("new_port")
    if not ports:
        raise InputError("the model has no port; train it from a target file that has one, or add [target.new_port]")
    return ports[0] if scenario.target.port is None else named_port(ports, scenario.target.port)


def _from_scenario(scenario: Scenario, vehicle: Vehicle, port: Port) -> Settings:
    table, chaser = scenario.plan, vehicle.chaser
    limits = vehicle.limits(1 / scenario.camera.fps, 1 / scenario.far.fps if scenario.far else 0.0)
    stated = {"limits": scenario.limits, "uncertainty": scenario.uncertainty}
    try:
        settings = settings_from(None, dict(dotted(asdict(limits), "limits.")) | dict(dotted(stated)))
    except InputError as error:
        raise InputError(str(error).removeprefix("the parameters: ")) from error
    plan = Plan(
        Path(table.path),
        Ending(table.ending),
        table.keep_out_radius_m,
        math.radians(table.corridor_half_angle_deg),
        table.final_range_m,
        tuple(table.hold_points_m),
        table.wait_for_resume,
        table.capture_range_m,
        wait_out_eclipse=table.wait_out_eclipse,
    )
    return replace(
        settings,
        method=Method(scenario.camera.method),
        port=port,
        chaser=chaser,
        plan=plan,
        orbit_rate_rad_s=scenario.orbit.rate_rad_s if scenario.chaser.reports_motion else 0.0,
        latency_s=scenario.delay_s,
        sensors=tuple(_sensor(each, chaser.chaser_from_camera) for each in scenario.sensor),
    )


def _sensor(table: SensorTable, chaser_from_camera: Pose) -> Sensor:
    if table.kind is None:
        raise InputError(f"the sensor {table.name!r} needs a kind: one of {', '.join(SensorKind)}")
    quaternion, position = table.quaternion_wxyz or chaser_from_camera.quaternion_wxyz, table.position_m
    mounting = Pose.from_quaternion_wxyz(quaternion, position or chaser_from_camera.translation)
    lens = lens_of(table) if table.kind in ("camera", "depth") else None
    return Sensor(table.name, SensorKind(table.kind), mounting, lens, table.noise_m)


def _warn_of_untruths(scenario: Scenario, settings: Settings) -> None:
    """Only warnings, since flying on wrong settings is a fair test."""
    file, rate = pathlib.Path(scenario.settings or "").name, scenario.orbit.rate_rad_s
    if keys := replaced_keys(scenario):
        _log.warning("%s takes the place of the scenario's %s; state them there to fly them", file, ", ".join(keys))
    if abs(settings.latency_s - scenario.delay_s) > scenario.step_s / 2:
        message = "%s has latency_s = %g, and answers will come %g s late; camera.delay_s in the scenario sets that"
        _log.warning(message, file, settings.latency_s, scenario.delay_s)
    if scenario.chaser.reports_motion and abs(settings.orbit_rate_rad_s / rate - 1) > _ORBIT_RATE_SHARE:
        message = "%s has orbit_rate_rad_s = %g, and the orbit's is %.6f; orbit.altitude_km in the scenario sets that"
        _log.warning(message, file, settings.orbit_rate_rad_s, rate)
