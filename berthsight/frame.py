"""What a stream is given at each instant."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from berthsight.errors import member
from berthsight.guidance.orders import shortened
from berthsight.guidance.settings import Command
from berthsight.navigation.state import ChaserMotion
from berthsight.navigation.timeline import WITNESSES
from berthsight.numerics.arrays import Array
from berthsight.sensors.readings import Reading
from berthsight.vision.measurement import Hints

# The image may be left out, so the time that follows it needs a default too.
_NOT_GIVEN = float("nan")


@dataclass(frozen=True, eq=False)
class Frame:
    image: Array | None = None
    """(height, width) uint8 grey, C-contiguous. None if only other sensors were read at this time."""
    time_s: float = _NOT_GIVEN
    """When it was taken, on a clock that runs forwards. One that is set back is believed from its third frame."""
    hints: Hints = field(default_factory=Hints)
    motion: ChaserMotion | None = None
    command: Command = Command.NONE
    earlier_times_s: tuple[float, ...] = ()
    """Of the last two frames that were dropped in this one's favour, as `after` notes them."""
    earlier_commands: tuple[Command, ...] = ()
    """To be obeyed before `command`, oldest first. `after` keeps those of dropped frames here."""
    readings: Mapping[str, Reading] = field(default_factory=dict)
    """What the settings' sensors took at this time, by their names."""

    def __post_init__(self) -> None:
        if self.time_s is _NOT_GIVEN:
            raise TypeError("a Frame needs its time_s")
        if self.hints is None:
            object.__setattr__(self, "hints", Hints())
        if type(self.command) is not Command:
            object.__setattr__(self, "command", member(Command, self.command))
        if self.earlier_commands != ():
            object.__setattr__(self, "earlier_commands", tuple(member(Command, each) for each in self.earlier_commands))

    @property
    def commands(self) -> tuple[Command, ...]:
        """All that it carries, in the order in which they are obeyed."""
        return tuple(each for each in (*self.earlier_commands, self.command) if each is not Command.NONE)

    def with_commands(self, commands: Iterable[Command]) -> Frame:
        """With these in place of its own, less any that could change nothing. The last is its `command`."""
        *earlier, last = shortened(member(Command, each) for each in commands) or (Command.NONE,)
        return replace(self, command=last, earlier_commands=tuple(earlier))

    def after(self, dropped: Frame) -> Frame:
        """This frame, with the burn, the orbit frame and the commands of an earlier one that will not be processed."""
        motion = self.motion
        if motion is not None and dropped.motion is not None:
            earlier = dropped.motion.inertial_from_chaser @ dropped.motion.delta_v_chaser_m_s
            delta_v = motion.delta_v_chaser_m_s + earlier @ motion.inertial_from_chaser
            motion = replace(motion, delta_v_chaser_m_s=delta_v).with_orbit_of(dropped.motion, dropped.time_s)
        earlier_times_s = (*dropped.earlier_times_s, dropped.time_s, *self.earlier_times_s)[-WITNESSES:]
        merged = replace(self, motion=motion, earlier_times_s=earlier_times_s)
        return merged.with_commands((*dropped.commands, *self.commands))
