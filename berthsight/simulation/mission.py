"""A scenario joined to its target, and checked, before any run starts."""

import pathlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.cad.as_built import load_craft, marked_as_built, port_as_built, warn_if_unlike
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import Hinge, Linkage
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.guidance.approach import Approach, lay_out
from berthsight.models.distance_field import DistanceField
from berthsight.models.target import Marker, Port, Target
from berthsight.numerics.arrays import Array
from berthsight.rendering.hinge_motion import HingeMotion
from berthsight.sensors.checks import port_frame
from berthsight.settings import Settings
from berthsight.simulation.instruments import Instrument, instruments_of
from berthsight.simulation.quaternions import Quaternion
from berthsight.simulation.refusals import check_mission
from berthsight.simulation.scenario import BUILT_IN_TARGETS, Scenario
from berthsight.simulation.told import lens_of, told_settings
from berthsight.simulation.vehicles import Vehicle, described_vehicle
from berthsight.training.telescope import built_in_target

# A body whose size is not given stops this far short of its port, which would otherwise never be first to touch.
_BEHIND_PORT_M = 0.05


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
    """With `camera`, all that the service is told."""
    approach: Approach
    craft: Target
    """The truth, as is all that follows: what the camera sees and the chaser can touch."""
    body_from_port: Pose
    instruments: tuple[Instrument, ...]
    """The stream's own camera is first."""
    added_spin_rad_s: Array = field(default_factory=lambda: np.zeros(3))
    """To the scenario's, about the port's axes."""
    drawn: Mapping[str, float] = field(default_factory=dict)
    """The sizes of the errors that `dispersed` gave it."""

    @cached_property
    def linkage(self) -> Linkage:
        return Linkage(self.craft.mesh, self.craft.hinges)

    def hinge_motion(self, rng: np.random.Generator) -> HingeMotion:
        """The truth of one run."""
        table = self.scenario.target
        return HingeMotion.drawn(self.linkage, table.hinge_deg, table.hinge_rate_deg_s, rng)

    @cached_property
    def port_from_mated_chaser(self) -> Array:
        """(3, 3) the chaser's axes when the ports are mated, in the target port's frame."""
        return np.ascontiguousarray(self.approach.chaser_from_mated.rotation.T) + 0.0

    @cached_property
    def mated_quaternion(self) -> Quaternion:
        return Rotation.from_matrix(self.port_from_mated_chaser).as_quat(scalar_first=True).tolist()

    @property
    def orbit_radius_m(self) -> float:
        return self.scenario.orbit.radius_m

    @property
    def orbit_rate_rad_s(self) -> float:
        """The true one. The service is told of none if the chaser does not report its motion."""
        return self.scenario.orbit.rate_rad_s

    @property
    def length_m(self) -> float:
        """The target's longest side."""
        return float(np.ptp(self.mesh.bounds, axis=0).max())

    @property
    def start_range_m(self) -> float:
        """Before its dispersion."""
        return self.scenario.start.range_m or self.scenario.start.range_lengths * self.length_m


def prepare(
    scenario: Scenario,
    mesh: Mesh,
    distance_field: DistanceField,
    ports: tuple[Port, ...],
    hinges: tuple[Hinge, ...] = (),
    tolerances_m: Array | None = None,
    markers: tuple[Marker, ...] = (),
) -> Mission:
    """Raises InputError, naming the scenario and the key, if it cannot be flown."""
    try:
        drawn = Target("", mesh, ports, hinges=hinges, tolerances_m=tolerances_m, markers=markers)
        mission = _joined(scenario, drawn, distance_field)
        mission.hinge_motion(np.random.default_rng(0))
        check_mission(mission)
    except InputError as error:
        raise InputError(f"scenario {scenario.name!r} cannot be flown: {error}") from error
    return mission


def _craft(scenario: Scenario, drawn: Target) -> Target:
    if (name := scenario.target.as_built) is None:
        return drawn
    craft = built_in_target(name) if name in BUILT_IN_TARGETS else load_craft(pathlib.Path(name))
    warn_if_unlike(craft, drawn.mesh)
    return marked_as_built(craft, drawn.markers)


def _joined(scenario: Scenario, drawn: Target, distance_field: DistanceField) -> Mission:
    vehicle, camera = described_vehicle(scenario.chaser), lens_of(scenario.camera)
    settings = told_settings(scenario, vehicle, drawn.ports)
    port = settings.port
    assert isinstance(port, Port)
    flown = settings.chaser, settings.plan, settings.limits, settings.orbit_rate_rad_s
    approach = lay_out(drawn.mesh, distance_field, port, *flown, drawn.hinges, drawn.tolerances_m)
    vehicle = replace(vehicle, most_rate_rad_s=max(vehicle.most_rate_rad_s, settings.limits.rate_rad_s))
    if scenario.settings and scenario.chaser.size_m is None and scenario.chaser.radius_m is None:
        radius_m = min(settings.chaser.radius_m, approach.layout.mated_centre[2] - _BEHIND_PORT_M)
        vehicle = replace(vehicle, sides_m=None, half_size_m=max(radius_m, 0.0))
    craft = _craft(scenario, drawn)
    true_port = port_as_built(craft, port) if port in drawn.ports else port
    truth = craft, port_frame(true_port, f"port {port.name!r}"), instruments_of(scenario, settings, camera)
    return Mission(scenario, drawn.mesh, distance_field, port, vehicle, camera, settings, approach, *truth)
