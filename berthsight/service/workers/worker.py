"""A worker process. Its standard input is a link from the server, and it ends when that closes."""

import copy
import gc
import os
import signal
import socket
import threading
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

from numba.core import event

from berthsight.errors import InputError
from berthsight.models.model import TargetModel
from berthsight.service.logs import log_as_json
from berthsight.service.v1 import service_pb2
from berthsight.service.wire.frame_request import Received
from berthsight.service.wire.limits import Refusal
from berthsight.service.workers.links import Link, LinkLost, Reply
from berthsight.service.workers.search_scheduler import SearchScheduler, give_way, tune_process
from berthsight.service.workers.sequence import Answered, Found, FrameSequence, Search, estimate, rehearse
from berthsight.service.workers.watchdog import Watchdog
from berthsight.vision.estimator import Pause


class Handler:
    """Answers one link's calls, and keeps what they made until it closes. A branch starts with all that it has."""

    model: TargetModel
    sequence: FrameSequence
    due: Search | None
    _failure: Exception | None = None
    """Of the work between frames, which has no reply of its own."""

    def __init__(self, link: Link, watchdog: Watchdog) -> None:
        self._link, self._watchdog, self._scheduler = link, watchdog, SearchScheduler()

    def serve(self) -> None:
        with closing(self._link), suppress(LinkLost):
            while True:
                if isinstance(message := self._link.receive(), Link):
                    branch = copy.copy(self)
                    branch._link = message
                    threading.Thread(target=branch.serve, daemon=True).start()
                    del branch
                else:
                    self._link.send(self._reply(*message))
                    if message[0] == "answer":
                        self._prepare()
        # The sequence refers back to this, and its memory would wait for the cycle collector.
        vars(self).clear()

    def check(self, stall_s: float) -> str | None:
        return self._watchdog.check(stall_s)

    def load(self, model: TargetModel, first: bool) -> None:
        rehearse(model)
        self.model = model
        if first:
            gc.freeze()

    def estimate(self, request: bytes) -> bytes:
        return estimate(self.model, service_pb2.EstimateRequest.FromString(request), self._slot).SerializeToString()

    def open(self, request: bytes) -> bool:
        self.sequence = FrameSequence(self.model, service_pb2.Open.FromString(request), self._slot)
        return self.sequence.latest

    def answer(self, frame: bytes, pixels: bytes | None, dropped: list[bytes]) -> Answered:
        if self._failure:
            raise RuntimeError("the work after the last frame failed") from self._failure
        with self._scheduler.frame():
            request = Received(service_pb2.Frame.FromString(frame), None if pixels is None else memoryview(pixels))
            return self.sequence.answer(request, [service_pb2.Frame.FromString(each) for each in dropped])

    def take_search(self) -> bool:
        self.due = self.sequence.take_search()
        return self.due is not None

    def search(self) -> Found:
        assert self.due is not None
        give_way()
        with self._core() as pause:
            return self.due(pause)

    def join(self, found: Found) -> None:
        self.sequence.join(found)

    def _prepare(self) -> None:
        """As `Session.prepare`."""
        with self._scheduler.frame(can_wait=self._link.idle), self._watchdog.call("prepare"):
            try:
                if self._link.idle():
                    self.sequence.prepare()
            except Exception as error:
                self._failure = error

    @contextmanager
    def _slot(self) -> Iterator[Pause]:
        self._scheduler.stop_answering()
        with ExitStack() as held:
            with self._watchdog.excused():
                held.enter_context(self._link.granted_slot())
            yield held.enter_context(self._core())

    @contextmanager
    def _core(self) -> Iterator[Pause]:
        def step() -> None:
            self._watchdog.step()
            pause()

        with self._scheduler.slot(self._watchdog.step) as pause:
            yield step

    def _reply(self, method: str, arguments: tuple[Any, ...]) -> tuple[Reply, object]:
        try:
            with self._watchdog.call(method, long=method == "load"):
                return Reply.RESULT, getattr(self, method)(*arguments)
        except InputError as error:
            return Reply.REFUSAL, (error.code if isinstance(error, Refusal) else None, str(error))
        except Exception:
            return Reply.FAILURE, traceback.format_exc()


def main() -> None:
    # A supervisor may signal every process of the service. The server still needs this one for its frames in hand.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    tune_process()
    log_as_json()
    event.register(Watchdog.COMPILING, watchdog := Watchdog())
    Handler(Link(socket.socket(fileno=0)), watchdog).serve()
    os._exit(0)


if __name__ == "__main__":
    main()
