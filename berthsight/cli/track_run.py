"""How `berthsight track` gets its answers: in process or from a server, frame by frame or live."""

from __future__ import annotations

import logging
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from berthsight.answer import Answer
from berthsight.datasets.frames import FrameCheck, FrameSource, at_own_pace
from berthsight.datasets.readings.joining import Joining, SensedFrame
from berthsight.errors import InputError
from berthsight.evaluation.parallel import cores
from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.models.model import TargetModel
from berthsight.pipeline import Pipeline
from berthsight.settings import Settings
from berthsight.vision.measurement import Hints
from berthsight.warm_up import warm_up, warm_up_rig

if TYPE_CHECKING:
    from berthsight.service.access import Credentials
    from berthsight.service.client.client import Client
    from berthsight.service.client.stream import Stream
    from berthsight.service.wire.messages import StreamAnswer

_log = logging.getLogger(__name__)

# Long enough for a server's first start, in which it compiles its kernels.
_SERVER_WAIT_S = 120.0
# A live run waits this share of a frame period for each answer, and leaves the rest for reading the next frame.
_LIVE_WAIT = 0.5
# After the last frame, a live run waits this long for each answer still owed.
_LAST_ANSWER_WAIT_S = 5.0
# While a server is away, only this many frames are kept to go with its answers.
_MOST_UNANSWERED = 32


@dataclass(frozen=True, eq=False)
class Tracked:
    frame: SensedFrame
    answer: Answer | None = None
    """None for an image that could not be used."""
    elapsed_ms: float = 0.0
    frames_dropped: int = 0


@dataclass(eq=False)
class Run:
    source: FrameSource
    camera: Camera
    settings: Settings
    hints: Hints
    """Given with every frame until the first valid answer."""
    joining: Joining
    paced: bool = False
    """Whether a file is played at its own pace."""

    def __post_init__(self) -> None:
        self.check = FrameCheck(self.camera)
        self.live = self.paced or self.source.live

    def in_process(self, model: TargetModel) -> Generator[Tracked]:
        pipeline = Pipeline(model, self.camera, self.settings, threads=cores())
        warm_up(model)
        if self.settings and self.settings.sensors:
            warm_up_rig(model)

        def process(source: SensedFrame, frame: Frame) -> Tracked:
            started = time.perf_counter()
            answer = pipeline.process(frame)
            return Tracked(source, answer, 1000 * (time.perf_counter() - started))

        yield from self._each_frame(process)

    def served(
        self, model: TargetModel, name: str, address: str | None, access: Credentials | None
    ) -> Generator[Tracked]:
        with service(model, name, address, access) as (client, target):
            yield from self._stream(client, target)

    def _stream(self, client: Client, target: str) -> Iterator[Tracked]:
        from berthsight.service.wire.messages import Mode

        mode = Mode.LATEST_FRAME if self.live else Mode.EVERY_FRAME
        with client.stream(target, self.camera, self.settings, mode, reconnect_s=_SERVER_WAIT_S) as stream:
            if self.live:
                yield from self._live(stream)
            else:
                yield from self._each_frame(lambda source, frame: _served(source, stream.step(frame)))
            if stream.restarts:
                _log.warning("the server lost the track %d times, and found the target anew", stream.restarts)

    def _each_frame(self, answer: Callable[[SensedFrame, Frame], Tracked]) -> Iterator[Tracked]:
        for source, frame in self._frames():
            yield self._noted(answer(source, frame)) if frame else Tracked(source)

    def _live(self, stream: Stream) -> Iterator[Tracked]:
        unanswered: deque[SensedFrame] = deque(maxlen=_MOST_UNANSWERED)

        def matched(answer: StreamAnswer) -> Iterator[Tracked]:
            while unanswered and unanswered[0].time_s <= answer.time_s:
                if (source := unanswered.popleft()).time_s == answer.time_s:
                    yield self._noted(_served(source, answer))

        for source, frame in self._frames():
            if frame is None:
                yield Tracked(source)
                continue
            if late := stream.receive():
                yield from matched(late)
            unanswered.append(source)
            stream.send(frame)
            if answer := stream.receive(_LIVE_WAIT / self.source.fps * source.own):
                yield from matched(answer)
        while unanswered and (answer := stream.receive(_LAST_ANSWER_WAIT_S)):
            yield from matched(answer)

    def _frames(self) -> Iterator[tuple[SensedFrame, Frame | None]]:
        sensed = self.joining.frames(map(self.check.checked, self.source))
        for source in cast(Iterator[SensedFrame], at_own_pace(sensed)) if self.paced else sensed:
            usable = source.image is not None or source.readings
            yield source, Frame(source.image, source.time_s, self.hints, readings=source.readings) if usable else None

    def _noted(self, tracked: Tracked) -> Tracked:
        if tracked.answer and tracked.answer.measurement.valid:
            self.hints = Hints()
        return tracked


def _served(source: SensedFrame, answer: StreamAnswer) -> Tracked:
    return Tracked(source, answer, answer.elapsed_ms, answer.frames_dropped)


@contextmanager
def service(
    model: TargetModel, name: str, address: str | None, access: Credentials | None
) -> Iterator[tuple[Client, str]]:
    """A client, and what to call the model: at that server or, with no address, at one in this process."""
    from berthsight.service.client.channel import Unreachable
    from berthsight.service.client.client import Client

    if address is None:
        from berthsight.service.server.server import Server

        with Server([model]) as server:
            yield Client(server.address), model.name
        return
    client = Client(address, access)
    try:
        client.wait_until_serving(_SERVER_WAIT_S)
    except Unreachable as error:
        raise InputError(f"{error}; waited {_SERVER_WAIT_S:g} s for `berthsight serve` there") from error
    targets = client.targets()
    if any(target.checksum == model.checksum for target in targets):
        name = model.checksum
    elif any(target.name == name for target in targets):
        _log.warning("the server's %s is another model of that name, so its answers may differ", name)
    else:
        raise InputError(f"{address} does not serve {name}; it has {', '.join(target.name for target in targets)}")
    yield client, name
