"""Guidance handed the truth, with no camera, filter or server: the yardstick for propellant, and nothing else."""

from collections.abc import Callable, Collection

import numpy as np

from berthsight.answer import Answer
from berthsight.frame import Frame
from berthsight.guidance.advice import Correction, Manoeuvre
from berthsight.guidance.guide import Guide
from berthsight.navigation.state import OwnMotion, State
from berthsight.simulation.dynamics import orbit_axes
from berthsight.simulation.mission import Mission
from berthsight.simulation.world import World
from berthsight.tracking.tracker import TrackState
from berthsight.vision.measurement import Measurement, Reason


class PerfectLink:
    """Frames still come late and at the camera's rate. No fault of the camera or of the connection touches it."""

    def __init__(self, mission: Mission, clock: Callable[[], float], world_at: Callable[[float], World]) -> None:
        self._mission, self._clock, self._world_at = mission, clock, world_at
        self._guide = Guide(mission.approach, mission.distance_field)
        self._correction: Correction | None = None

    def step(self, frame: Frame, faults: Collection[str]) -> Answer:
        assert frame.motion is not None
        world = self._world_at(frame.time_s)
        ahead = world.after(self._mission.settings.latency_s)
        state = State(
            frame.time_s + self._mission.settings.latency_s,
            0.0,
            ahead.camera_from_body,
            ahead.velocity_camera_m_s,
            ahead.spin_body_rad_s,
            True,
            np.zeros((12, 12)),
            ahead.mass_centre_m,
            np.eye(3),
        )
        attitudes = (orbit_axes(each.target).T @ each.chaser.attitude for each in (world, ahead))
        own = OwnMotion(
            frame.time_s, next(attitudes), next(attitudes), world.chaser.rate, frame.motion.delta_v_chaser_m_s
        )
        measurement = Measurement(True, Reason.NONE, 1.0, world.camera_from_body, np.zeros((6, 6)))
        self._guide.catch_up(frame.earlier_commands)
        advice = self._guide.step(state, own, measurement, frame.command)
        self._correction = advice.correction
        return Answer(frame.time_s, measurement, TrackState.TRACKING, False, state, advice)

    def manoeuvre(self) -> Manoeuvre | None:
        return self._correction.at(self._clock()) if self._correction else None

    def close(self) -> None:
        """There is nothing to close."""
