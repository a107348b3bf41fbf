"""Packets of compressed video into grey pictures, with those set aside that rest on anything the decoder made up.

This is why video goes through PyAV: OpenCV's reader does not say whether a frame was concealed or its time made up, and
cannot decode a bag's packets.
"""

from __future__ import annotations

import re
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import av
import av.logging
import cv2
import numpy as np
from av.video.frame import PictureType

from berthsight.numerics.arrays import Array
from berthsight.vision.images import MOST_IMAGE_PIXELS, grey_frame
from berthsight.vision.narrowing import Narrowing

LIMITS = {"max_pixels": str(MOST_IMAGE_PIXELS)}
"""As FFmpeg's options."""

# No codec shows a picture more than this many packets after it was sent.
_MOST_REORDERED = 32
# FFmpeg makes up a lost H.264 picture, or a JPEG's lost end, with no flag or error: only these notes tell of it.
_MADE_UP = re.compile("Frame num gap|EOI missing|concealing")
# Errors in what goes with the pictures, which some cameras' every frame has.
_HARMLESS = re.compile("SEI|VUI|APP fields|mmco|no frame!")
_TOO_LARGE = re.compile("exceeds specified max pixel count|Picture size .* is invalid")
# Television's levels, from 16 to 235, stretched to 0 to 255.
_FULL_RANGE = np.clip(np.rint((np.arange(256) - 16) * 255 / 219), 0, 255).astype(np.uint8)
_JPEG_RANGE = 2

_Tag = TypeVar("_Tag")
_logging = threading.Lock()


class Picture(NamedTuple, Generic[_Tag]):
    tag: _Tag
    """What came with its packet."""
    image: Array | None
    size: tuple[int, int] | None
    """Known even of one that is not trusted, if it was decoded at all."""
    problem: str | None = None
    """To follow its name."""


@dataclass(eq=False)
class _Sent(Generic[_Tag]):
    number: int
    tag: _Tag
    is_key: bool
    problem: str | None = None
    frame: Any = None


