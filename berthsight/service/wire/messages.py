"""What the service adds to the pipeline's own types."""

from dataclasses import dataclass
from enum import StrEnum

from berthsight.answer import Answer
from berthsight.frame import Frame
from berthsight.models.target import Port
from berthsight.numerics.arrays import Array
from berthsight.service.wire.images import CameraImage


class Mode(StrEnum):
    EVERY_FRAME = "every_frame"
    """Answer each frame, in order, as the pipeline does in process."""
    LATEST_FRAME = "latest_frame"
    """Drop stale frames, and search in the background."""


@dataclass(frozen=True, eq=False)
class TargetInfo:
    name: str
    checksum: str
    size_m: Array
    """(3,) sides of the mesh's bounding box."""
    ports: tuple[Port, ...] = ()


@dataclass(frozen=True, eq=False)
class CameraFrame(Frame):
    """A frame whose image the server is to decode. Another camera's reading may be a `CameraImage` too."""

    image: CameraImage | None = None  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class StreamAnswer(Answer):
    elapsed_ms: float = 0.0
    """In the server, from decoded pixels to this answer."""
    frames_dropped: int = 0
    """Since the last answer, by either end."""
