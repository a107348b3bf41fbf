"""Taking the chaser's readings, and the ways in which a sensor lies."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation
from berthsight.rendering.range_sensors import range_reading
from berthsight.rendering.synthetic_camera import SyntheticCamera
from berthsight.sensors.readings import Reading
from berthsight.sensors.sensor import OWN_CAMERA_NAME, Sensor, SensorKind
from berthsight.simulation.camera_faults import FaultyCamera
from berthsight.simulation.instruments import Instrument
from berthsight.simulation.mission import Mission
from berthsight.simulation.scenario import FaultTable
from berthsight.simulation.world import World

# How late a late sensor is, and how far a turned one is turned, unless the scenario says.
_LATE_S, _TURN_DEG = 2.0, 3.0
_NO_IMAGE = np.zeros((1, 1), np.uint8)


def synthetic_camera(mission: Mission, instrument: Instrument) -> SyntheticCamera:
    assert instrument.camera is not None
    craft, renderer = mission.craft, mission.scenario.camera.renderer
    return SyntheticCamera(craft.mesh, instrument.camera, renderer, craft.hinges, craft.markers)


class Rig:
    """`camera` draws the stream's own frames. With none, no camera's frames are drawn."""

    def __init__(self, mission: Mission, camera: SyntheticCamera | None, rng: np.random.Generator) -> None:
        further = [each for each in mission.instruments[1:] if camera and each.kind is SensorKind.CAMERA]
        self._cameras = {each.name: FaultyCamera(synthetic_camera(mission, each)) for each in further}
        if camera is not None:
            self._cameras[OWN_CAMERA_NAME] = FaultyCamera(camera)
        bearing = rng.uniform(0, math.tau)
        self._turn_axis = np.array([math.cos(bearing), math.sin(bearing), 0.0])
        lates_s = (fault.late_s or _LATE_S for fault in mission.scenario.fault if fault.kind == "late-sensor")
        self._past: deque[World] = deque(maxlen=1 + mission.scenario.ticks(max(lates_s, default=0.0)))
        self._last: dict[str, tuple[World, Reading]] = {}

    def note(self, world: World) -> None:
        """At every step, so that a late sensor can show the past."""
        self._past.append(world)

    def read(self, instruments: Sequence[Instrument], faults: list[FaultTable], seed: int) -> dict[str, Reading]:
        """Of the world that was last noted, by name."""
        return {each.name: self._read(each, faults, seed + index) for index, each in enumerate(instruments)}

    def _read(self, instrument: Instrument, faults: list[FaultTable], seed: int) -> Reading:
        lies = {fault.kind: fault for fault in faults if fault.sensor == instrument.name}
        world, mounting, last = self._past[-1], instrument.chaser_from_sensor, self._last.get(instrument.name)
        if last and "frozen-sensor" in lies:
            return last[1]
        if last and "stuck-sensor" in lies:
            world = last[0]
        elif late := lies.get("late-sensor"):
            then_s = world.time_s - (late.late_s or _LATE_S)
            world = min(self._past, key=lambda each: abs(each.time_s - then_s))
        if turned := lies.get("turned-sensor"):
            turn = exp_rotation(math.radians(turned.turn_deg or _TURN_DEG) * self._turn_axis)
            mounting = mounting @ Pose(turn, np.zeros(3))
        self._last[instrument.name] = world, (reading := self._taken(instrument, world, mounting, faults, seed))
        return reading

    def _taken(self, each: Instrument, world: World, mounting: Pose, faults: list[FaultTable], seed: int) -> Reading:
        if each.kind is not SensorKind.CAMERA:
            pose, sensor = world.seen_from(mounting), Sensor(each.name, each.kind, mounting, each.camera, each.noise_m)
            return range_reading(world.mission.linkage.mesh_of(pose), sensor, pose, seed, each.returns)
        if (camera := self._cameras.get(each.name)) is None:
            return _NO_IMAGE
        felt = [fault for fault in faults if each.name == OWN_CAMERA_NAME or fault.kind == "darkness"]
        return camera.photograph(world, felt, seed, mounting)
