"""A record of a long run's results so far, from which an interrupted run resumes."""

from __future__ import annotations

import hashlib
import json
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

_FORMAT = 1

_log = logging.getLogger(__name__)


class Journal:
    """The first results of the run that `key` describes, a line of JSON each.

    Use it in a `with` block around the whole job: the file is removed when the block succeeds. It lives in the user's
    cache folder unless `path` is given. One that cannot be written costs the ability to resume, never the run.
    """

    def __init__(self, key: object, path: Path | None = None) -> None:
        digest = hashlib.sha256(json.dumps([key, _code_state()], sort_keys=True, default=repr).encode()).hexdigest()
        cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
        self.path = path or cache / "berthsight" / "unfinished" / f"{digest[:24]}.jsonl"
        self._header = json.dumps({"format": _FORMAT, "run": digest}).encode() + b"\n"
        self._file: IO[bytes] | None = None

    def __enter__(self) -> Journal:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self.path.open("a+b")
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # Two like runs at once must not share it.
            self._file.seek(0)
            if self._file.readline(len(self._header)) != self._header:
                self._file.truncate(0)
                self._file.write(self._header)
                self._file.flush()
        except OSError as error:
            self._give_up(error)
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if self._file is not None:
            empty = self._file.seek(0, os.SEEK_END) <= len(self._header)
            self._file.close()
            if failure is None or empty:
                self.path.unlink(missing_ok=True)

    def replay(self) -> Iterator[Any]:
        """The results already kept. A line that the interruption cut short is dropped, with all after it."""
        if self._file is None:
            return
        whole = self._file.seek(len(self._header))
        while (line := self._file.readline()).endswith(b"\n"):
            try:
                result = json.loads(line)
            except ValueError:
                break
            whole += len(line)
            yield result
        self._file.truncate(whole)

    def append(self, result: Any) -> None:
        if self._file is not None:
            try:
                self._file.write(json.dumps(result).encode() + b"\n")
                self._file.flush()
            except OSError as error:
                self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        cause = "a like run is using it" if isinstance(error, BlockingIOError) else error.strerror or error
        _log.warning("cannot keep %s (%s), so this run cannot be resumed", self.path, cause)
        if self._file is not None:
            with suppress(OSError):
                self._file.close()
        self._file = None


def _code_state() -> list[int]:
    """Changes whenever Berthsight does, so that one run never mixes two versions' results."""
    return [file.stat().st_mtime_ns for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
