"""What one sensor's reading says of the pose, and what the sensor is told beforehand."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from berthsight.fitting.solver import OWN_CAMERA, adjoint
from berthsight.geometry.hinges import with_angles_of
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import Forecast, Hints, Measurement, Rival
from berthsight.vision.verification.symmetry import agreement_of

_ZERO = np.zeros(3)


class Instant(NamedTuple):
    """What comes with a frame, in the frame of the stream's own camera."""

    time_s: float
    attitude: Array | None
    hints: Hints
    forecast: Forecast | None
    moving: bool
    rates: Array
    """(6,) of `[δθ, δt]`, as the camera sees them."""


class Briefing(NamedTuple):
    """All in the sensor's own frame. It serves a camera's tracker as its filter."""

    time_s: float
    attitude: Array | None
    """(3, 3) `inertial_from_sensor`."""
    hints: Hints
    foreseen: Forecast | None
    moving: bool
    known: Measurement | None
    """Where the other sensors have the target at this time."""
    known_now: bool
    """Whether that was measured at much this time, and is not a prediction."""
    offered: Measurement | None
    """With none `known`, where a sensor that is being left out has found it afresh. It is only a place to look."""

    def forecast(self) -> Forecast | None:
        return self.foreseen

    def expects_change(self) -> bool:
        return self.moving


class Report(NamedTuple):
    """In the sensor's own frame."""

    measurement: Measurement
    information: Array | None = None
    """(6, 6) over `[δθ, δt]`, if the pose fits the reading. It may hold only some freedoms, and is then not valid."""
    pivot: Array = _ZERO
    """(3,) the middle of what the sensor sees of the target."""
    misfit_m: float = 0.0
    """How far the mesh seems to err there."""
    spread_m: float = np.inf
    """How far that part reaches from its middle."""
    freedoms: int = 6
    search_hints: Hints | None = None
    marginal: bool = False
    """Whether the pose is fit to stand in for the others', but not to correct it."""
    settled: float = 0.0
    """If another sensor's pose has told this one from its twins, the probability of that pose."""


class Testimony(NamedTuple):
    """In the frame of the stream's own camera, with the sensor taken to be mounted as it is said to be."""

    sensor: int
    pose: Pose
    information: Array
    pivot: Array
    effects: Array
    """(6, biases) the error that one deviation of each bias of the rig makes in `pose`."""
    freedoms: int = 6
    vague: bool = False
    """Whether it has been carried so far that its agreeing says little."""


def moved(b_from_a: Pose, pose: Pose) -> Pose:
    return pose if b_from_a is OWN_CAMERA else with_angles_of(pose, b_from_a @ pose)


def turned(b_from_a: Pose, matrix: Array) -> Array:
    """A (6, 6) covariance or information, in the other axes."""
    if b_from_a is OWN_CAMERA:
        return matrix
    turn = adjoint(b_from_a.rotation, _ZERO, 6)
    return turn @ matrix @ turn.T


def measurement_in(model: TargetModel, b_from_a: Pose, found: Measurement) -> Measurement:
    """What is in pixels belongs to one camera, and is left behind. Markers name their camera, and are kept."""
    if b_from_a is OWN_CAMERA or found.pose is None or found.covariance is None:
        return found
    rivals = tuple(Rival(moved(b_from_a, each.pose), each.probability) for each in found.rivals)
    return replace(
        found,
        pose=moved(b_from_a, found.pose),
        covariance=turned(b_from_a, found.covariance),
        rivals=rivals,
        agreement=agreement_of(model, [each.pose for each in rivals]) if rivals else None,
        landmarks_px=None,
        recognised_nodes=(),
    )


def hints_in(sensor_from_camera: Pose, hints: Hints) -> Hints:
    """A region is of the stream's own image, so no other sensor is given it."""
    if sensor_from_camera is OWN_CAMERA or not (
        hints.prior or hints.range_m is not None or hints.sun_camera is not None
    ):
        return hints if sensor_from_camera is OWN_CAMERA else _NO_HINTS
    apart_m, sun = sensor_from_camera.range_m, hints.sun_camera
    return Hints(
        hints.prior and sensor_from_camera @ hints.prior,
        None if hints.range_m is None else (max(hints.range_m[0] - apart_m, 0.0), hints.range_m[1] + apart_m),
        sun_camera=None if sun is None else sensor_from_camera.rotation @ sun,
    )


_NO_HINTS = Hints()
