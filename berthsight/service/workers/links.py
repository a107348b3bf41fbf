"""Calls from the server to a worker process, over a Unix socket of their own."""

import pickle
import select
import socket
import struct
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from enum import Enum, auto
from typing import Any

from berthsight.errors import InputError
from berthsight.service.wire.limits import Refusal
from berthsight.vision.estimator import SearchSlot

_LENGTH = struct.Struct("!Q")
# With room for a whole frame, neither end is woken in the middle of one. The system may grant less.
_BUFFER_BYTES = 4 * 2**20


class LinkLost(Exception):
    """The process at the other end has closed the link, or has ended."""


class LinkSilent(LinkLost):
    """The process at the other end has missed the link's deadline."""


class Reply(Enum):
    """What a worker sends during a call. Each of the first three ends it."""

    RESULT = auto()
    REFUSAL = auto()
    FAILURE = auto()
    SLOT_WANTED = auto()
    SLOT_FREED = auto()


class Link:
    """One end, which closes when it is dropped. Messages are pickles: both ends are this server's own processes.

    One thread at a time may call; any may `branch` or `cut`.
    """

    def __init__(self, end: socket.socket, trunk: "Link | None" = None) -> None:
        self._socket, self._sending = end, threading.Lock()
        self._family: weakref.WeakSet[Link] = trunk._family if trunk else weakref.WeakSet()
        self._family_lock: threading.Lock = trunk._family_lock if trunk else threading.Lock()
        with self._family_lock:
            self._family.add(self)
        end.setblocking(True)
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        self.close = weakref.finalize(self, end.close)

    def set_deadline(self, seconds: float) -> None:
        """For each wait on this link, though not on its branches."""
        self._socket.settimeout(seconds)

    def idle(self) -> bool:
        """Whether the link is open, and nothing waits to be received. Any thread may ask."""
        poll = select.poll()
        poll.register(self._socket, select.POLLIN)
        return not poll.poll(0)

    def cut(self) -> None:
        """End every wait on this link and on all that have branched from it, whatever state the other end is in."""
        with self._family_lock:
            for link in self._family:
                with suppress(OSError):
                    link._socket.shutdown(socket.SHUT_RDWR)

    def call(self, method: str, *arguments: object, search_slot: SearchSlot = nullcontext) -> Any:
        """Run a method of the worker's handler. The server shares out the cores, so a search asks it for one."""
        self.send((method, arguments))
        with ExitStack() as slot:
            while True:
                kind, content = self.receive()
                if kind is Reply.RESULT:
                    return content
                if kind is Reply.REFUSAL:
                    code, message = content
                    raise Refusal(code, message) if code else InputError(message)
                if kind is Reply.FAILURE:
                    raise RuntimeError(f"a worker failed:\n{content}")
                if kind is Reply.SLOT_FREED:
                    slot.close()
                    continue
                try:
                    slot.enter_context(search_slot())
                except Refusal as refusal:
                    self.send((refusal.code, str(refusal)))
                else:
                    self.send(None)

    @contextmanager
    def granted_slot(self) -> Iterator[None]:
        """The worker's end of `call`'s `search_slot`."""
        self.send((Reply.SLOT_WANTED, None))
        if refusal := self.receive():
            raise Refusal(*refusal)
        try:
            yield
        finally:
            self.send((Reply.SLOT_FREED, None))

    def branch(self) -> "Link":
        """A new link to the same process. There its other end arrives as a message."""
        near, far = socket.socketpair()
        link = Link(near, self)
        with far, self._sending, _or_lost():
            socket.send_fds(self._socket, [_LENGTH.pack(0)], [far.fileno()])
        return link

    def send(self, message: object) -> None:
        content = pickle.dumps(message, protocol=5)
        with self._sending, _or_lost():
            self._socket.sendall(_LENGTH.pack(len(content)) + content)

    def receive(self) -> Any:
        with _or_lost():
            head, descriptors, _, _ = socket.recv_fds(self._socket, _LENGTH.size, 1)
            if descriptors:
                return Link(socket.socket(fileno=descriptors[0]))
            (length,) = _LENGTH.unpack(self._filled(head, _LENGTH.size))
            content = self._filled(b"", length)
        # A branch that found no descriptor free is empty. Its caller sees it closed.
        return pickle.loads(content) if content else self.receive()

    def _filled(self, content: bytes, length: int) -> bytes:
        while len(content) < length:
            if not (more := self._socket.recv(length - len(content), socket.MSG_WAITALL)):
                raise LinkLost("the worker has ended")
            content += more
        return content


@contextmanager
def _or_lost() -> Iterator[None]:
    try:
        yield
    except TimeoutError as error:
        raise LinkSilent("the worker does not answer") from error
    except OSError as error:
        raise LinkLost(f"the worker has ended: {error.strerror or error}") from error
