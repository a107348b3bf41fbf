"""The server's side of its worker processes: starting them, sharing the tracks out, and replacing one that is lost."""

import math
import pickle
import socket
import threading
import time
import weakref
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from berthsight.errors import InputError
from berthsight.models.model import TargetModel
from berthsight.service.v1 import service_pb2
from berthsight.service.wire.frame_request import Received
from berthsight.service.workers.links import Link, LinkLost
from berthsight.service.workers.runner import Runner, Track
from berthsight.service.workers.sequence import Answered, Found, Search
from berthsight.service.workers.worker_process import REAPING_S, WorkerProcess
from berthsight.vision.estimator import SearchSlot

# A track that has had no frame for this long is taken to be no load on its worker.
_IDLE_AFTER_S = 2.0
# Each takes the memory of a whole server, so more than this is taken for a slip.
_MOST_WORKERS = 64


class _Job:
    """A track or a single image on a worker."""

    def __init__(self) -> None:
        self.busy_until = math.inf


class WorkerPool(Runner):
    """A track stays on the worker that had the fewest busy ones when it began."""

    def __init__(self, count: int, stall_s: float) -> None:
        if not 1 <= count <= _MOST_WORKERS:
            raise InputError(f"the number of workers must be from 0 to {_MOST_WORKERS}, not {count}")
        if not hasattr(socket, "send_fds"):
            raise InputError("workers need Unix sockets, which this system lacks; run several servers instead")
        self._count, self._stall_s, self._lock = count, stall_s, threading.Lock()
        self._jobs: dict[WorkerProcess, weakref.WeakSet[_Job]] = {}

    @property
    def workers(self) -> int:
        return len(self._serving())

    @property
    def ready(self) -> bool:
        return bool(self._serving())

    def keep_up(self, models: Sequence[TargetModel]) -> None:
        with self._lock:
            for worker in [worker for worker in self._jobs if not worker.alive]:
                worker.end("the worker has ended")
                del self._jobs[worker]
            while len(self._jobs) < self._count:
                self._jobs[WorkerProcess(models, self._stall_s)] = weakref.WeakSet()

    def load(self, model: TargetModel) -> None:
        """One goes first, so that the rest find its kernels in the cache."""
        if workers := list(self._jobs):
            workers[0].holding(model)
            with ThreadPoolExecutor(len(workers)) as pool:
                list(pool.map(lambda worker: worker.holding(model), workers))

    def open(self, model: TargetModel, request: service_pb2.Open, search_slot: SearchSlot) -> Track:
        return _RemoteSequence(*self._place(model), request, search_slot)

    def estimate(
        self, model: TargetModel, request: service_pb2.EstimateRequest, search_slot: SearchSlot
    ) -> service_pb2.EstimateResponse:
        _job, link = self._place(model)
        response = link.call("estimate", request.SerializeToString(), search_slot=search_slot)
        return service_pb2.EstimateResponse.FromString(response)

    def close(self) -> None:
        with self._lock:
            workers, self._jobs, self._count = list(self._jobs), {}, 0
        for worker in workers:
            worker.end()
        deadline = time.monotonic() + REAPING_S
        for worker in workers:
            worker.reap(max(0.0, deadline - time.monotonic()))

    def _serving(self) -> list[WorkerProcess]:
        return [worker for worker in list(self._jobs) if worker.serving]

    def _burden(self, worker: WorkerProcess) -> tuple[int, int]:
        now, jobs = time.monotonic(), self._jobs[worker]
        return sum(job.busy_until > now for job in jobs), len(jobs)

    def _place(self, model: TargetModel) -> tuple[_Job, Link]:
        with self._lock:
            if not (serving := self._serving()):
                raise LinkLost("no worker is serving")
            worker = min(serving, key=self._burden)
            self._jobs[worker].add(job := _Job())
        return job, worker.holding(model).branch()


class _RemoteSequence:
    """Stands for a `FrameSequence` on a worker."""

    def __init__(self, job: _Job, link: Link, request: service_pb2.Open, search_slot: SearchSlot) -> None:
        self._job, self._link, self._search_slot = job, link, search_slot
        self.latest: bool = link.call("open", request.SerializeToString())
        job.busy_until = time.monotonic() + _IDLE_AFTER_S

    def answer(self, request: Received, dropped: Sequence[service_pb2.Frame]) -> Answered:
        pixels = None if request.pixels is None else pickle.PickleBuffer(request.pixels)
        arguments = request.frame.SerializeToString(), pixels, [each.SerializeToString() for each in dropped]
        self._job.busy_until = math.inf
        try:
            answered: Answered = self._link.call("answer", *arguments, search_slot=self._search_slot)
        finally:
            self._job.busy_until = time.monotonic() + _IDLE_AFTER_S
        return answered

    def prepare(self) -> None:
        """The worker does so unasked, which spares each frame a second round trip."""

    def take_search(self) -> Search | None:
        link = self._link.branch()
        # It pauses for the frames of its own worker, which are those that share its interpreter.
        return (lambda _: link.call("search")) if link.call("take_search") else None

    def join(self, found: Found) -> None:
        self._link.call("join", found)
