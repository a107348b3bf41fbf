"""Claiming a piece of work against other processes."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_RETRY_S = 0.02


@contextmanager
def claim(path: Path, patience_s: float = 0.0) -> Iterator[bool]:
    """Lock a file until the block or the process ends. Yields False if another keeps it, or if it cannot be locked."""
    with ExitStack() as stack:
        held, deadline = False, time.monotonic() + patience_s
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                file = stack.enter_context(path.open("ab"))
                while not held:
                    try:
                        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        held = True
                    except BlockingIOError:
                        if time.monotonic() >= deadline:
                            break
                        time.sleep(_RETRY_S)
        yield held
