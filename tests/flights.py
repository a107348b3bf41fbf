"""Flights without pixels: the real filters and guidance, on measurements made up from the truth."""

from functools import cache

import numpy as np

from berthsight.answer import Answer
from berthsight.errors import InputError
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import skew
from berthsight.models.distance_field import build_distance_field
from berthsight.pilot import Pilot
from berthsight.service.client.expiry import StandingCorrection
from berthsight.simulation.flight import Flight
from berthsight.simulation.mission import prepare
from berthsight.simulation.perfect import PerfectLink
from berthsight.simulation.rig import synthetic_camera
from berthsight.simulation.scenario import Scenario, load_scenario
from berthsight.tracking.tracker import TrackState
from berthsight.training.telescope import built_in_target, telescope
from berthsight.vision.measurement import Measurement, Reason

BLIND, FROZEN = Measurement(False, Reason.NO_TARGET), Measurement(False, Reason.FROZEN)


@cache
def _field(target):
    return build_distance_field(target.mesh, target.hinges)


def telescope_field():
    return _field(telescope())


def scenario_like(name, **changes):
    """A built-in scenario, with some keys of its tables changed."""
    document = load_scenario(name).model_dump()
    for key, value in changes.items():
        document[key] = (document[key] or {}) | value if isinstance(value, dict) else value
    return Scenario.model_validate(document)


def mission_like(name, **changes):
    scenario = scenario_like(name, **changes)
    target = built_in_target(scenario.target.built_in)
    return prepare(
        scenario, target.mesh, _field(target), target.ports, target.hinges, target.tolerances_m, target.markers
    )


class NoisyEye:
    """Poses as an edge fit gives them: worse with range, worst along the line of sight, and with errors that last."""

    def __init__(self, seed=0, noise_px=0.5, lasting=0.7):
        self.rng, self.noise_px, self.lasting = np.random.default_rng(seed), noise_px, lasting
        self.bias = self.rng.normal(size=6)

    def measure(self, truth, seen_m=(0, 0, 0), size_m=3.0):
        arm = truth.rotation @ seen_m
        range_m = np.linalg.norm(truth.translation + arm)
        side_m = self.noise_px * range_m / 560
        size_m = min(size_m, 0.4 * range_m)
        root = np.eye(6)
        root[3:, :3] = skew(arm)
        root = root * [
            *[2 * side_m / size_m] * 2,
            side_m / size_m,
            side_m / 2,
            side_m / 2,
            side_m * range_m / size_m / 2,
        ]
        self.bias = 0.97 * self.bias + np.sqrt(1 - 0.97**2) * self.rng.normal(size=6)
        error = root @ (np.sqrt(self.lasting) * self.bias + np.sqrt(1 - self.lasting) * self.rng.normal(size=6))
        return Measurement(True, Reason.NONE, 1.0, Pose.perturbed(truth, error), root @ root.T)


class NoisyLink:
    def __init__(self, mission, flight, seed=0, noise_px=0.5):
        self.mission, self.flight, self.eye = mission, flight, NoisyEye(seed, noise_px)
        self.pilot = self.unsent = None
        self.correction, self.released = StandingCorrection(flight.clock), 0

    def step(self, frame, faults):
        mission = self.mission
        if self.unsent is not None:
            frame, self.unsent = frame.after(self.unsent), None
        if "server-killed" in faults or "dropped-connection" in faults:
            self.unsent, self.pilot = frame, None if "server-killed" in faults else self.pilot
            return None
        self.pilot = self.pilot or Pilot(mission.mesh, mission.distance_field, (), mission.settings, self.released)
        try:
            self.pilot.navigator.check(frame.time_s, frame.motion)
        except InputError:
            self.unsent = frame
            return None
        world = self.flight.world_at(frame.time_s)
        near = world.distance_m < 2 * mission.mesh.radius and world.ports.position_m[2] > 0
        seen = mission.port.position_m if near else mission.mesh.centre
        measurement = BLIND if {"black-frames", "darkness"} & faults else self.eye.measure(world.camera_from_body, seen)
        measurement = FROZEN if "frozen-frames" in faults else measurement
        state = self.pilot.navigator.step(frame.time_s, measurement, frame.motion)
        advice, _ = self.pilot.advise(state, measurement, frame.command, frame.earlier_commands)
        self.released = advice.hold_points_released
        if advice.correction:
            self.correction.replace(advice.correction, frame.time_s)
        return Answer(frame.time_s, measurement, TrackState.TRACKING, False, state, advice)

    def manoeuvre(self):
        return self.correction.manoeuvre()

    def close(self):
        pass


def fly(mission, run=0, perfect=False, watch=None, noise_px=0.5):
    flight = Flight(mission, None, run=run)
    link = PerfectLink(mission, flight.clock, flight.world_at) if perfect else NoisyLink(mission, flight, run, noise_px)
    return flight.fly(link, watch)


def phases_of(log):
    """Each phase and cause in turn, as "hold/hold_point", or "silent" where no answer came."""
    names = [f"{s.phase}/{s.cause}".removesuffix("/none") if s.phase else "silent" for s in log.samples]
    return [name for name, last in zip(names, [None, *names], strict=False) if name != last]


class Listener:
    """A link that keeps the frames and never answers."""

    def __init__(self):
        self.frames = []

    def step(self, frame, faults):
        self.frames.append(frame)

    def manoeuvre(self):
        return None

    def close(self):
        pass


def watched(mission, run=0, drawn=False):
    """The log and the frames of a chaser that is left to drift. If `drawn`, its cameras' frames are rendered."""
    link, camera = Listener(), synthetic_camera(mission, mission.instruments[0]) if drawn else None
    return Flight(mission, camera, run=run).fly(link), link.frames
