"""Judging from the truth: contact and collision on the CAD mesh, and the conditions at the port."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import StrEnum

import fcl
import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.guidance.advice import BerthingProfile
from berthsight.simulation.mission import Mission
from berthsight.simulation.world import Ports, World

_PROBE_RADIUS_M = 0.02
# The probe has met the port, well or badly, if it touches this near to its plane and this many offset limits aside.
_PORT_DEPTH_M, _PORT_OFFSETS = 0.05, 2.5
# The arm's profile is tried against the hull at this many times.
_ARM_CHECKS = 40
# A drift is stepped by half the time in which it could reach the hull, within these bounds. The speed is taken as this
# much higher, for what the orbit adds in one step.
_DRIFT_STEP_S, _DRIFT_MARGIN_M_S = (0.1, 10.0), 0.01


class Outcome(StrEnum):
    CAPTURED = "captured"
    ABORTED = "aborted"
    MISSED = "missed"
    COLLIDED = "collided"
    TIMEOUT = "timeout"


@dataclass(frozen=True)
class Contact:
    """At the first touch of a docking; for a berthing, when the arm takes hold."""

    closing_rate_m_s: float
    lateral_rate_m_s: float
    lateral_offset_m: float
    pitch_yaw_deg: float
    roll_deg: float
    pitch_yaw_rate_deg_s: float
    roll_rate_deg_s: float

    @staticmethod
    def of(ports: Ports) -> Contact:
        angles, rates = np.degrees(ports.misalignment_rad).tolist(), np.degrees(ports.rate_rad_s).tolist()
        return Contact(
            -float(ports.velocity_m_s[2]),
            math.hypot(*ports.velocity_m_s[:2]),
            math.hypot(*ports.position_m[:2]),
            math.hypot(*angles[:2]),
            abs(angles[2]),
            math.hypot(*rates[:2]),
            abs(rates[2]),
        )

    def broken(self, bounds: dict[str, tuple[float, float]]) -> list[str]:
        return [name for name, (least, most) in bounds.items() if not least <= getattr(self, name) <= most]


def contact_bounds(mission: Mission) -> dict[str, tuple[float, float]]:
    """The least and the most of each field of a `Contact`. A berthing is at rest, to within the arm's speed."""
    limits = mission.settings.limits
    contact = limits.contact
    closing = contact.least_closing_rate_m_s, contact.most_closing_rate_m_s
    berthing = mission.approach.end_range_m > 0
    return {
        "closing_rate_m_s": (-limits.arm_speed_m_s, limits.arm_speed_m_s) if berthing else closing,
        "lateral_rate_m_s": (0, limits.arm_speed_m_s if berthing else contact.lateral_rate_m_s),
        "lateral_offset_m": (0, contact.lateral_offset_m),
        "pitch_yaw_deg": (0, math.degrees(contact.pitch_yaw_rad)),
        "roll_deg": (0, math.degrees(contact.roll_rad)),
        "pitch_yaw_rate_deg_s": (0, math.degrees(contact.pitch_yaw_rate_rad_s)),
        "roll_rate_deg_s": (0, math.degrees(contact.roll_rate_rad_s)),
    }


