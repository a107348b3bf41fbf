"""What a stream returns for each frame."""

from __future__ import annotations

from dataclasses import dataclass, field

from berthsight.guidance.advice import Advice
from berthsight.navigation.state import State
from berthsight.numerics.arrays import Array
from berthsight.sensors.sighting import RelativeMotion, Sighting
from berthsight.tracking.tracker import TrackState
from berthsight.vision.measurement import Measurement


@dataclass(frozen=True)
class StageTimes:
    vision_s: float
    navigation_s: float
    guidance_s: float


@dataclass(frozen=True, eq=False)
class Answer:
    time_s: float
    """The frame's."""
    measurement: Measurement
    """This frame's own pose, covariance and validity, unfiltered."""
    track_state: TrackState
    wants_search: bool = False
    state: State | None = None
    """None until two frames have been valid."""
    advice: Advice | None = None
    """None if the settings name no port."""
    delta_v_camera_m_s: Array | None = None
    """(3,) the correction's velocity change in the camera's axes, on a valid frame."""
    elapsed: StageTimes | None = None
    """Given if the pipeline has a clock."""
    sighting: Sighting | None = field(default=None, kw_only=True)
    """On a frame with no pose, if a spot of light may be the target."""
    relative: RelativeMotion | None = field(default=None, kw_only=True)
    """From the filter with no attitude, at the frame's time plus the latency. Only a stream from far off has it."""
