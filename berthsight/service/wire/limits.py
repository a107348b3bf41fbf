"""What the server accepts, and how it turns a request down."""

from dataclasses import dataclass

import grpc

from berthsight.errors import InputError

# Room for 25 megapixels of padded 8-bit RGB. gRPC's own default is 4 MiB, so both ends raise it.
MOST_MESSAGE_BYTES = 128 * 2**20
# The "25 megapixel" sensors are 5120 x 5120, or 5328 x 4608.
MOST_PIXELS = 27_000_000
# Enough to hide the transport behind the work. Past it, flow control holds the sender back.
MOST_QUEUED_FRAMES = 4
# Sessions kept for clients that may come back.
MOST_KEPT_SESSIONS = 64


@dataclass(frozen=True)
class ServerLimits:
    """The limits that an operator may set."""

    streams: int = 32
    """Streams and single-frame calls in progress at once."""
    idle_s: float = 60.0
    """A stream that sends nothing, or reads nothing, for this long is ended."""
    resume_s: float = 30.0
    """How long a track is kept after its stream ends."""
    stall_s: float = 10.0
    """A worker that is silent for this long, or has a call that hangs for this long, is replaced."""

    def __post_init__(self) -> None:
        if not 1 <= self.streams <= 1024:
            raise InputError(f"the limit on streams must be from 1 to 1024, not {self.streams}")
        if not 0 < self.idle_s <= 86_400:
            raise InputError(f"the idle time must be above 0 and at most 86,400 s, not {self.idle_s:g}")
        if not 0 <= self.resume_s <= 86_400:
            raise InputError(f"the time to resume must be from 0 to 86,400 s, not {self.resume_s:g}")
        if not 1 <= self.stall_s <= 86_400:
            raise InputError(f"the time that a worker may stall must be from 1 to 86,400 s, not {self.stall_s:g}")


class Refusal(InputError):
    """A request turned down with a status of its own. Any other `InputError` is INVALID_ARGUMENT."""

    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code
