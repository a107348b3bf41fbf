"""Showing a run in Rerun as it goes. Another process draws and sends, so that neither can delay an answer."""

import importlib.util
import json
import logging
import os
import pickle
import re
import subprocess
import sys
import sysconfig
import tempfile
import threading
import uuid
from collections import deque
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol, Self

from berthsight.answer import Answer
from berthsight.errors import InputError
from berthsight.files import replacing
from berthsight.geometry.camera import Camera
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.sensors.readings import Reading
from berthsight.settings import Settings

_USUAL_PORT = 9876
_LOOPBACK_PORT = re.compile(r"(?:(?:127\.0\.0\.1|localhost):)?([0-9]{1,5})")
# A viewer that falls behind loses the oldest pictures beyond these many bytes, and then the oldest answers.
_FILE_BACKLOG_BYTES, _LIVE_BACKLOG_BYTES, _MOST_ANSWERS = 256 << 20, 8 << 20, 20_000
# After the run, a live viewer has this long to take the rest. A file is waited for.
_LIVE_GRACE_S = 60.0

_log = logging.getLogger(__name__)


class Show(Protocol):
    def __call__(
        self, image: Array | None, answer: Answer, caption: str, readings: Mapping[str, Reading] | None = None
    ) -> None:
        """It returns at once."""


@dataclass(frozen=True, eq=False)
class Track:
    name: str
    model: TargetModel
    camera: Camera
    settings: Settings


@dataclass(eq=False)
class Shown:
    track: str
    image: Array | None
    answer: Answer
    caption: str
    readings: Mapping[str, Reading]


class Viewer:
    """Use it in a `with` block. `where` is "live" for a window, a file that ends in .rrd, or a viewer's port."""

    def __init__(self, where: str) -> None:
        self._file, self._port, self._spawn = None, _USUAL_PORT, where == "live"
        if where.endswith(".rrd"):
            self._file = Path(where)
        elif (address := _LOOPBACK_PORT.fullmatch(where)) and 0 < int(address[1]) < 1 << 16:
            self._port = int(address[1])
        elif not self._spawn:
            raise InputError(f"--view takes nothing, FILE.rrd, or the port of a viewer on this machine; not {where!r}")
        if importlib.util.find_spec("rerun") is None:
            raise InputError("--view needs Rerun. Run: pip install 'berthsight[view]'")
        if (
            self._spawn
            and sys.platform == "linux"
            and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
        ):
            raise InputError("--view has no display to open a window on; write a file with --view run.rrd")
        self._changed, self._stack = threading.Condition(), ExitStack()
        self._tracks: deque[bytes] = deque()
        self._waiting: deque[Shown] = deque()
        self._bare = self._pixel_bytes = self._pictures_lost = 0
        self._closed = self._showed = False

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            place = stack.enter_context(replacing(self._file)) if self._file else self._port
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            self._errors = stack.enter_context((folder / "errors").open("w+", errors="replace"))
            environment = _environment(folder) | (_window_settings(folder) if self._spawn else {})
            self._process = subprocess.Popen(
                [sys.executable, "-m", "berthsight.reporting.rerun_scene", str(place), *["spawn"] * self._spawn],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=self._errors,
                env=environment,
            )
            self._feeder = threading.Thread(target=self._feed, name="berthsight-viewer", daemon=True)
            self._feeder.start()
            stack.callback(self._finish)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        """A run that fails or is interrupted keeps what it showed. If that is nothing, an older file stays."""
        self._stack.__exit__(*((None, None, None) if self._showed else failure))

    def track(self, name: str, model: TargetModel, camera: Camera, settings: Settings) -> Show:
        # Packed here, since a model fills its caches as soon as it is used.
        packed = pickle.dumps(Track(name, model, camera, settings))
        with self._changed:
            self._tracks.append(packed)
            self._changed.notify()
        return partial(self._add, name)

    def _add(
        self,
        track: str,
        image: Array | None,
        answer: Answer,
        caption: str,
        readings: Mapping[str, Reading] | None = None,
    ) -> None:
        shown = Shown(track, image, answer, caption, dict(readings or {}))
        with self._changed:
            if self._closed:
                return
            self._showed = True
            self._waiting.append(shown)
            self._pixel_bytes += _size(shown)
            # Those that have lost their pictures are the first `_bare`.
            most_bytes = _FILE_BACKLOG_BYTES if self._file else _LIVE_BACKLOG_BYTES
            while self._pixel_bytes > most_bytes and self._bare < len(self._waiting) - 1:
                stale = self._waiting[self._bare]
                self._pixel_bytes -= _size(stale)
                stale.image, stale.readings = None, {}
                self._bare, self._pictures_lost = self._bare + 1, self._pictures_lost + 1
            if len(self._waiting) > _MOST_ANSWERS:
                self._oldest()
            self._changed.notify()

    def _oldest(self) -> Shown:
        shown = self._waiting.popleft()
        self._pixel_bytes, self._bare = self._pixel_bytes - _size(shown), max(self._bare - 1, 0)
        return shown

    def _feed(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError), self._process.stdin as pipe:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._tracks or self._waiting or self._closed)
                    if not (self._tracks or self._waiting):
                        return
                    item = self._tracks.popleft() if self._tracks else self._oldest()
                pipe.write(item if isinstance(item, bytes) else pickle.dumps(item))
                pipe.flush()
        with self._changed:
            self._closed = True
            self._waiting.clear()
        _log.warning("the viewer has stopped, and the run goes on without it")

    def _finish(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        try:
            self._process.wait(None if self._file else _LIVE_GRACE_S)
        except subprocess.TimeoutExpired:
            _log.warning("the viewer did not take the end of the run")
            return
        finally:
            self._process.kill()
            self._feeder.join()
        if self._process.returncode:
            self._errors.seek(0)
            cause = (self._errors.read().strip().splitlines() or [f"status {self._process.returncode}"])[-1]
            if self._file:
                raise InputError(f"cannot write {self._file}: {cause}")
            _log.warning("the viewer failed: %s", cause)
        elif self._file and self._pictures_lost:
            _log.warning("%s lacks the pictures of %d frames, which came too fast", self._file, self._pictures_lost)


def _size(shown: Shown) -> int:
    return sum(getattr(each, "nbytes", 0) for each in (shown.image, *shown.readings.values()))


def _environment(folder: Path) -> dict[str, str]:
    """With Rerun's analytics off, both by a configuration of its own and by the variable that it heeds everywhere."""
    file = folder / "rerun" / "analytics.json"
    file.parent.mkdir()
    places = {"config_file_path": str(file), "data_dir_path": str(file.with_suffix(""))}
    file.write_text(
        json.dumps({"analytics_enabled": False, "analytics_id": uuid.uuid4().hex, "metadata": {}, **places})
    )
    # Rerun looks for its window's program on the path, and this environment may not have been activated.
    path = os.pathsep.join((sysconfig.get_path("scripts"), *os.get_exec_path()))
    return os.environ | {"XDG_CONFIG_HOME": str(folder), "CI": "true", "PATH": path}


def _window_settings(fallback: Path) -> dict[str, str]:
    """A window asks GitHub for updates unless its saved state says not to. On Linux it can be given one of its own.

    That is kept in the user's cache folder if it can be, since a short run may end before its window has read it.
    """
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    for folder in (cache.absolute() / "berthsight" / "viewer", fallback):
        with suppress(OSError):
            (folder / "rerun").mkdir(parents=True, exist_ok=True)
            (folder / "rerun" / "app.ron").write_text('{"app": "(app_options: (check_for_updates_on_startup: false))"}')
            break
    return {"XDG_DATA_HOME": str(folder)}
