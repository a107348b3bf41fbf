"""What goes into and comes out of looking at one frame."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.pose import Pose, finite_vector
from berthsight.numerics.arrays import Array
from berthsight.sensors.sensor import OWN_CAMERA_NAME, SensorFault
from berthsight.sensors.sighting import RelativeMotion, checked_relative

# The least length of the target in the image at which a pose can be valid.
SMALLEST_TARGET_PX = 40
# How far from the true attitude a prior may be.
PRIOR_RAD = math.radians(20)


class Method(StrEnum):
    AUTO = "auto"
    SIGNATURE = "signature"


class Stage(StrEnum):
    """The step that found the pose."""

    NONE = "none"
    SIGNATURE = "signature"
    EDGE_SEARCH = "edge_search"
    PRIOR = "prior"
    TRACK = "track"
    NETWORK = "network"
    MARKERS = "markers"
    POINTS = "points"


class Reason(StrEnum):
    """Why a frame is not valid."""

    NONE = "none"
    NO_TARGET = "no_target"
    TOO_SMALL = "too_small"
    POOR_FIT = "poor_fit"
    AMBIGUOUS = "ambiguous"
    CLUTTERED = "cluttered"
    CUT_OFF = "cut_off"
    FROZEN = "frozen"
    UNDERDETERMINED = "underdetermined"
    """The readings hold only some of the six freedoms, as a range does, or a flat or round patch of points."""
    DISPUTED = "disputed"
    """Sensors disagree, and none is outvoted."""


@dataclass(frozen=True, eq=False)
class Hints:
    """What the caller knows beforehand. None is needed, and none can make a pose valid that the frame belies."""

    prior: Pose | None = None
    """A rough `camera_from_body`, good to some 20 degrees."""
    range_m: tuple[float, float] | None = None
    """The nearest and furthest that the body's origin can be."""
    region: tuple[int, int, int, int] | None = None
    """Left, top, width and height of a box of pixels that holds the middle of the target."""
    sun_camera: Array | None = None
    """(3,) direction towards the sun, in the camera frame."""
    relative: RelativeMotion | None = None
    """The ground's estimate at this frame's time, from far off. It needs the chaser's motion."""

    def __post_init__(self) -> None:
        if self.relative is not None:
            if not isinstance(self.relative, RelativeMotion):
                raise InputError(f"the hint relative must be a RelativeMotion, not a {type(self.relative).__name__}")
            object.__setattr__(self, "relative", checked_relative(self.relative))
        if self.prior is not None:
            object.__setattr__(self, "prior", _checked_prior(self.prior))
        if self.range_m is not None and not 0 <= self.range_m[0] < self.range_m[1]:
            raise InputError(f"the range hint {self.range_m} must be a nearest and a greater furthest, in metres")
        if self.region is not None and not (min(self.region[2:]) > 0 and max(map(abs, self.region)) < 2**31):
            raise InputError(f"the region hint {self.region} must be left, top, and a width and height above zero")
        if self.sun_camera is not None:
            sun = finite_vector(self.sun_camera, 3, "sun's direction")
            if not 0 < math.hypot(*sun) < math.inf:
                raise InputError("the sun's direction cannot be zero")
            object.__setattr__(self, "sun_camera", sun / math.hypot(*sun))


def _checked_prior(prior: Pose) -> Pose:
    """With arrays that kernels may read, whatever the caller made it from."""
    if not isinstance(prior, Pose) or np.shape(prior.rotation) != (3, 3):
        raise InputError("the prior must be a Pose with a 3x3 rotation; see Pose.from_quaternion_wxyz")
    rotation = finite_vector(np.ravel(prior.rotation), 9, "prior's rotation").reshape(3, 3)
    if not (abs(rotation @ rotation.T - np.eye(3)).max() < 0.01 and np.linalg.det(rotation) > 0):
        raise InputError("the prior's rotation is a matrix that mirrors or stretches; see Pose.from_quaternion_wxyz")
    prior = Pose(rotation, finite_vector(prior.translation, 3, "prior's translation"))
    if not 1e-9 < prior.range_m < 1e9:
        raise InputError(f"the prior must be at a range from 1e-9 to 1e9 m, not {prior.range_m:g}")
    return prior


