"""What a stream is given at each instant."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from berthsight.errors import member
from berthsight.guidance.settings import Command
from berthsight.navigation.state import ChaserMotion
from berthsight.navigation.timeline import WITNESSES
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import Hints


@dataclass(frozen=True, eq=False)
class Frame:
    image: Array
    """(height, width) uint8 grey, C-contiguous."""
    time_s: float
    """When it was taken, on a clock that runs forwards. One that is set back is believed from its third frame."""
    hints: Hints = field(default_factory=Hints)
    motion: ChaserMotion | None = None
    command: Command = Command.NONE
    earlier_times_s: tuple[float, ...] = ()
    """Of the last two frames that were dropped in this one's favour, as `after` notes them."""

    def __post_init__(self) -> None:
        if type(self.command) is not Command:
            object.__setattr__(self, "command", member(Command, self.command))

    def after(self, dropped: Frame) -> Frame:
        """This frame, with the burn, the orbit frame and the command of an earlier one that will not be processed."""
        command, motion = self.command, self.motion
        if command is Command.NONE or dropped.command is Command.ABORT:
            command = dropped.command
        if motion is not None and dropped.motion is not None:
            earlier = dropped.motion.inertial_from_chaser @ dropped.motion.delta_v_chaser_m_s
            delta_v = motion.delta_v_chaser_m_s + earlier @ motion.inertial_from_chaser
            motion = replace(motion, delta_v_chaser_m_s=delta_v).with_orbit_of(dropped.motion, dropped.time_s)
        earlier_times_s = (*dropped.earlier_times_s, dropped.time_s, *self.earlier_times_s)[-WITNESSES:]
        return replace(self, motion=motion, command=command, earlier_times_s=earlier_times_s)
