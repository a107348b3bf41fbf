"""The chaser's line to Berthsight: a real server on loopback, and the Python client. Only frames go down it."""

from collections.abc import Callable, Collection
from typing import Protocol

from berthsight.answer import Answer
from berthsight.errors import InputError
from berthsight.frame import Frame
from berthsight.guidance.advice import Manoeuvre
from berthsight.models.model import TargetModel
from berthsight.service.client.channel import Unreachable
from berthsight.service.client.client import Client
from berthsight.service.server.server import Server
from berthsight.simulation.mission import Mission
from berthsight.warm_up import warm_up

# Wall-clock patience with the server. Simulated time stands still meanwhile, so a busy machine changes no result.
_PATIENCE_S = 600.0


class Link(Protocol):
    def step(self, frame: Frame, faults: Collection[str]) -> Answer | None:
        """None if the frame did not get through."""

    def manoeuvre(self) -> Manoeuvre | None:
        """What to fly now."""

    def close(self) -> None: ...


class _OneCameraServer(Server):
    """Its one caller has no further sensors, and so need not wait for their kernels."""

    def _load(self, model: TargetModel) -> None:
        warm_up(model)


class ServiceLink:
    def __init__(self, model: TargetModel, mission: Mission, clock: Callable[[], float]) -> None:
        self._model, self._kind = model, Server if mission.settings.sensors else _OneCameraServer
        self._server: Server | None = self._serve("127.0.0.1:0")
        self._address = self._server.address
        self._unsent: Frame | None = None
        self._bad_times = any(fault.offset_s for fault in mission.scenario.fault)
        try:
            client = Client(self._address, timeout_s=_PATIENCE_S)
            self._stream = client.stream("", mission.camera, mission.settings, clock=clock)
        except BaseException:
            self._server.kill()
            raise

    def step(self, frame: Frame, faults: Collection[str]) -> Answer | None:
        if self._unsent is not None:
            frame, self._unsent = frame.after(self._unsent), None
        if "server-killed" in faults and self._server is not None:
            # The client is left to find out for itself, with this frame.
            self._server.kill()
            self._server = None
        elif "server-killed" in faults or "dropped-connection" in faults:
            self._stream.disconnect()
            self._unsent = frame
            return None
        elif self._server is None:
            self._server = self._serve(self._address)
        try:
            return self._stream.step(frame)
        except Unreachable:
            if self._server is not None:
                raise
        except InputError:
            if not self._bad_times:
                raise
            self._unsent = frame
        return None

    def manoeuvre(self) -> Manoeuvre | None:
        return self._stream.correction()

    def close(self) -> None:
        self._stream.close()
        if self._server is not None:
            self._server.stop()

    def _serve(self, address: str) -> Server:
        return self._kind([self._model], address).__enter__()
