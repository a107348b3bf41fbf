"""The server's side of its worker processes: starting them, sharing the tracks out, and replacing one that ends."""

import logging
import math
import os
import pickle
import socket
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from berthsight.errors import InputError
from berthsight.models.model import TargetModel
from berthsight.service.logs import log
from berthsight.service.v1 import service_pb2
from berthsight.service.wire.frame_request import Received
from berthsight.service.workers.links import Link, LinkLost
from berthsight.service.workers.runner import Runner, Track
from berthsight.service.workers.sequence import Answered, Found, Search
from berthsight.vision.estimator import SearchSlot

# A track that has had no frame for this long is taken to be no load on its worker.
_IDLE_AFTER_S = 2.0
_MOST_WORKERS = 64


class _Job:
    """A track or a single image on a worker."""

    def __init__(self) -> None:
        self.busy_until = math.inf


class _Worker:
    def __init__(self) -> None:
        near, far = socket.socketpair()
        self._root = Link(near)
        self._models: weakref.WeakKeyDictionary[TargetModel, Link] = weakref.WeakKeyDictionary()
        self._fresh = True
        self.jobs: weakref.WeakSet[_Job] = weakref.WeakSet()
        one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        with far:
            # Not `multiprocessing`, which would run the caller's script again. Its own session spares it a Ctrl-C.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "berthsight.service.workers.worker"],
                stdin=far.fileno(),
                env={**one_thread, **os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,
            )

    def holding(self, model: TargetModel) -> Link:
        """The worker keeps the model for as long as the server does."""
        if model not in self._models:
            link, first, self._fresh = self._root.branch(), self._fresh, False
            link.call("load", model, first)
            self._models[model] = link
        return self._models[model]

    def burden(self) -> tuple[int, int]:
        now = time.monotonic()
        return sum(job.busy_until > now for job in self.jobs), len(self.jobs)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


class WorkerPool(Runner):
    """A track stays on the worker that had the fewest busy ones when it began."""

    def __init__(self, count: int) -> None:
        if not 1 <= count <= _MOST_WORKERS:
            raise InputError(f"the number of workers must be from 0 to {_MOST_WORKERS}, not {count}")
        if not hasattr(socket, "send_fds"):
            raise InputError("workers need Unix sockets, which this system lacks; run several servers instead")
        self._count, self._lock = count, threading.Lock()
        self._started: list[_Worker] = []
        self._warm: list[_Worker] = []

    @property
    def workers(self) -> int:
        return len(self._serving())

    @property
    def ready(self) -> bool:
        return bool(self._serving())

    def keep_up(self, models: Sequence[TargetModel]) -> None:
        with self._lock:
            for worker in self._started:
                if (status := worker.process.poll()) is not None:
                    log("worker_lost", logging.ERROR, pid=worker.process.pid, status=status)
            self._warm = self._serving()
            self._started = [worker for worker in self._started if worker.process.returncode is None]
            while len(self._started) < self._count:
                self._started.append(_Worker())
            cold = [worker for worker in self._started if worker not in self._warm]
        for model in models:
            _load(cold, model)
        with self._lock:
            self._warm = self._warm + cold
        for worker in cold:
            log("worker_started", pid=worker.process.pid)

    def load(self, model: TargetModel) -> None:
        _load(self._serving(), model)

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
            started, self._started, self._count = self._started, [], 0
        for worker in started:
            worker.kill()

    def _serving(self) -> list[_Worker]:
        return [worker for worker in self._warm if worker.process.poll() is None]

    def _place(self, model: TargetModel) -> tuple[_Job, Link]:
        with self._lock:
            if not (serving := self._serving()):
                raise LinkLost("no worker is running")
            worker = min(serving, key=_Worker.burden)
            worker.jobs.add(job := _Job())
        return job, worker.holding(model).branch()


def _load(workers: list[_Worker], model: TargetModel) -> None:
    """One goes first, so that the rest find its kernels in the cache."""
    if workers:
        workers[0].holding(model)
        with ThreadPoolExecutor(len(workers)) as pool:
            list(pool.map(lambda worker: worker.holding(model), workers))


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
        self._link.call("prepare")

    def due_search(self) -> Search | None:
        link = self._link.branch()
        # It pauses for the frames of its own worker, which are those that share its interpreter.
        return (lambda _: link.call("search")) if link.call("choose_search") else None

    def join(self, found: Found) -> None:
        self._link.call("join", found)