class Decoder(Generic[_Tag]):
    """Damage lasts from the packet that has it to the next key frame, since all between may be predicted from it."""

    def __init__(self, context: Any) -> None:
        # Threads would report damage some packets late.
        context.thread_count, context.options = 1, {**context.options, **LIMITS}
        self.context, self.interlaced, self.turn_deg = context, False, 0
        self.lag: int | None = None
        """By how many packets the pictures trail, so that they can be put in order."""
        self._narrowing = Narrowing()
        self._owed: dict[int, _Sent[_Tag]] = {}
        self._decoded: deque[_Sent[_Tag]] = deque()
        self._damaged: list[int] = []
        self._sound_from: int | None = None
        self._last_refresh: int | None = None
        self._latest_shown = 0

    def pictures(self, packets: Iterable[tuple[Any, _Tag]]) -> Iterator[Picture[_Tag]]:
        """In the order in which they are shown. A packet of None is one that is known to be lost."""
        for number, (packet, tag) in enumerate(packets):
            sent = _Sent(number, tag, packet is not None and packet.is_keyframe)
            # What an edit list trims off is decoded for the sake of the rest, and gives no picture.
            if packet is None or not packet.is_discard:
                self._owed[number] = sent
            elif sent.is_key and not number:
                self._sound_from = self._last_refresh = number
            if packet is None or packet.is_corrupt:
                self._note_damage(sent)
            if packet is not None:
                # The decoder hands this on to the picture, so it tells which packet that came from.
                packet.pts = packet.dts = number
                self._decode(packet, sent)
            yield from self._released(number - _MOST_REORDERED)
        self._decode(None, None)
        yield from self._released(1 << 62)

    def _decode(self, packet: Any, sent: _Sent[_Tag] | None) -> None:
        frames, failed = [], False
        with _notes() as notes:
            try:
                frames = self.context.decode(packet)
            except av.FFmpegError:
                # A packet that holds only the stream's parameters is refused too.
                failed = not any("no frame!" in text for _, _, text in notes)
        errors = [text for level, _, text in notes if level <= av.logging.ERROR and not _HARMLESS.search(text)]
        if sent and (failed or errors or any(_MADE_UP.search(text) for _, _, text in notes)):
            self._note_damage(sent)
            if any(map(_TOO_LARGE.search, errors)):
                sent.problem = f"has more than {MOST_IMAGE_PIXELS // 10**6} megapixels, the limit"
        for frame in frames:
            if source := self._owed.pop(frame.pts, None):
                source.frame = frame
                if self.lag is None and sent:
                    self.lag = sent.number - source.number
                self._decoded.append(source)
                if frame.is_corrupt:
                    self._note_damage(source)

    def _note_damage(self, sent: _Sent[_Tag]) -> None:
        sent.problem = "is not used: it, or a frame before it, was damaged or lost, and the decoder had to conceal that"
        self._damaged.append(sent.number)

    def _released(self, given_up_before: int) -> Iterator[Picture[_Tag]]:
        """A picture waits for all that were sent before it, since one that is shown later may be its reference."""
        while True:
            shown = self._decoded[0] if self._decoded else None
            if shown and (shown.frame.key_frame or not self.context.has_b_frames):
                given_up_before = max(given_up_before, shown.number)
            oldest = next(iter(self._owed.values()), None)
            if oldest and oldest.number < given_up_before and not (shown and shown.number < oldest.number):
                del self._owed[oldest.number]
                if oldest.problem or self._sound_from is None:
                    yield Picture(oldest.tag, None, None, self._problem_of(oldest))
            elif shown and not (oldest and oldest.number < shown.number):
                yield self._picture(self._decoded.popleft())
            else:
                return

    def _picture(self, sent: _Sent[_Tag]) -> Picture[_Tag]:
        frame = sent.frame
        stands_alone = frame.key_frame and frame.pict_type in (PictureType.I, PictureType.NONE)
        if stands_alone or (sent.is_key and not sent.number):
            self._sound_from = self._last_refresh = sent.number
        elif sent.is_key:
            # Some encoders renew the picture a strip at a time, from one such packet to the next.
            self._sound_from, self._last_refresh = self._last_refresh, sent.number
        self._damaged = [number for number in self._damaged if number >= (self._sound_from or 0)]
        self.interlaced |= bool(frame.interlaced_frame)
        self.turn_deg = abs(frame.rotation)
        # Damage can upset the order, and a sound picture that is shown after a spoilt one is out of its place.
        self._latest_shown = sent.number if stands_alone else max(self._latest_shown, sent.number)
        problem = self._problem_of(sent)
        image = None if problem else grey_frame(_pixels(frame), narrowing=self._narrowing)
        return Picture(sent.tag, image, (frame.width, frame.height), problem)

    def _problem_of(self, sent: _Sent[_Tag]) -> str | None:
        if sent.problem and (self._sound_from is not None or "limit" in sent.problem):
            return sent.problem
        if self._sound_from is None:
            return "is not used: it comes before the first key frame that can be decoded"
        if sent.number < self._sound_from or any(number <= self._latest_shown for number in self._damaged):
            return "is not used: it follows a damaged frame, which the decoder had to conceal, and may rest on it"
        return None


@contextmanager
def _notes() -> Iterator[list[tuple[int, str, str]]]:
    """All that FFmpeg logs meanwhile. Its level is the whole process's, so it is put back."""
    with _logging, av.logging.Capture() as notes:
        level, skipping = av.logging.get_level(), av.logging.get_skip_repeated()
        av.logging.set_skip_repeated(False)
        av.logging.set_level(av.logging.DEBUG)
        try:
            yield notes
        finally:
            av.logging.set_level(level)
            av.logging.set_skip_repeated(skipping)


def _pixels(frame: Any) -> Array:
    """The brightness as it was coded, at its whole depth; or colour, where no plane holds that."""
    layout = frame.format.name
    if not (planar := re.fullmatch(r"(?:gray|yuvj?4\d\dp|nv12|nv21)(\d+[lb]e)?", layout)):
        return frame.to_ndarray(format="rgb48le" if frame.format.components[0].bits > 8 else "rgb24")
    plane, sample = frame.planes[0], np.dtype("u1" if not planar[1] else "<u2" if layout.endswith("le") else ">u2")
    luma = np.ndarray((frame.height, frame.width), sample, plane, strides=(plane.line_size, sample.itemsize))
    if planar[1] or layout.startswith(("gray", "yuvj")) or frame.color_range == _JPEG_RANGE:
        return luma.astype(sample.newbyteorder("="))
    return cv2.LUT(luma, _FULL_RANGE)
