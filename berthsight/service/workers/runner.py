"""Where a server's pipelines run: in its own process, or on workers."""

from collections.abc import Sequence
from typing import Protocol

from berthsight.models.model import TargetModel
from berthsight.service.v1 import service_pb2
from berthsight.service.wire.frame_request import Received
from berthsight.service.workers.sequence import Answered, Found, FrameSequence, Search, estimate, rehearse
from berthsight.vision.estimator import SearchSlot


class Track(Protocol):
    """What a session asks of a `FrameSequence`."""

    latest: bool

    def answer(self, request: Received, dropped: Sequence[service_pb2.Frame]) -> Answered: ...

    def prepare(self) -> None: ...

    def take_search(self) -> Search | None: ...

    def join(self, found: Found) -> None: ...


class Runner:
    """In this process. Any thread may call it."""

    @property
    def workers(self) -> int:
        return 0

    @property
    def ready(self) -> bool:
        return True

    def keep_up(self, models: Sequence[TargetModel]) -> None:
        """Start any worker that is missing, with these models, and do not wait for it."""

    def load(self, model: TargetModel) -> None:
        rehearse(model)

    def open(self, model: TargetModel, request: service_pb2.Open, search_slot: SearchSlot) -> Track:
        return FrameSequence(model, request, search_slot)

    def estimate(
        self, model: TargetModel, request: service_pb2.EstimateRequest, search_slot: SearchSlot
    ) -> service_pb2.EstimateResponse:
        return estimate(model, request, search_slot)

    def close(self) -> None:
        """End the workers."""
