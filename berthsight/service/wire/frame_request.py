"""A frame's request, made with one copy of its pixels and read with none. Protobuf would make six."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from numpy.typing import ArrayLike

from berthsight.errors import InputError
from berthsight.frame import Frame
from berthsight.sensors.sensor import OWN_CAMERA_NAME
from berthsight.service.v1 import service_pb2, vision_pb2
from berthsight.service.wire import conversion
from berthsight.service.wire.field_writers import heading
from berthsight.service.wire.images import CameraImage, Encoding
from berthsight.service.wire.readings import Sent
from berthsight.vision.images import grey_frame
from berthsight.vision.measurement import Hints
from berthsight.vision.narrowing import Narrowing

_FRAME, _IMAGE = service_pb2.TrackRequest.FRAME_FIELD_NUMBER, service_pb2.Frame.IMAGE_FIELD_NUMBER
_DATA = vision_pb2.Image.DATA_FIELD_NUMBER
_OWN_CAMERA = frozenset({OWN_CAMERA_NAME})
# Fields are written in order, so a request starts with the tags and lengths of `frame`, its `image` and its `data`.
_BEFORE_PIXELS = re.compile(rb"\x12(%s)\x0a(%s)\x0a(%s)" % ((rb"[\x80-\xff]{0,4}[\x00-\x7f]",) * 3))


@dataclass(frozen=True, eq=False)
class FrameRequest:
    """The client's side."""

    content: bytes
    """A `TrackRequest`."""
    taken: slice
    """Where its image and its readings are."""
    sensors: frozenset[str]
    """Those that took them."""

    @staticmethod
    def of(
        frame: Frame, image: CameraImage | ArrayLike | None, narrowing: Narrowing, readings: Sent | None = None
    ) -> "FrameRequest":
        """With this image and these checked readings, and all else from `frame`. An array is sent as 8-bit grey."""
        taken, sensors = ([], frozenset[str]()) if image is None else (_image_field(image, narrowing), _OWN_CAMERA)
        if readings:
            taken.append(conversion.serialize(service_pb2.Frame, readings=readings))
            sensors = sensors.union(readings)
        return _joined(taken, sensors, frame)

    def changed_to(self, frame: Frame, frames_dropped: int) -> "FrameRequest":
        """With the same image and readings, and all else from `frame`."""
        return _joined([memoryview(self.content)[self.taken]], self.sensors, frame, frames_dropped)


class Received(NamedTuple):
    """The server's side."""

    frame: service_pb2.Frame
    pixels: memoryview | None = None
    """If given, they stand for `frame.image.data`, which is then empty."""

    @property
    def sensors(self) -> frozenset[str]:
        own = _OWN_CAMERA if self.frame.HasField("image") else frozenset()
        return own.union(reading.sensor for reading in self.frame.readings)

    def whole(self) -> service_pb2.Frame:
        if self.pixels is None:
            return self.frame
        frame = service_pb2.Frame()
        frame.CopyFrom(self.frame)
        frame.image.data = bytes(self.pixels)
        return frame


def parse_request(content: bytes) -> tuple[service_pb2.TrackRequest, memoryview | None]:
    """The message, and apart from it the pixels, if they come first as they do from any protobuf library."""
    if (start := _BEFORE_PIXELS.match(content)) and (cut := _cut(start[0])):
        head, end = cut
        if end <= len(content):
            request = conversion.parse(service_pb2.TrackRequest, head + content[end:])
            # Of a field that comes twice, the last counts.
            if request.HasField("frame") and not request.frame.image.data:
                return request, memoryview(content)[start.end() : end]
    return conversion.parse(service_pb2.TrackRequest, content), None


@lru_cache(maxsize=64)
def _cut(before_pixels: bytes) -> tuple[bytes, int] | None:
    """How the request would start without its pixels, and where they end. None if they overrun their message."""
    start = _BEFORE_PIXELS.match(before_pixels)
    assert start is not None
    frame_end, image_end, pixels_end = (
        start.end(group) + sum((byte & 127) << 7 * place for place, byte in enumerate(start[group]))
        for group in (1, 2, 3)
    )
    if not pixels_end <= image_end <= frame_end:
        return None
    image = heading(_IMAGE, image_end - pixels_end)
    return heading(_FRAME, len(image) + frame_end - pixels_end) + image, pixels_end


def _image_field(image: CameraImage | ArrayLike, narrowing: Narrowing) -> list[bytes | memoryview]:
    """In pieces, so that the pixels are not yet copied."""
    pixels: bytes | memoryview
    if isinstance(image, CameraImage):
        try:
            pixels = bytes(image.data)
        except (TypeError, ValueError) as error:
            raise InputError(f"the image's data must be bytes, not {type(image.data).__name__}") from error
        layout = conversion.serialize(vision_pb2.Image, **vars(image) | {"data": None})
    else:
        grey = grey_frame(image, narrowing=narrowing)
        pixels, layout = grey.data.cast("B"), _grey_layout(*grey.shape)
    head = heading(_DATA, len(pixels))
    return [heading(_IMAGE, len(head) + len(pixels) + len(layout)) + head, pixels, layout]


def _joined(
    taken: list[bytes | memoryview], sensors: frozenset[str], frame: Frame, frames_dropped: int | None = None
) -> FrameRequest:
    fields = vars(frame) | {"image": None, "readings": None, "frames_dropped": frames_dropped}
    if type(frame.hints) is Hints and all(value is None for value in vars(frame.hints).values()):
        del fields["hints"]
    rest, size = conversion.serialize(service_pb2.Frame, **fields), sum(map(len, taken))
    head = heading(_FRAME, size + len(rest))
    return FrameRequest(b"".join((head, *taken, rest)), slice(len(head), len(head) + size), sensors)


@lru_cache(maxsize=16)
def _grey_layout(height: int, width: int) -> bytes:
    return conversion.serialize(vision_pb2.Image, encoding=Encoding.MONO, width=width, height=height, bits=8)
