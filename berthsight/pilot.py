"""All of a pipeline that comes after vision: the filter and guidance, set up from a stream's settings."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.hinges import Hinge
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.guidance.advice import Advice
from berthsight.guidance.approach import lay_out
from berthsight.guidance.guide import Guide
from berthsight.guidance.rendezvous import Afar, Rendezvous
from berthsight.guidance.settings import Command
from berthsight.guidance.unreported_motion import as_changes, with_target_still
from berthsight.models.distance_field import DistanceField
from berthsight.models.model import TargetModel
from berthsight.models.target import Port
from berthsight.navigation.dead_reckoning import DeadReckoning
from berthsight.navigation.far_navigator import FarNavigator
from berthsight.navigation.navigator import Navigator
from berthsight.navigation.state import State
from berthsight.numerics.arrays import Array
from berthsight.numerics.vectors import from_axes
from berthsight.sensors.sighting import RelativeMotion, Sighting
from berthsight.settings import Settings
from berthsight.vision.measurement import Measurement

# A pose from beyond this many radii of the mesh is for the far phases, and one within the second ends the far filter.
_FAR_RADII, _NEAR_RADII = 28.0, 2.0
_USUAL_FOCAL_PX = 700.0
# The brightness of a target that only another camera sees. It is too dim to measure, but it is not in the dark.
_GLIMMER = 1e-30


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
        focal_px: float = _USUAL_FOCAL_PX,
    ) -> None:
        """`focal_px` is that of the stream's own camera."""
        self.settings = s = settings
        flown = s.port is not None and not s.plan.advisory
        self._reckoning = DeadReckoning(s.limits.acceleration_m_s2, s.limits.lifetime_s, s.latency_s) if flown else None
        mounting = s.chaser.chaser_from_camera
        self._chaser_axes = s.chaser.chaser_from_camera.rotation.tolist()
        longer = {
            each.name for each in s.sensors if each.kind == "camera" and each.camera and each.camera.fx > focal_px
        }
        self._short_lived = longer | {each.name for each in s.sensors if each.kind == "range"}
        self.approach = self._guide = rendezvous = None
        self._far_m, near_m = _FAR_RADII * mesh.radius, _NEAR_RADII * mesh.radius
        if s.port is not None:
            port = named_port(ports, s.port) if isinstance(s.port, str) else s.port
            flight = s.chaser, s.plan, s.limits, s.orbit_rate_rad_s
            self.approach = lay_out(mesh, distance_field, port, *flight, hinges, tolerances_m)
            if flown:
                finest_px = max([focal_px, *(e.camera.fx for e in s.sensors if e.camera and e.kind == "camera")])
                rendezvous = Rendezvous(self.approach, mesh.radius, finest_px, s.latency_s)
                self._far_m, near_m = max(self._far_m, 2 * rendezvous.handover_m), self.approach.layout.keep_out_m
            self._guide = Guide(self.approach, distance_field, hold_points_released, rendezvous)
        spans_m = near_m if flown and s.plan.wait_out_eclipse else self._far_m, near_m
        self.far = FarNavigator(mesh, mounting, s.orbit_rate_rad_s, s.uncertainty, s.sensors, focal_px, spans_m)
        self.navigator = Navigator(
            mesh, mounting, s.mass, s.orbit_rate_rad_s, s.latency_s, self._reckoning, s.uncertainty, hinges, self.far
        )

    @staticmethod
    def of(
        model: TargetModel, settings: Settings, hold_points_released: int = 0, focal_px: float = _USUAL_FOCAL_PX
    ) -> Pilot:
        hull = model.mesh, model.distance_field
        return Pilot(*hull, model.ports, settings, hold_points_released, model.hinges, model.tolerances_m, focal_px)

    @property
    def is_close(self) -> bool:
        """Whether poses have the target so near that a spot of light says nothing of it."""
        return not self.far.filter.running and self.navigator.range_m < self._far_m

    def is_near(self, prior: Pose | None) -> bool:
        """Whether a prior pose says as much. A stream that resumes close in may still be given a hint from far off."""
        return prior is not None and prior.range_m < self._far_m

    @property
    def is_far(self) -> bool:
        """Whether nothing waits on a pose."""
        if self._guide and self._reckoning:
            return self._guide.is_far
        return self.far.filter.running and self.far.filter.range_m > self._far_m

    def relative(self) -> RelativeMotion | None:
        """What the filter with no attitude says, carried forward by the latency."""
        return self.far.filter.relative(self.settings.latency_s) if self.far.filter.running else None

    def advise(
        self,
        state: State | None,
        measurement: Measurement,
        command: Command = Command.NONE,
        earlier_commands: tuple[Command, ...] = (),
        sighting: Sighting | None = None,
    ) -> tuple[Advice | None, Array | None]:
        """The advice on the navigator's last step, and its velocity change in the camera's axes."""
        if self._guide is None:
            return None, None
        self._guide.catch_up(earlier_commands)
        own = self.navigator.own_motion()
        if self._reckoning is None or self.approach is None or state is None or state.inertial:
            afar = self._afar(measurement, sighting) if self.far.knows_anything else None
            advice = self._guide.step(state, own, measurement, command, afar)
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

    def _afar(self, measurement: Measurement, sighting: Sighting | None) -> Afar:
        far, known = self.far, self.far.filter
        undecided = not known.running or (sighting is not None and sighting.bearing_camera is None)
        if not known.running:
            remote = far.nearest_m > self._far_m
            return Afar(None, math.inf, 0.0, undecided, remote, far.elapsed_s, 0.0, retracted_s=far.retracted_s)
        remote = known.range_m > self._far_m
        lasts = not measurement.sensors_used or not self._short_lived.issuperset(measurement.sensors_used)
        brightness = (sighting and sighting.brightness) or 0.0
        if far.brightness is not None and (brightness or measurement.valid):
            brightness = max(far.brightness, _GLIMMER)
        light = math.inf if measurement.valid and lasts else brightness * known.range_m**2
        seen = undecided, remote, far.elapsed_s, light, lasts, far.announced, far.leaps, far.retracted_s, far.imaged
        return Afar(self.relative(), known.range_share, known.watched_s, *seen)


def named_port(ports: tuple[Port, ...], name: str) -> Port:
    for port in ports:
        if port.name == name:
            return port
    known = f"it has {', '.join(repr(port.name) for port in ports)}" if ports else "it has none, so give a position"
    raise InputError(f"the target has no port named {name!r}; {known}")
