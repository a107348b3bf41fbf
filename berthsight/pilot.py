"""All of a pipeline that comes after vision: the filter and guidance, set up from a stream's settings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.hinges import Hinge
from berthsight.geometry.mesh import Mesh
from berthsight.guidance.advice import Advice
from berthsight.guidance.approach import lay_out
from berthsight.guidance.guide import Guide
from berthsight.guidance.settings import Command
from berthsight.guidance.unreported_motion import as_changes, with_target_still
from berthsight.models.distance_field import DistanceField
from berthsight.models.model import TargetModel
from berthsight.models.target import Port
from berthsight.navigation.dead_reckoning import DeadReckoning
from berthsight.navigation.navigator import Navigator
from berthsight.navigation.state import State
from berthsight.numerics.arrays import Array
from berthsight.numerics.vectors import from_axes
from berthsight.settings import Settings
from berthsight.vision.measurement import Measurement


class Pilot:
    """All of a pipeline that comes after vision."""

    def __init__(
        self,
        mesh: Mesh,
        distance_field: DistanceField,
        ports: tuple[Port, ...],
        settings: Settings,
        hold_points_released: int = 0,
        hinges: tuple[Hinge, ...] = (),
        tolerances_m: Array | None = None,
    ) -> None:
        self.settings = s = settings
        flown = s.port is not None and not s.plan.advisory
        self._reckoning = DeadReckoning(s.limits.acceleration_m_s2, s.limits.lifetime_s, s.latency_s) if flown else None
        mounting = s.chaser.chaser_from_camera
        self.navigator = Navigator(
            mesh, mounting, s.mass, s.orbit_rate_rad_s, s.latency_s, self._reckoning, s.uncertainty, hinges
        )
        self._chaser_axes = s.chaser.chaser_from_camera.rotation.tolist()
        self.approach = self._guide = None
        if s.port is not None:
            port = named_port(ports, s.port) if isinstance(s.port, str) else s.port
            flight = s.chaser, s.plan, s.limits, s.orbit_rate_rad_s
            self.approach = lay_out(mesh, distance_field, port, *flight, hinges, tolerances_m)
            self._guide = Guide(self.approach, distance_field, hold_points_released)

    @staticmethod
    def of(model: TargetModel, settings: Settings, hold_points_released: int = 0) -> Pilot:
        hull = model.mesh, model.distance_field
        return Pilot(*hull, model.ports, settings, hold_points_released, model.hinges, model.tolerances_m)

    def advise(
        self,
        state: State | None,
        measurement: Measurement,
        command: Command = Command.NONE,
        earlier_commands: tuple[Command, ...] = (),
    ) -> tuple[Advice | None, Array | None]:
        """The advice on the navigator's last step, and its velocity change in the camera's axes."""
        if self._guide is None:
            return None, None
        self._guide.catch_up(earlier_commands)
        own = self.navigator.own_motion()
        if self._reckoning is None or self.approach is None or state is None or state.inertial:
            advice = self._guide.step(state, own, measurement, command)
        else:
            state, own = with_target_still(state, own, self.approach)
            advice = self._guide.step(state, own, measurement, command)
            if advice.correction:
                correction = as_changes(advice.correction, own.rate_chaser_rad_s, measured=state.age_s == 0)
                advice, given = replace(advice, correction=correction), correction.manoeuvre
                self._reckoning.note(given.delta_v_chaser_m_s, given.turn_chaser_rad, given.rate_chaser_rad_s)
        if advice.correction is None or not measurement.valid:
            return advice, None
        return advice, np.array(from_axes(self._chaser_axes, advice.correction.manoeuvre.delta_v_chaser_m_s.tolist()))


def named_port(ports: tuple[Port, ...], name: str) -> Port:
    for port in ports:
        if port.name == name:
            return port
    known = f"it has {', '.join(repr(port.name) for port in ports)}" if ports else "it has none, so give a position"
    raise InputError(f"the target has no port named {name!r}; {known}")
