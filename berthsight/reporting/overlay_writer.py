"""Where overlays go: a folder of pictures, a video, or one picture."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import cv2

from berthsight.errors import InputError
from berthsight.files import replacing, require_writable
from berthsight.numerics.arrays import Array

# The encoders that OpenCV's own wheels carry. Browsers play only the last.
_CODECS = {".mp4": "mp4v", ".mov": "mp4v", ".mkv": "mp4v", ".avi": "MJPG", ".webm": "VP80"}
_PICTURES = (".png", ".jpg", ".jpeg")


class OverlayWriter:
    """Use it in a `with` block. A video or a lone picture replaces an older file only if the block succeeds.

    `sources` are the files and folders being read, which are never written over.
    """

    def __init__(self, path: Path, fps: float = 5.0, sources: Iterable[str | Path] = ()) -> None:
        self.path, self._fps, self._suffix = path, fps, "" if path.is_dir() else path.suffix.lower()
        self._names: set[str] = set()
        self._video: cv2.VideoWriter | None = None
        self._open = ExitStack()
        taken = {Path(source).resolve() for source in sources}
        folders = {source / name for source in taken if source.is_dir() for name in ("images", "rgb")}
        if path.resolve() in taken | folders | {source.parent for source in taken if source.is_file()} or (
            self._suffix in _PICTURES and path.exists() and path.resolve().parent in taken
        ):
            raise InputError(f"--overlay {path} would write over the input; give another place")
        if self._suffix in (*_CODECS, *_PICTURES):
            require_writable(path)
        elif self._suffix in (".gif", ".bmp", ".tif", ".tiff", ".mpg", ".m4v"):
            raise InputError(
                f"--overlay cannot write {self._suffix}; use {', '.join((*_CODECS, *_PICTURES))} or a folder"
            )
        else:
            try:
                path.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot make the folder {path}: {error.strerror or error}") from error

    def __enter__(self) -> OverlayWriter:
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: Any) -> None:
        # Ctrl-C is how a live run ends, so its video is kept.
        if failure is KeyboardInterrupt:
            self._open.close()
        else:
            self._open.__exit__(failure, *details)

    def write(self, name: str, picture: Array) -> None:
        """Add the (height, width, 3) RGB overlay of the frame called `name`."""
        pixels = cv2.cvtColor(picture, cv2.COLOR_RGB2BGR)
        if self._suffix in _CODECS:
            (self._video or self._start_video(pixels)).write(pixels)
        elif self._suffix in _PICTURES:
            if self._names:
                raise InputError(f"--overlay {self.path} holds one picture; for several give a folder or a video")
            self._names.add(name)
            self._open.enter_context(replacing(self.path)).write_bytes(_encoded(pixels, self._suffix))
        else:
            file = self.path / f"{Path(name).stem}.png"
            if file.name.casefold() in self._names:
                file = file.with_stem(f"{file.stem}_{len(self._names)}")
            self._names.add(file.name.casefold())
            with replacing(file) as draft:
                draft.write_bytes(_encoded(pixels, file.suffix))

    def _start_video(self, pixels: Array) -> cv2.VideoWriter:
        draft = self._open.enter_context(replacing(self.path))
        codec, size = cv2.VideoWriter.fourcc(*_CODECS[self._suffix]), (pixels.shape[1], pixels.shape[0])
        # MPEG-4 cannot state a rate whose fraction has large terms.
        self._video = cv2.VideoWriter(str(draft.absolute()), codec, min(max(round(self._fps, 2), 0.1), 240), size)
        self._open.callback(self._video.release)
        if not self._video.isOpened():
            raise InputError(f"this OpenCV cannot write {self.path}; try .avi, or a folder")
        return self._video


def _encoded(pixels: Array, suffix: str) -> bytes:
    return cv2.imencode(suffix, pixels)[1].tobytes()
