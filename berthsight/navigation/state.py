"""What navigation is told of the chaser, and what it says of the target."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.pose import Pose, finite_vector
from berthsight.numerics.arrays import Array
from berthsight.sensors.checks import bounded_vector, require_between, rotation_matrix


@dataclass(frozen=True, eq=False)
class ChaserMotion:
    """The chaser's own motion when a frame was taken. Any inertial frame will do, so long as it stays the same."""

    inertial_from_chaser: Array
    """(3, 3) attitude."""
    rate_chaser_rad_s: Array
    """(3,) inertial angular velocity, in the chaser's axes."""
    delta_v_chaser_m_s: Array
    """(3,) the thrust's acceleration summed since the last frame, in the chaser's axes as they are now."""
    inertial_from_orbit: Array | None = None
    """(3, 3) orbit frame: x along track, z towards the Earth. With an orbit rate, the first frame must have it."""
    orbit_time_s: float | None = None
    """When `inertial_from_orbit` held, if that was not when this frame was taken."""

    def __post_init__(self) -> None:
        checked = {
            "inertial_from_chaser": rotation_matrix(self.inertial_from_chaser, "chaser's attitude"),
            "rate_chaser_rad_s": bounded_vector(self.rate_chaser_rad_s, 100.0, "chaser's rate"),
            "delta_v_chaser_m_s": bounded_vector(self.delta_v_chaser_m_s, 1e4, "chaser's velocity change"),
        }
        if self.inertial_from_orbit is not None:
            checked["inertial_from_orbit"] = rotation_matrix(self.inertial_from_orbit, "orbit frame")
        if self.orbit_time_s is not None:
            require_between(self.orbit_time_s, -1e12, 1e12, "orbit_time_s")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def with_orbit_of(self, earlier: "ChaserMotion", time_s: float) -> "ChaserMotion":
        """With the orbit frame of the motion at that earlier time, if this one has none."""
        if self.inertial_from_orbit is not None or earlier.inertial_from_orbit is None:
            return self
        then_s = time_s if earlier.orbit_time_s is None else earlier.orbit_time_s
        return replace(self, inertial_from_orbit=earlier.inertial_from_orbit, orbit_time_s=then_s)


class OwnMotion(NamedTuple):
    """What guidance needs of the chaser. The plan frame is the orbit's; failing that, the filter's.

    A fixed kernel reads it, so its arrays must be C-contiguous float64.
    """

    time_s: float
    """The frame's."""
    plan_from_chaser: Array
    """(3, 3) when the frame was taken."""
    plan_from_chaser_ahead: Array
    """(3, 3) at the state's time."""
    rate_chaser_rad_s: Array
    delta_v_chaser_m_s: Array


@dataclass(frozen=True, eq=False)
class MassProperties:
    """What the caller knows of the target's mass. What is None is estimated."""

    inertia: Array | None = None
    """(3, 3) tensor about the centre of mass, in the body's axes. Only its ratios matter, so any unit will do."""
    centre_of_mass_m: Array | None = None
    """(3,) in the body frame."""

    def __post_init__(self) -> None:
        if self.centre_of_mass_m is not None:
            object.__setattr__(self, "centre_of_mass_m", bounded_vector(self.centre_of_mass_m, 1e6, "centre of mass"))
        if self.inertia is not None:
            inertia = finite_vector(np.ravel(self.inertia), 9, "inertia").reshape(3, 3)
            shape = inertia / (np.abs(inertia).max() or 1.0)
            least, middle, most = np.linalg.eigvalsh(shape)
            if np.abs(shape - shape.T).max() > 1e-6 or least < 1e-4 or most > 1.001 * (least + middle):
                raise InputError(
                    "the inertia is that of no rigid body: it must be symmetric, "
                    "and each principal moment positive and no more than the other two together"
                )
            object.__setattr__(self, "inertia", inertia)


@dataclass(frozen=True, eq=False)
class State:
    """The filtered motion of the target, carried forward to `time_s`."""

    time_s: float
    """The frame's time plus the latency."""
    age_s: float
    """From the last measurement that the filter took to this frame; 0 if it took this frame's."""
    pose: Pose
    """`camera_from_body`."""
    velocity_camera_m_s: Array
    """(3,) of the body's origin, relative to the chaser's centre of mass, in the camera's axes."""
    angular_velocity_body_rad_s: Array
    """(3,) the target's spin, in its own axes."""
    inertial: bool
    """Whether spin and velocity are as a frame that does not turn sees them. If not, they are as the camera does."""
    covariance: Array
    """(12, 12) over `[δθ, δt, δω, δv]`, all in the camera's axes."""
    centre_of_mass_m: Array
    """(3,) in the body frame."""
    inertia: Array
    """(3, 3) in the body's axes, scaled to a trace of 3."""
