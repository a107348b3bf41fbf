"""Filling the kernels' cache from other processes, since one process compiles on only one core.

Nothing lists the kernels. A helper runs a job, and so compiles what that job calls. The program goes on in its own
order, and loads each kernel that a helper has finished. If a helper fails or is late, the program compiles by itself.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from numba.core import event

from berthsight.numerics.claims import claim
from berthsight.numerics.dispatcher import compiled_share
from berthsight.numerics.kernel_cache import cache_folder
from berthsight.numerics.progress import CompilingProgress

_Subject = TypeVar("_Subject")
# Each takes some 400 MB, and with this many the program's own share is the longest.
_MOST_HELPERS = 3

_lock = threading.Lock()
_crew: "_Crew | None" = None


@contextmanager
def compiling_ahead(jobs: Sequence[Callable[[_Subject], object]], subject: _Subject) -> Iterator[None]:
    """If a kernel has to be compiled during the block, log the progress, and have other cores run `job(subject)`.

    The jobs are functions at the top of a module, and start in order, so put first those that the block comes to last.
    A block inside another shares its helpers, and its jobs go first.
    """
    global _crew
    with _lock:
        crew = _crew = _crew or _Crew()
        crew.blocks += 1
    try:
        crew.add(jobs, subject)
        yield
    finally:
        with _lock:
            crew.blocks -= 1
            if not crew.blocks:
                _crew = None
                crew.dismiss()


class _Crew(event.Listener):
    def __init__(self) -> None:
        self.blocks = 0
        self._offered: list[tuple[Sequence[Callable[[Any], object]], object]] = []
        self._waiting: deque[tuple[Callable[[Any], object], bytes]] = deque()
        self._changed, self._held = threading.Condition(), ExitStack()
        self._progress = CompilingProgress(compiled_share)
        self._helpers: list[subprocess.Popen[bytes]] = []
        self._free_cores: int | None = None
        self._dismissed = False
        event.register("numba:compile", self)

    def add(self, jobs: Sequence[Callable[[Any], object]], subject: object) -> None:
        with self._changed:
            self._offered.append((jobs, subject))

    def on_start(self, _: event.Event) -> None:
        with self._changed:
            if self._free_cores is None and not self._dismissed:
                self._free_cores = self._claim_cores()
            # Helpers are only a saving, so nothing that goes wrong with them may fail the kernel that is compiling.
            with suppress(Exception):
                while self._free_cores and self._offered and not self._dismissed:
                    jobs, subject = self._offered.pop(0)
                    # The fifth protocol keeps an array read-only, which to numba is another type.
                    pickled = pickle.dumps(subject, 5)
                    self._waiting.extendleft((job, pickled) for job in reversed(jobs))
                    self._changed.notify_all()
                    for _job in jobs[: self._free_cores - len(self._helpers)]:
                        self._start_helper()

    def on_end(self, _: event.Event) -> None:
        self._progress.advance()

    def dismiss(self) -> None:
        event.unregister("numba:compile", self)
        with self._changed:
            self._dismissed = True
            self._changed.notify_all()
        for helper in self._helpers:
            helper.kill()
            helper.wait()
        self._held.close()
        self._progress.finish()

    def _claim_cores(self) -> int:
        """Of the processes that share a cache, such as a server's workers, only one has helpers."""
        from joblib import cpu_count

        if (folder := cache_folder()) is None or not self._held.enter_context(claim(folder / "helpers.lock")):
            return 0
        return min(cpu_count() - 1, _MOST_HELPERS)

    def _start_helper(self) -> None:
        one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        # Not `multiprocessing`, which would run the caller's script again.
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import _help; _help()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, **one_thread, "PYTHONPATH": os.pathsep.join(sys.path)},
        )
        self._helpers.append(helper)
        threading.Thread(target=self._feed, args=(helper,), name="berthsight-compile", daemon=True).start()

    def _feed(self, helper: "subprocess.Popen[bytes]") -> None:
        assert helper.stdin and helper.stdout
        with suppress(OSError), helper.stdin, helper.stdout:
            while helper.stdout.read(1):
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting or self._dismissed)
                    if self._dismissed:
                        return
                    task = self._waiting.popleft()
                pickle.dump(task, helper.stdin)
                helper.stdin.flush()


def _help() -> None:
    """Write a byte to ask for each job. End as soon as standard input does, as when the program has been killed."""
    tasks: queue.SimpleQueue[tuple[Callable[[Any], object], bytes]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                tasks.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    sys.stdout = sys.stderr
    while os.write(1, b"."):
        job, subject = tasks.get()
        with suppress(Exception):
            job(pickle.loads(subject))
