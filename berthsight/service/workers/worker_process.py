"""One worker, as the server sees it: starting it, keeping watch on it, and ending it."""

import logging
import os
import socket
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Sequence
from contextlib import suppress

from berthsight.models.model import TargetModel
from berthsight.service.logs import log
from berthsight.service.workers.links import Link, LinkLost, LinkSilent
from berthsight.service.workers.watchdog import CHECKS_A_STALL

# A new worker answers nothing until it has imported its libraries, which takes a second or two on an idle core.
_START_S = 60.0
# A worker that has missed this many checks is given no new work, and does not count towards health.
_MISSED_CHECKS = 3
# A killed process is gone at once, unless it is stuck in the kernel, as on a dead disk.
REAPING_S = 1.0


class WorkerProcess:
    """It loads `models` in the background. If it falls silent, or a call hangs in it, it is ended.

    That is the deadline of every wait on it, since ending it cuts all of its links.
    """

    def __init__(self, models: Sequence[TargetModel], stall_s: float) -> None:
        near, far = socket.socketpair()
        self._root, self._stall_s = Link(near), stall_s
        self._root.set_deadline(max(_START_S, stall_s))
        self._models: weakref.WeakKeyDictionary[TargetModel, Link] = weakref.WeakKeyDictionary()
        self._loading, self._ending, self._ended = threading.Lock(), threading.Lock(), threading.Event()
        self._fresh, self._warm, self._heard_at = True, False, time.monotonic()
        self._cause: str | None = None
        one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        with far:
            # Not `multiprocessing`, which would run the caller's script again. Its own session spares it a Ctrl-C.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "berthsight.service.workers.worker"],
                stdin=far.fileno(),
                env={**one_thread, **os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,
            )
        threading.Thread(target=self._watch, name="berthsight-watch", daemon=True).start()
        threading.Thread(target=self._warm_up, args=(models,), name="berthsight-warm-up", daemon=True).start()

    @property
    def alive(self) -> bool:
        return not self._ended.is_set() and self._process.poll() is None

    @property
    def serving(self) -> bool:
        overdue = time.monotonic() - self._heard_at > _MISSED_CHECKS * self._stall_s / CHECKS_A_STALL
        return self._warm and self.alive and not overdue

    def holding(self, model: TargetModel) -> Link:
        """The worker keeps the model for as long as the server does."""
        if model not in self._models:
            with self._loading:
                if model not in self._models:
                    self._models[model] = self._load(model)
        return self._models[model]

    def end(self, cause: str | None = None) -> None:
        """Kill it, without waiting. It is logged as lost if there is a cause."""
        with self._ending:
            if not self._ended.is_set():
                self._cause = cause
                self._ended.set()
                self._process.kill()
                self._root.cut()

    def reap(self, timeout_s: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout_s)

    def _load(self, model: TargetModel) -> Link:
        try:
            link, first, self._fresh = self._root.branch(), self._fresh, False
            link.call("load", model, first)
        except LinkLost as error:
            self.end(str(error))
            raise LinkLost(self._cause or str(error)) from error
        return link

    def _warm_up(self, models: Sequence[TargetModel]) -> None:
        try:
            for model in models:
                self.holding(model)
        except LinkLost:
            return
        except Exception as error:
            log("worker_not_started", logging.ERROR, pid=self._process.pid, error=error)
            self.end()
            return
        self._warm = True
        log("worker_started", pid=self._process.pid)

    def _watch(self) -> None:
        cause, hung = "a call hung in the worker", None
        try:
            while not (hung := self._root.call("check", self._stall_s)):
                self._heard_at = time.monotonic()
                self._root.set_deadline(self._stall_s)
                self._ended.wait(self._stall_s / CHECKS_A_STALL)
        except LinkSilent:
            cause = f"the worker answered nothing for {time.monotonic() - self._heard_at:.0f} s"
        except Exception as error:
            cause = str(error)
        self.end(cause)
        self.reap(REAPING_S)
        if self._cause:
            status = self._process.returncode
            log("worker_lost", logging.ERROR, pid=self._process.pid, status=status, cause=hung or self._cause)
