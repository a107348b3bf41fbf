"""Telling how far the compiling has got: as records in a log, which a program may show as a bar."""

import io
import logging
import sys
import time
from collections.abc import Callable

# A wait shorter than the first is not worth a word. After it, the cache is looked over no more often than the second.
_QUIET_S, _LOOK_EVERY_S = 2.0, 1.0
_RECORD_PERCENT, _LINE_PERCENT, _BAR_WIDTH = 4, 20, 25

_log = logging.getLogger("berthsight.compiling")


class CompilingProgress:
    """The share is of all kernels, and a program needs only most of them, so it ends with a jump."""

    def __init__(self, share: Callable[[], float]) -> None:
        self._share = share
        self._next_look_s: float | None = None
        self._percent: int | None = None

    def advance(self) -> None:
        if self._next_look_s is None:
            self._next_look_s = time.monotonic() + _QUIET_S
        elif time.monotonic() >= self._next_look_s:
            self._next_look_s, percent = time.monotonic() + _LOOK_EVERY_S, min(int(100 * self._share()), 99)
            if self._percent is None or percent >= self._percent + _RECORD_PERCENT:
                self._record(percent)

    def finish(self) -> None:
        if self._percent is not None:
            self._record(100)

    def _record(self, percent: int) -> None:
        self._percent = percent
        _log.info(
            "Compiling kernels, once: %d%%", percent, extra={"event": "compiling", "fields": {"percent": percent}}
        )


def show_compiling() -> Callable[[], None]:
    """On standard error, and not in the log. A terminal gets a bar, and a file a few lines. Returns the undoing."""
    before = _log.handlers, _log.propagate, _log.level
    _log.handlers, _log.propagate = [_Bar()], False
    _log.setLevel(logging.INFO)

    def undo() -> None:
        _log.handlers, _log.propagate = before[:2]
        _log.setLevel(before[2])

    return undo


class _Bar(logging.Handler):
    _written: int | None = None

    def emit(self, record: logging.LogRecord) -> None:
        percent, text = vars(record)["fields"]["percent"], record.getMessage()
        # While rich draws bars of its own, it stands in for standard error, and takes only whole lines.
        if isinstance(sys.stderr, io.TextIOWrapper) and sys.stderr.isatty():
            bar = f"[{'#' * (percent * _BAR_WIDTH // 100):-<{_BAR_WIDTH}}] {text}"
            print(bar if percent < 100 else " " * len(bar), end="\r", file=sys.stderr, flush=True)
        elif percent // _LINE_PERCENT != self._written:
            self._written = percent // _LINE_PERCENT
            print(text, file=sys.stderr, flush=True)
