"""What guidance says of each frame."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from berthsight.guidance.path_fit import Shape
from berthsight.numerics.arrays import Array


class Phase(StrEnum):
    ACQUIRE = "acquire"
    FLY_AROUND = "fly_around"
    HOLD = "hold"
    APPROACH = "approach"
    FINAL_APPROACH = "final_approach"
    CAPTURE = "capture"
    RETREAT = "retreat"
    ABORT = "abort"
    SURVEY = "survey"
    """From far off: the target is sighted, and its range or its drift is still being learnt."""
    HOP = "hop"
    COAST = "coast"
    """From far off: the target is not seen, and the chaser drifts safely."""


class Cause(StrEnum):
    """Why the chaser is not on its way in."""

    NONE = "none"
    NO_POSE = "no_pose"
    STALE_POSE = "stale_pose"
    AMBIGUOUS_POSE = "ambiguous_pose"
    UNCERTAIN_POSE = "uncertain_pose"
    HOLD_POINT = "hold_point"
    COMMANDED = "commanded"
    SPIN_TOO_FAST = "spin_too_fast"
    INSIDE_KEEP_OUT = "inside_keep_out"
    OUTSIDE_CORRIDOR = "outside_corridor"
    OUTSIDE_CONTACT_LIMITS = "outside_contact_limits"
    TOO_MANY_RETREATS = "too_many_retreats"
    THRUST_FAULT = "thrust_fault"
    NO_SIGHTING = "no_sighting"
    ECLIPSE_DUE = "eclipse_due"


@dataclass(frozen=True, eq=False)
class PortError:
    """The chaser's port as the target's port sees it, in that port's frame: z out of it, y up, x = y cross z."""

    range_m: float
    """Along z."""
    closing_rate_m_s: float
    lateral_offset_m: Array
    """(2,) along x and y."""
    lateral_rate_m_s: Array
    """(2,)."""
    misalignment_rad: Array
    """(3,) pitch, yaw and roll: the rotation vector, about x, y and z, from the mated attitude to the chaser's."""
    misalignment_rate_rad_s: Array
    """(3,) the chaser's angular velocity less the target's."""
    position_sigma_m: Array
    """(3,) standard deviations along x, y and z."""


@dataclass(frozen=True, eq=False)
class Cue:
    """For a pilot who looks through the camera: what would mate the ports."""

    move_camera_m: Array
    """(3,) right, down and forward."""
    turn_camera_rad: Array
    """(3,) rotation vector: nose up, nose right and clockwise."""


@dataclass(frozen=True, eq=False)
class Manoeuvre:
    """In the chaser's body axes as they will be at `time_s`, if it keeps the rate that it reported."""

    time_s: float
    """The frame's time plus the latency."""
    delta_v_chaser_m_s: Array
    """(3,) the whole change wanted since the frame was taken: take off what has been applied since, and fly it once."""
    turn_chaser_rad: Array
    """(3,) rotation vector from that attitude to the one wanted."""
    rate_chaser_rad_s: Array
    """(3,) angular velocity wanted; inertial if the chaser reports its motion, and otherwise a change."""


@dataclass(frozen=True, eq=False)
class Correction:
    manoeuvre: Manoeuvre
    expires_s: float
    fallback: Manoeuvre
    """To fly in place of `manoeuvre` if no later correction has come by then. It leaves the chaser drifting away."""

    def at(self, time_s: float) -> Manoeuvre:
        return self.manoeuvre if time_s < self.expires_s else self.fallback


@dataclass(frozen=True, eq=False)
class PathReport:
    """The last simplex fit through the measured positions. Vectors are in the chaser's axes at `time_s`."""

    time_s: float
    shape: Shape
    segment: int
    """Counts from 0 as segments are planned."""
    points: int
    residual_m: float
    """Root mean square distance of the points from the fit."""
    drift_chaser_m: Array
    """(3,) from the planned path to the fitted one, now."""
    next_drift_chaser_m: Array
    """(3,) the same a segment further on, if nothing is done."""
    delta_v_chaser_m_s: Array
    """(3,) the velocity change that returns the chaser to the plan."""


@dataclass(frozen=True, eq=False)
class BerthingProfile:
    """The arm's move from the capture box to the mated ports: a cubic in each of x, y, z, pitch, yaw and roll."""

    start_s: float
    duration_s: float
    coefficients: Array
    """(6, 4) of 1, t, t² and t³, with t in seconds from `start_s`; metres and radians, as in `PortError`."""

    def at(self, time_s: float) -> Array:
        """(6,) where the chaser's port should be."""
        return self.coefficients @ (min(max(time_s - self.start_s, 0.0), self.duration_s) ** np.arange(4))


@dataclass(frozen=True, eq=False)
class Advice:
    """The port error and what follows from it are None while navigation has no state, and from far off."""

    phase: Phase
    cause: Cause
    port_error: PortError | None = None
    cue: Cue | None = None
    correction: Correction | None = None
    """When None, the last correction stands, and then its fallback."""
    abort_range_m: float | None = None
    """The last range from which an abort can still stop the chaser, at its present closing rate."""
    repelled: bool = False
    """Whether the hull's repulsion changed the correction."""
    path: PathReport | None = None
    berthing: BerthingProfile | None = None
    """Given in the capture phase of a berthing."""
    hold_points_released: int = 0
    """How many of the plan's hold points, from the furthest in, the chaser has leave to pass."""
    least_distance_m: float | None = None
    """From far off: the nearest that a free drift comes in two orbits, less three standard deviations."""
