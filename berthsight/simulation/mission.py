"""A scenario joined to its target, and checked, before any run starts."""

import math
import pathlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from berthsight.cad.as_built import load_craft, port_as_built, warn_if_unlike
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import Hinge, Linkage
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.guidance.approach import Approach, lay_out, spin_is_too_fast
from berthsight.guidance.settings import Ending, Path, Plan
from berthsight.models.distance_field import DistanceField
from berthsight.models.target import Port, Target
from berthsight.numerics.arrays import Array
from berthsight.numerics.vectors import vector3
from berthsight.pilot import named_port
from berthsight.rendering.earth import EARTH_RADIUS_M
from berthsight.rendering.hinge_motion import HingeMotion
from berthsight.sensors.checks import port_frame
from berthsight.settings import Settings
from berthsight.simulation.dynamics import EARTH_GM_M3_S2
from berthsight.simulation.scenario import BUILT_IN_TARGETS, Scenario
from berthsight.simulation.vehicles import VEHICLES, Vehicle
from berthsight.training.telescope import built_in_target
from berthsight.vision.measurement import Method


@dataclass(frozen=True, eq=False)
class Mission:
    scenario: Scenario
    mesh: Mesh
    """The model's, as are `distance_field` and `port`."""
    distance_field: DistanceField
    port: Port
    vehicle: Vehicle
    camera: Camera
    settings: Settings
    """All that the service is told. It has neither the target's inertia nor its centre of mass."""
    approach: Approach
    craft: Target
    """The truth: what the camera sees and the chaser can touch."""
    body_from_port: Pose
    """Where the port truly is."""

    @cached_property
    def linkage(self) -> Linkage:
        return Linkage(self.craft.mesh, self.craft.hinges)

    def hinge_motion(self, rng: np.random.Generator) -> HingeMotion:
        """The truth of one run."""
        table = self.scenario.target
        return HingeMotion.drawn(self.linkage, table.hinge_deg, table.hinge_rate_deg_s, rng)

    @property
    def orbit_radius_m(self) -> float:
        return _orbit_radius_m(self.scenario)

    @property
    def orbit_rate_rad_s(self) -> float:
        """The true one. The service is told of none if the chaser does not report its motion."""
        return _orbit_rate_rad_s(self.scenario)

    @property
    def length_m(self) -> float:
        """The target's longest side."""
        return float(np.ptp(self.mesh.bounds, axis=0).max())


def prepare(
    scenario: Scenario,
    mesh: Mesh,
    distance_field: DistanceField,
    ports: tuple[Port, ...],
    hinges: tuple[Hinge, ...] = (),
    tolerances_m: Array | None = None,
) -> Mission:
    """Raises InputError, naming the scenario and the key, if it cannot be flown."""
    try:
        drawn = Target("", mesh, ports, hinges=hinges, tolerances_m=tolerances_m)
        mission = _joined(scenario, drawn, distance_field, _port(scenario, ports))
        mission.hinge_motion(np.random.default_rng(0))
        _check(mission)
    except InputError as error:
        raise InputError(f"scenario {scenario.name!r} cannot be flown: {error}") from error
    return mission


def _orbit_radius_m(scenario: Scenario) -> float:
    return EARTH_RADIUS_M + 1000 * scenario.orbit.altitude_km


def _orbit_rate_rad_s(scenario: Scenario) -> float:
    return math.sqrt(EARTH_GM_M3_S2 / _orbit_radius_m(scenario) ** 3)


def _port(scenario: Scenario, ports: tuple[Port, ...]) -> Port:
    if scenario.target.new_port is not None:
        return scenario.target.new_port.as_port("new_port")
    if not ports:
        raise InputError("the model has no port; train it from a target file that has one, or add [target.new_port]")
    return ports[0] if scenario.target.port is None else named_port(ports, scenario.target.port)


def _craft(scenario: Scenario, drawn: Target) -> Target:
    if (name := scenario.target.as_built) is None:
        return drawn
    craft = built_in_target(name) if name in BUILT_IN_TARGETS else load_craft(pathlib.Path(name))
    warn_if_unlike(craft, drawn.mesh)
    return craft


def _joined(scenario: Scenario, drawn: Target, distance_field: DistanceField, port: Port) -> Mission:
    vehicle, table, lens = VEHICLES[scenario.chaser.vehicle], scenario.plan, scenario.camera
    vehicle = replace(vehicle, propellant_kg=scenario.chaser.propellant_kg or vehicle.propellant_kg)
    plan = Plan(
        Path(table.path),
        Ending(table.ending),
        table.keep_out_radius_m,
        math.radians(table.corridor_half_angle_deg),
        table.final_range_m,
        tuple(table.hold_points_m),
        table.wait_for_resume,
        table.capture_range_m,
    )
    settings = Settings(
        Method(lens.method),
        port,
        vehicle.chaser,
        plan,
        vehicle.limits(1 / lens.fps),
        orbit_rate_rad_s=_orbit_rate_rad_s(scenario) if scenario.chaser.reports_motion else 0.0,
        latency_s=scenario.delay_steps * scenario.step_s,
    )
    flown = (settings.chaser, plan, settings.limits, settings.orbit_rate_rad_s)
    approach = lay_out(drawn.mesh, distance_field, port, *flown, drawn.hinges, drawn.tolerances_m)
    camera = Camera.centred(lens.width, lens.height, lens.focal_px)
    craft = _craft(scenario, drawn)
    true_port = port if scenario.target.new_port else port_as_built(craft, port)
    truth = craft, port_frame(true_port, f"port {port.name!r}")
    return Mission(scenario, drawn.mesh, distance_field, port, vehicle, camera, settings, approach, *truth)


def _check(mission: Mission) -> None:
    scenario, approach, vehicle = mission.scenario, mission.approach, mission.vehicle
    shortest = mission.length_m * (1 - scenario.start.range_spread)
    nearest_m, keep_out_m = scenario.start.range_lengths * shortest, approach.layout.keep_out_m
    if nearest_m < keep_out_m:
        raise InputError(
            f"start.range_lengths puts the start {nearest_m:.3g} m out, inside the keep-out zone of "
            f"{keep_out_m:.3g} m; make it at least {math.ceil(10 * keep_out_m / shortest) / 10:g}"
        )
    if (spin := scenario.target.spin_deg_s) and spin_is_too_fast(approach.layout, vector3(np.radians(spin))):
        raise InputError(
            f"target.spin_deg_s is {spin}, too fast for the {scenario.chaser.vehicle} to match: it can turn at "
            f"{math.degrees(approach.limits.rate_rad_s):.3g} degrees a second and fly at {vehicle.most_speed_m_s:g} m/s"
        )
    if vehicle.propellant_kg > vehicle.mass_kg / 2:
        raise InputError(f"chaser.propellant_kg is over half the {scenario.chaser.vehicle}'s {vehicle.mass_kg:g} kg")
    resumes = scenario.operator.resumes_after_s or any(command.kind == "resume" for command in scenario.command)
    if scenario.plan.wait_for_resume and not resumes:
        raise InputError(
            "plan.wait_for_resume would wait for ever; "
            'set operator.resumes_after_s, or add a [[command]] of kind "resume"'
        )
