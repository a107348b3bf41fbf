"""What a client tells a new track of the one that the server lost."""

import math
from collections.abc import Iterable
from dataclasses import replace

from berthsight.answer import Answer
from berthsight.frame import Frame
from berthsight.guidance.advice import Phase
from berthsight.guidance.orders import standing
from berthsight.guidance.settings import Command
from berthsight.vision.measurement import PRIOR_RAD

# In judging how far a target has turned, its spin is taken to be at least the first of these; unknown, the second.
_LEAST_SPIN_RAD_S, _UNKNOWN_SPIN_RAD_S = math.radians(0.2), math.radians(6)


class Handover:
    """The track as of its last answer. Later frames are still in the backlog, so their commands follow on from this."""

    def __init__(self) -> None:
        self.hold_points_released = 0
        self._standing = Command.NONE
        self._last_valid: Answer | None = None
        self._oriented: Frame | None = None
        self._offer_prior = False

    def note(self, frames: Iterable[Frame], answer: Answer) -> None:
        """An answer, with the frames that it accounts for."""
        for frame in frames:
            self._standing = standing((self._standing, *frame.commands))
            if frame.motion and frame.motion.inertial_from_orbit is not None:
                self._oriented = frame
        if answer.advice:
            self.hold_points_released = answer.advice.hold_points_released
            if answer.advice.phase is Phase.ABORT:
                self._standing = Command.ABORT
        if answer.measurement.valid:
            self._last_valid, self._offer_prior = answer, False

    def restart(self) -> None:
        self._offer_prior = True

    def briefed(self, frame: Frame, first: bool) -> Frame:
        """A frame, with what the track needs to know. `first` says that the track has had no other."""
        last = self._last_valid
        if self._offer_prior and last and frame.hints.prior is None and _still_a_prior(last, frame.time_s):
            frame = replace(frame, hints=replace(frame.hints, prior=last.measurement.pose))
        if first and self._standing is not Command.NONE:
            frame = frame.with_commands((self._standing, *frame.commands))
        old = self._oriented
        if first and frame.motion and old and old.motion and old.time_s < frame.time_s:
            frame = replace(frame, motion=frame.motion.with_orbit_of(old.motion, old.time_s))
        return frame


def _still_a_prior(answer: Answer, time_s: float) -> bool:
    """A pose that the target has turned far from would settle a symmetry the wrong way."""
    spin = math.hypot(*answer.state.angular_velocity_body_rad_s) if answer.state else _UNKNOWN_SPIN_RAD_S
    return max(spin, _LEAST_SPIN_RAD_S) * abs(time_s - answer.time_s) < PRIOR_RAD