class Forecast(NamedTuple):
    """Where the filter expects the target in a frame whose measurement it has not yet taken."""

    pose: Pose
    """`camera_from_body` at the frame's time."""
    covariance: Array
    """(6, 6) over `[δθ, δt]`, with the doubt about the clock."""
    spin_camera_rad_s: Array
    """(3,) relative to the filter's frame, in the camera's axes."""
    velocity_camera_m_s: Array
    """(3,) likewise, of the middle of the mesh."""
    aided: bool
    """Whether the chaser's motion is reported. The filter's frame is then inertial, and otherwise the chaser's."""
    disputed: bool
    """Whether the last valid measurement was set aside as an outlier."""
    measured: int
    """How many measurements the filter has taken since it started."""
    hinge_rates_rad_s: Array
    """(hinges,) in the model's order; 0 for one that has not been seen."""
    hinge_angles_rad: Array
    """(hinges,); NaN for one that has not been seen."""
    spin_variance: float
    """About each axis, in rad²/s²."""
    pointing_variance: float
    """Of the attitude that the chaser reports, likewise, in rad²."""


class Recalibration(NamedTuple):
    """What a rig has learnt of its sensors' lasting errors. The covariance that the filter gets leaves them out."""

    shift: Array | None
    """(6,) `[δθ, δt]` by which all earlier poses would now be corrected, if this frame has changed that."""
    covariance: Array
    """(6, 6) that the errors which are left add to a pose."""
    scale_share: float
    """The deviation of the scale that is left."""


@dataclass(frozen=True, eq=False)
class Rival:
    """One of several poses that the frame cannot tell apart."""

    pose: Pose
    probability: float


@dataclass(frozen=True, eq=False)
class Agreement:
    """What all the rivals say alike. A field is None where they differ."""

    range_m: float | None = None
    """To the middle of the target."""
    bearing_camera: Array | None = None
    """(3,) unit vector towards the middle of the target."""
    axis_body: Array | None = None
    """(3,) a body axis that points the same way under every rival..."""
    axis_camera: Array | None = None
    """...and that way, in the camera frame."""


@dataclass(frozen=True, eq=False)
class SeenMarker:
    """One of the target's markers, as a camera read it."""

    family: str
    id: int
    corners_px: Array
    """(4, 2) x and y, clockwise from the top left of its picture."""
    believed: bool
    """False if the rest of the evidence says that it cannot be there."""
    sensor: str = OWN_CAMERA_NAME


@dataclass(frozen=True)
class FailedTest:
    """The test that kept a frame from being valid. A test of yes or no has neither a value nor a threshold."""

    name: str
    """One of those in docs/evaluating.md, to which a later release may add. It ends in the value's unit, if any."""
    value: float | None = None
    threshold: float | None = None
    """What the value would have had to reach."""

    def __post_init__(self) -> None:
        # Neither JSON nor the wire takes a NaN or an infinity.
        for name, number in (("value", self.value), ("threshold", self.threshold)):
            object.__setattr__(self, name, float(number) if number is not None and math.isfinite(number) else None)


@dataclass(frozen=True, eq=False)
class Measurement:
    """One frame's pose. A pose may come with `valid` false: it is then a guess, and nothing may act on it."""

    valid: bool
    reason: Reason
    probability: float = 0.0
    """The calibrated chance that `pose` is right."""
    pose: Pose | None = None
    """`camera_from_body`."""
    covariance: Array | None = None
    """(6, 6) over `[δθ, δt]` in the camera frame. Given whenever `pose` is."""
    stage: Stage = Stage.NONE
    recognised_nodes: tuple[int, ...] = ()
    """The sphere's nodes whose trees said "in"."""
    rivals: tuple[Rival, ...] = ()
    """When ambiguous: every pose in the running, `pose` first. When disputed: each sensor's in `sensor_faults`."""
    agreement: Agreement | None = None
    hinge_angles_rad: dict[str, float | None] = field(default_factory=dict)
    """Each free hinge's angle by its name, in the sense of `angle_deg`; None for one that the frame does not show."""
    hinge_deviations_rad: dict[str, float | None] = field(default_factory=dict)
    """Their standard deviations."""
    landmarks_px: Array | None = None
    """(n, 2) pixels, x and y, of the landmarks that this frame's fit used; None if it used none."""
    tolerance_m: float | None = None
    """What the mesh's error seems to be, as one standard deviation. Only if none was stated and the edges show one."""
    markers: tuple[SeenMarker, ...] = ()
    sensors_used: tuple[str, ...] = ()
    """Whose readings `pose` rests on; the stream's own camera is "image". Empty for a stream with no other sensor."""
    sensor_faults: dict[str, SensorFault] = field(default_factory=dict)
    """The sensors that were not believed, by name. If the pose is `DISPUTED`, all that are in the dispute."""
    range_scale: float | None = None
    """True range over the range that the stream's own camera sees, once other sensors have measured it."""
    range_scale_deviation: float | None = None
    failed_test: FailedTest | None = None
    """Which test gave `reason`. None if the pose is valid."""


def refusal(reason: Reason, test: str, value: float | None = None, threshold: float | None = None) -> Measurement:
    """A frame that gave no pose."""
    return Measurement(False, reason, failed_test=FailedTest(test, value, threshold))
