"""The node's track on the service: frames go down it without waiting, and answers come back with their frames."""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from berthsight.errors import InputError
from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.guidance.advice import Manoeuvre, Phase
from berthsight.guidance.orders import shortened, standing
from berthsight.guidance.settings import Command
from berthsight.sensors.sensor import Sensor
from berthsight.service.client.client import Client
from berthsight.service.client.expiry import StandingCorrection
from berthsight.service.client.stream import Stream
from berthsight.service.wire.messages import Mode, StreamAnswer
from berthsight.settings import Settings

# While a server is away, only this many frames are kept to go with its answers.
_MOST_UNANSWERED = 32


@dataclass(frozen=True, eq=False)
class Shot:
    header: Any
    """The frame's stamp, in the camera's frame."""
    camera: Camera
    frame: Frame
    sensors: tuple[Sensor, ...] = ()
    """Those whose calibrations are known."""


class Session:
    """One thread may `send` and `order`, while another calls `receive` and `correction`.

    `clock` need not be on the frames' scale: a correction's lifetime runs on it from when its frame was sent.
    """

    def __init__(self, client: Client, target: str, settings: Settings, clock: Callable[[], float]) -> None:
        self._client, self._target, self._settings, self._clock = client, target, settings, clock
        self._lock, self._opened = threading.Lock(), threading.Event()
        self._stream: Stream | None = None
        self._camera: Camera | None = None
        self._unanswered: deque[tuple[Shot, float]] = deque(maxlen=_MOST_UNANSWERED)
        self._refused: Frame | None = None
        self._orders: tuple[Command, ...] = ()
        self._standing = Command.NONE
        self._sent_s = -float("inf")
        self._correction = StandingCorrection(clock)
        self._corrected: Shot | None = None

    def order(self, command: Command) -> None:
        """It goes with the next frame, after any given before it. The same twice running is taken for a retry."""
        if self._settings.port is None:
            raise InputError("there is no guidance to command, since the settings name no port")
        if command is Command.RESUME and not self._clock() - self._sent_s < self._settings.limits.lifetime_s:
            # Left waiting, it could release a hold point long after it was meant.
            raise InputError("no frames are coming; resume once they are")
        if self._orders[-1:] != (command,):
            self._orders = shortened((*self._orders, command))

    def send(self, shot: Shot) -> None:
        """If this raises, the frame's burn and any command go with the next."""
        frame = shot.frame.after(self._refused) if self._refused else shot.frame
        self._refused = frame
        stream = self._stream_for(shot.camera, shot.sensors)
        frame = frame.with_commands((*self._orders, *frame.commands))
        sent_s = self._clock()
        with self._lock:
            stream.send(frame)
            self._unanswered.append((replace(shot, frame=frame), sent_s))
            self._orders, self._standing = (), standing((self._standing, *frame.commands))
        self._refused, self._sent_s = None, sent_s

    def receive(self, timeout_s: float) -> tuple[Shot, StreamAnswer] | None:
        if not self._opened.wait(timeout_s) or self._stream is None or not (answer := self._stream.receive(timeout_s)):
            return None
        with self._lock:
            times_s = [shot.frame.time_s for shot, _ in self._unanswered]
            if answer.time_s not in times_s:
                return None
            for _ in range(times_s.index(answer.time_s) + 1):
                shot, sent_s = self._unanswered.popleft()
            resumed = any(Command.RESUME in later.frame.commands for later, _ in self._unanswered)
            if answer.advice and answer.advice.phase is Phase.ABORT and not resumed:
                self._standing = Command.ABORT
        if answer.advice and (correction := answer.advice.correction):
            self._correction.replace(
                replace(correction, expires_s=sent_s + correction.expires_s - answer.time_s), sent_s
            )
            self._corrected = shot
        return shot, answer

    def correction(self) -> tuple[Shot, Manoeuvre] | None:
        """What to fly now, as `Stream.correction` gives it, with the frame that it counts from."""
        manoeuvre = self._correction.manoeuvre()
        return (self._corrected, manoeuvre) if self._corrected and manoeuvre else None

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()

    def _stream_for(self, camera: Camera, sensors: tuple[Sensor, ...]) -> Stream:
        """Another calibration needs another track. A hold or an abort outlasts the change."""
        if self._stream is None or camera is not self._camera or sensors != self._settings.sensors:
            settings = replace(self._settings, sensors=sensors)
            old, stream = self._stream, self._client.stream(self._target, camera, settings, Mode.LATEST_FRAME)
            self._stream, self._camera, self._settings = stream, camera, settings
            self._opened.set()
            self._orders = shortened((self._standing, *self._orders))
            if old is not None:
                old.close()
        return self._stream