class Judge:
    def __init__(self, mission: Mission) -> None:
        self._mission, linkage, vehicle = mission, mission.linkage, mission.vehicle
        self._hulls = [_hull(linkage.part_mesh(part)) for part in range(1 + len(linkage.leaves))]
        self._body = fcl.CollisionObject(fcl.Box(*vehicle.sides_m) if vehicle.sides_m else fcl.Sphere(vehicle.radius_m))
        # The probe runs back from the port until it is level with the centre of mass.
        mated, probe_m = mission.approach.chaser_from_mated, max(mission.approach.layout.mated_centre[2], _PORT_DEPTH_M)
        self._probe = fcl.CollisionObject(fcl.Cylinder(_PROBE_RADIUS_M, probe_m))
        self._chaser_from_probe = mated @ Pose(np.eye(3), np.array([0, 0, probe_m / 2]))
        # Distances are from the middle of the model's mesh.
        middle = mission.mesh.centre
        hull_m = linkage.swept_radius + math.dist(mission.craft.mesh.centre, middle)
        port_m = math.dist(mission.body_from_port.translation, middle)
        self._reach_m = max(hull_m, port_m) + max(math.hypot(*mated.translation), vehicle.radius_m) + _PORT_DEPTH_M

    def touch(self, world: World) -> Outcome | None:
        """How the run ends, if the craft have met."""
        if world.distance_m > self._reach_m:
            return None
        body, probe = self._touching(world, world.body_from_chaser)
        x, y, z = world.ports.position_m.tolist()
        if body:
            return Outcome.COLLIDED
        by_port = abs(z) < _PORT_DEPTH_M and math.hypot(x, y) < self._port_radius_m
        if by_port and (probe or z <= 0):
            broken = Contact.of(world.ports).broken(contact_bounds(self._mission))
            return Outcome.MISSED if broken or self._mission.approach.end_range_m else Outcome.CAPTURED
        return Outcome.COLLIDED if probe else None

    def berth(self, world: World, profile: BerthingProfile) -> Outcome:
        """The arm takes hold of a chaser at rest in the box, and moves it by the profile from wherever it truly is."""
        mission, ports = self._mission, world.ports
        bounds = contact_bounds(mission)
        half_side_m = bounds["lateral_offset_m"][1]
        if Contact.of(ports).broken(bounds) or abs(ports.position_m[2] - mission.approach.end_range_m) > half_side_m:
            return Outcome.MISSED
        error = np.concatenate((ports.position_m, ports.misalignment_rad)) - profile.at(profile.start_s)
        for time_s in profile.start_s + np.linspace(0, profile.duration_s, _ARM_CHECKS):
            place = profile.at(time_s) + error
            rotation = Rotation.from_rotvec(place[3:]).as_matrix() @ mission.port_from_mated_chaser
            port_from_chaser = Pose(rotation, place[:3] - rotation @ mission.approach.chaser_from_mated.translation)
            body, probe = self._touching(world, mission.body_from_port @ port_from_chaser)
            if body or (probe and place[2] > _PORT_DEPTH_M):
                return Outcome.COLLIDED
        return Outcome.CAPTURED if math.hypot(*error[:3]) <= half_side_m else Outcome.MISSED

    def drifts_clear(self, world: World) -> bool:
        """Whether a chaser that fires no more stays off the target for a whole orbit."""
        end_s = world.time_s + 2 * math.pi / self._mission.orbit_rate_rad_s
        while world.time_s < end_s:
            if self.touch(world) is not None:
                return False
            speed = math.hypot(*(world.chaser.velocity - world.target.velocity)) + _DRIFT_MARGIN_M_S
            world = world.after(float(np.clip((world.distance_m - self._reach_m) / speed / 2, *_DRIFT_STEP_S)))
        return True

    @property
    def _port_radius_m(self) -> float:
        return _PORT_OFFSETS * self._mission.settings.limits.contact.lateral_offset_m

    def _touching(self, world: World, body_from_chaser: Pose) -> tuple[bool, bool]:
        """Whether the chaser's body, and whether its probe, is in the hull."""
        for part, pose in ((self._body, body_from_chaser), (self._probe, body_from_chaser @ self._chaser_from_probe)):
            part.setTransform(fcl.Transform(pose.rotation, pose.translation))
        turns = world.hinges.linkage.turns(world.hinges.angles_at(world.time_s)) if self._mission.craft.hinges else []
        for leaf, turn in zip(self._hulls[1:], turns, strict=True):
            leaf.setTransform(fcl.Transform(turn.rotation, turn.translation))
        body, probe = (any(fcl.collide(hull, each) for hull in self._hulls) for each in (self._body, self._probe))
        return body and self._mission.vehicle.radius_m > 0, probe


def _hull(mesh: Mesh) -> fcl.CollisionObject:
    hull = fcl.BVHModel()
    hull.beginModel(len(mesh.vertices), len(mesh.faces))
    hull.addSubModel(np.array(mesh.vertices), np.array(mesh.faces))
    hull.endModel()
    return fcl.CollisionObject(hull, fcl.Transform())
