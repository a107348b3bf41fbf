"""An ordered map over every core or a Dask cluster, in flat memory, with progress and resumption."""

from __future__ import annotations

import hashlib
import itertools
import logging
import pickle
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

from berthsight.errors import InputError
from berthsight.evaluation.journal import Journal

Item = TypeVar("Item")
Result = TypeVar("Result")

# Items in flight for each worker: enough to keep the others busy behind one slow item, and no more in memory.
_ITEMS_A_WORKER = 8
_SCHEDULER_PATIENCE_S = 10
_WORKER_PATIENCE_S = 120
# Time for loky to pass on an item that was just submitted; stopped sooner, its thread prints a traceback.
_HANDOVER_S = 0.1
# How often a log that is not a terminal gets a line of progress.
_PROGRESS_PERIOD_S = 10.0
# Each worker has a core to itself, so its libraries must not start threads of their own.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "LP_NUM_THREADS"), "1")

_log = logging.getLogger(__name__)
_held = threading.local()

Pool = tuple[Callable[[Any], Any], Callable[[Any], Any], int]
"""How to start an item, how to wait for its result, and the number of workers."""


def ordered_map(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    label: str | None = None,
    total: int | None = None,
    jobs: int | None = None,
    threads: bool = False,
    cluster: str | None = None,
    journal: Journal | None = None,
) -> Generator[Result, None, None]:
    """`map(work, items)`, in order, on `jobs` processes (by default one a core), on threads, or on a Dask cluster.

    `work` is pickled once and unpickled once a worker, so an object with `__call__` can carry a model and build its
    heavy state on first use. `label` turns on progress, on standard error. With a `journal`, results must be plain
    JSON values; those of an interrupted run come first, and their items are not worked again.
    """
    if total is None and isinstance(items, Sized):
        total = len(items)
    if jobs is not None and jobs < 1:
        raise InputError(f"the number of jobs must be at least 1, not {jobs}")
    with progress(label, total) as advance:
        done = 0
        for result in journal.replay() if journal else ():
            done += 1
            advance()
            yield result
        if done:
            _log.warning("resuming an interrupted run: %d%s were already done", done, f" of {total}" if total else "")
        if done == total:
            return
        jobs = min(jobs or cores(), total - done if total and total > done else sys.maxsize)
        with _cluster(work, cluster) if cluster else _local(work, jobs, threads) as pool:
            for result in _in_order(pool, itertools.islice(items, done, None)):
                if journal:
                    journal.append(result)
                advance()
                yield result


def cores() -> int:
    """The cores that this process may use, within a container's quota."""
    from joblib import cpu_count

    return cpu_count()


@contextmanager
def progress(label: str | None, total: int | None) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each item. A terminal gets a bar; a log gets a line now and then."""
    if label is None:
        yield lambda: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        # Results printed to a file or a pipe must stay there, not be drawn above the bar.
        with Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
        ) as bar:
            yield partial(bar.advance, bar.add_task(label, total=total))
    else:
        done, printed = 0, time.monotonic()

        def advance() -> None:
            nonlocal done, printed
            done += 1
            if time.monotonic() - printed >= _PROGRESS_PERIOD_S:
                printed = time.monotonic()
                print(f"{label}: {done}" + (f" of {total}" if total else ""), file=sys.stderr, flush=True)

        yield advance


def _in_order(pool: Pool, items: Iterable[Any]) -> Iterator[Any]:
    start, finish, workers = pool
    started: deque[Any] = deque()
    for item in items:
        started.append(start(item))
        if len(started) >= (workers * _ITEMS_A_WORKER if workers else 1):
            yield finish(started.popleft())
    while started:
        yield finish(started.popleft())


@contextmanager
def _local(work: Callable[[Any], Any], jobs: int, threads: bool) -> Iterator[Pool]:
    if jobs == 1:
        yield work, lambda result: result, 0
    elif threads:
        executor = ThreadPoolExecutor(jobs)
        try:
            yield lambda item: executor.submit(work, item), lambda future: future.result(), jobs
        finally:
            executor.shutdown(cancel_futures=True)
    else:
        # Unlike the standard library's, these processes start clean without running the caller's script again.
        from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

        processes = ProcessPoolExecutor(
            jobs, initializer=_hold, initargs=(pickle.dumps(work),), env=_ONE_THREAD, timeout=_WORKER_PATIENCE_S
        )
        # Items wait in these threads' queue, since loky cannot be stopped cleanly with a backlog of its own.
        feeders = ThreadPoolExecutor(jobs)

        def feed(item: Any) -> Any:
            return processes.submit(_run_held, item).result()

        try:
            yield lambda item: feeders.submit(feed, item), lambda future: future.result(), jobs
        except BrokenProcessPool as error:
            raise InputError("a worker process died, perhaps for lack of memory; run again with --jobs 1") from error
        finally:
            feeders.shutdown(wait=False, cancel_futures=True)
            time.sleep(_HANDOVER_S)
            processes.shutdown(kill_workers=True)


@contextmanager
def _cluster(work: Callable[[Any], Any], address: str) -> Iterator[Pool]:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise InputError("--cluster needs Dask: pip install 'berthsight[cluster]'") from error
    with ExitStack() as stack:
        try:
            client = stack.enter_context(Client(address, timeout=_SCHEDULER_PATIENCE_S, set_as_default=False))
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"no Dask scheduler answers at {address}: {error}") from error

        def finish(future: Any) -> Any:
            while True:
                try:
                    return future.result(timeout=_WORKER_PATIENCE_S)
                except KilledWorker as error:
                    raise InputError(f"one item keeps killing the workers of {address}: {error}") from error
                except TimeoutError:
                    if not client.nthreads():
                        raise InputError(f"{address} has no workers; start some with `dask worker {address}`") from None

        pickled = pickle.dumps(work)
        digest = hashlib.sha256(pickled).hexdigest()
        # A task, unlike scattered data, is made again if the worker that holds it dies.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = client.submit(bytes, pickled, key=f"berthsight-work-{digest}")
        start = partial(client.submit, _run_shared, digest, shared, pure=False)
        try:
            # Items are pickled, so that Dask does not look inside them for tasks of its own.
            yield lambda item: start(pickle.dumps(item)), finish, max(2, sum(client.nthreads().values()))
        except Exception as error:
            if client.status == "running":
                raise
            # Closing cuts short Dask's attempt to reconnect, which it would log with a traceback.
            dask_log = logging.getLogger("distributed.client")
            stack.callback(dask_log.setLevel, dask_log.level)
            dask_log.setLevel(logging.CRITICAL)
            client.close()
            raise InputError(f"lost the Dask scheduler at {address}; what was finished is kept") from error


def _hold(pickled: bytes) -> None:
    _held.work = pickle.loads(pickled)


def _run_held(item: Any) -> Any:
    return _held.work(item)


def _run_shared(digest: str, pickled: bytes, item: bytes) -> Any:
    if getattr(_held, "digest", None) != digest:
        _hold(pickled)
        _held.digest = digest
    return _held.work(pickle.loads(item))
