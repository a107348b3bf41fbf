"""What is known of a target that is too far off to give a pose."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.pose import finite_vector
from berthsight.numerics.arrays import Array
from berthsight.sensors.checks import bounded_vector
from berthsight.sensors.sensor import OWN_CAMERA_NAME


@dataclass(frozen=True, eq=False)
class Sighting:
    """The target as a spot of light. It has no bearing until one candidate has been told from the stars."""

    candidates_px: Array = field(default_factory=lambda: np.zeros((0, 2)))
    """(n, 2) x and y of the spots that may be the target. With a bearing there is one: the target's."""
    sensor: str = OWN_CAMERA_NAME
    """The camera whose pixels those are."""
    bearing_camera: Array | None = None
    """(3,) unit vector from that camera to the middle of the light, in the axes of the stream's own camera."""
    bearing_covariance: Array | None = None
    """(3, 3) of that vector as the direction of the target's middle, which the light leans away from."""
    size_rad: float | None = None
    """The length of the lit part, less the lens's blur. None for a point."""
    size_deviation_rad: float | None = None
    brightness: float | None = None
    """Grey levels from the background, times the steradians that they cover."""


@dataclass(frozen=True, eq=False)
class RelativeMotion:
    """The chaser's centre of mass from the target's, in the orbit frame; with no orbit rate, in the inertial one."""

    position_m: Array
    """(3,) along track, across it, and towards the Earth."""
    velocity_m_s: Array
    """(3,) as that frame sees it."""
    covariance: Array
    """(6, 6) over both."""
    age_s: float | None = None
    """In an answer: since the target was last seen. None if it never was."""


def checked_relative(hint: RelativeMotion) -> RelativeMotion:
    position = bounded_vector(hint.position_m, 1e6, "relative position")
    velocity = bounded_vector(hint.velocity_m_s, 1e3, "relative velocity")
    entries = np.array(hint.covariance, object).ravel()
    covariance = finite_vector(entries.tolist(), 36, "relative motion's 6x6 covariance").reshape(6, 6)
    if not np.linalg.norm(position) > 1e-3:
        raise InputError("the relative position is zero, which would put the chaser inside the target")
    variances = covariance.diagonal()
    if not (variances.min() > 0 and variances.max() < 1e14):
        raise InputError("each variance of the relative motion must be above zero, and below 1e14")
    correlation = covariance / np.sqrt(variances) / np.sqrt(variances)[:, None]
    if abs(correlation - correlation.T).max() > 1e-6 or np.linalg.eigvalsh(correlation)[0] < -1e-6:
        raise InputError("the relative motion's covariance must be symmetric, with no eigenvalue below zero")
    return RelativeMotion(position, velocity, covariance)


class Expected(NamedTuple):
    """Where the filter or the caller has the target."""

    radius_rad: float
    """The most that its bounding sphere can seem."""
    direction: Array | None = None
    """(3,) unit vector towards it, in the frame of `RelativeMotion`."""
    deviation_rad: float = 0.0
