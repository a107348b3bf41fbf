"""Showing the steps of a training on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import Progress, TaskID, TimeElapsedColumn


@contextmanager
def shown_steps() -> Iterator[Callable[[str, int, int], None]]:
    """Yield the trainer's `progress`. A terminal gets a bar for each step, and a log a line."""
    steps: dict[str, TaskID] = {}
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    bars = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)

    def report(step: str, done: int, total: int) -> None:
        if step not in steps:
            steps[step] = bars.add_task(step)
            if not sys.stderr.isatty():
                print(f"{step}...", file=sys.stderr, flush=True)
        bars.update(steps[step], completed=done, total=total)

    with bars if sys.stderr.isatty() else nullcontext():
        yield report
