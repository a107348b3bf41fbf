"""What a client still owes the track: the burns and commands of the frames that have not been answered."""

import time
from collections import deque
from dataclasses import dataclass, field, replace

from berthsight.frame import Frame
from berthsight.guidance.settings import Command
from berthsight.service.wire.far_hints import FarHints, far_hints, with_far_hints
from berthsight.service.wire.frame_request import FrameRequest
from berthsight.service.wire.limits import MOST_QUEUED_FRAMES
from berthsight.service.wire.turns import Turns
from berthsight.vision.measurement import Hints


@dataclass(frozen=True, eq=False)
class Owed:
    """A frame, and the earlier ones that it stands for."""

    own: Frame
    request: FrameRequest | None
    """Of `own`, with the only copy of the pixels and readings that is used; None if the client refused it."""
    earlier: Frame | None = None
    """All of them, folded into one."""
    dropped: int = 0
    """How many they are."""
    told: FarHints = field(default_factory=dict)
    """The newest of their hints that last."""
    made_at: float = field(default_factory=time.monotonic)

    @property
    def frame(self) -> Frame:
        return with_far_hints(self.own.after(self.earlier), self.told) if self.earlier else self.own

    def request_for(self, frame: Frame) -> bytes:
        """With these pixels and readings, and all else from `frame`."""
        assert self.request is not None
        if frame is self.own and not self.dropped:
            return self.request.content
        return self.request.changed_to(frame, self.dropped).content

    def after(self, lost: "Owed | None") -> "Owed":
        if lost is None:
            return self
        earlier = _folded(_folded(lost.earlier, lost.own), self.earlier)
        told = {**lost.told, **far_hints(lost.own), **self.told}
        return Owed(self.own, self.request, earlier, self.dropped + lost.dropped + 1, told)


def _folded(earlier: Frame | None, later: Frame | None) -> Frame | None:
    """As `Frame.after`, but a later frame that has no motion does not lose the earlier one's."""
    if earlier is None or later is None:
        return earlier or later
    both = later.after(earlier)
    return both if later.motion else earlier.with_commands(both.commands)


def _as_refused(frame: Frame) -> Frame:
    """Its burn, hints and any last resumes go back to the caller, who may send them again. A hold or an abort stands.

    A run of commands that ends in one of those does the same if it comes twice, so the caller may repeat it all.
    """
    kept = frame.commands
    while kept and kept[-1] is Command.RESUME:
        kept = kept[:-1]
    return replace(frame, motion=None, hints=Hints()).with_commands(kept)


class Backlog:
    """Each frame is in flight, waiting to be sent, or stranded until there is a later one to carry what it owes."""

    def __init__(self) -> None:
        self.in_flight: deque[Owed] = deque()
        self.waiting: Turns[Owed] = Turns(lambda owed: owed.request.sensors if owed.request else set(), Owed.after)
        self._stranded: Owed | None = None

    @property
    def settled(self) -> bool:
        return not self.waiting and not self.in_flight

    @property
    def can_send(self) -> bool:
        """Few frames are let out at once, so that none goes stale on the way. Times name them, and so must rise."""
        if not self.waiting or len(self.in_flight) >= MOST_QUEUED_FRAMES:
            return False
        return not self.in_flight or self.in_flight[-1].own.time_s < min(owed.own.time_s for owed in self.waiting)

    def add(self, frame: Frame, request: FrameRequest, alone: bool) -> None:
        """With `alone`, it stands for all that are waiting, whichever sensors they are from."""
        owed, self._stranded = Owed(frame, request).after(self._stranded), None
        self.waiting.append(owed.after(self.waiting.pop_all()) if alone else owed)

    def add_refused(self, frame: Frame) -> None:
        """A frame that the client itself turned down."""
        if (kept := _as_refused(frame)).commands:
            self._stranded = Owed(kept, None).after(self._stranded)

    def send(self) -> Owed:
        self.in_flight.append(sent := self.waiting.popleft())
        return sent

    def strike_off(self, time_s: float) -> list[Frame]:
        """Strike off the frame of that time and those before it, and return them as they were sent."""
        times = [owed.own.time_s for owed in self.in_flight]
        count = times.index(time_s) + 1 if time_s in times else 0
        return [self.in_flight.popleft().frame for _ in range(count)]

    def recall(self) -> None:
        """The frames in flight never reached the track."""
        if newest := self._take_all():
            self.waiting.append(newest)

    def strand(self) -> None:
        """The server refused a frame in flight, and does not say which; so no picture or hint is sent again."""
        if newest := self._take_all():
            newest = replace(newest, own=replace(newest.own, hints=Hints()), told={})
        self._stranded = self._stranded.after(newest) if self._stranded else newest

    def give_back_newest(self) -> bool:
        """Before the caller is told that the newest frame was refused. False if the track may have had it after all."""
        if (newest := self.waiting.pop_all() or self._stranded) is None:
            return False
        self._stranded = replace(newest, own=_as_refused(newest.own))
        return True

    def _take_all(self) -> Owed | None:
        """All that are in flight or waiting, taken out and folded into the newest."""
        newest = self.waiting.pop_all()
        while self.in_flight:
            lost = self.in_flight.pop()
            newest = newest.after(lost) if newest else lost
        return newest
