"""Running the steps of a training on every core, and telling of their progress."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from joblib import cpu_count
from threadpoolctl import threadpool_limits

from berthsight.numerics.arrays import Array

Progress = Callable[[str, int, int], None]
"""Called with a step's name, how much of it is done, and how much there is."""

_Result = TypeVar("_Result")
# Each task that ends wakes the main thread, which takes the interpreter lock from a worker.
_MOST_TASKS = 400


@dataclass(frozen=True)
class Steps:
    pool: ThreadPoolExecutor
    progress: Progress

    def run(self, step: str, work: Callable[[Any], _Result], items: Sequence[Any] | Array) -> list[_Result]:
        results, size = [], 1 + len(items) // _MOST_TASKS
        batches = (items[first : first + size] for first in range(0, len(items), size))
        for batch in self.pool.map(lambda batch: list(map(work, batch)), batches):
            results += batch
            self.progress(step, len(results), len(items))
        return results


def unwatched(_step: str, _done: int, _total: int) -> None:
    """The progress of a training that nobody watches."""


@contextmanager
def on_every_core(progress: Progress) -> Iterator[Steps]:
    with ThreadPoolExecutor(cpu_count()) as pool, threadpool_limits(1):
        yield Steps(pool, progress)
