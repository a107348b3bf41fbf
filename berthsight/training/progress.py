"""Showing the steps of a training on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import Progress, TaskID, TimeElapsedColumn, TimeRemainingColumn

# A log gets a line this often during a long step.
_LINE_EVERY_S = 30.0


@contextmanager
def shown_steps() -> Iterator[Callable[[str, int, int], None]]:
    """Yield the trainer's `progress`. A terminal gets a bar for each step, and a log a line now and then."""
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn(), TimeRemainingColumn())
    bars = Progress(*columns, console=Console(stderr=True), redirect_stdout=False, speed_estimate_period=180)
    steps: dict[str, TaskID] = {}
    written = 0.0

    def report(step: str, done: int, total: int) -> None:
        nonlocal written
        now, line = time.monotonic(), None
        if step not in steps:
            steps[step], line = bars.add_task(step, completed=done), f"{step}..."
        bars.update(steps[step], completed=done, total=total)
        if line is None and now - written > _LINE_EVERY_S and (left_s := bars.tasks[steps[step]].time_remaining):
            line = f"{step}: {done:,} of {total:,}, about {left_s // 60:.0f} min {left_s % 60:.0f} s left"
        if line and not sys.stderr.isatty():
            written = now
            print(line, file=sys.stderr, flush=True)

    with bars if sys.stderr.isatty() else nullcontext():
        yield report
