"""Stamps for messages whose publisher gave them none."""

from collections.abc import Callable
from typing import Any

from berthsight.datasets.ros_messages import stamp_ns


class Stamps:
    """A stamp of zero becomes the time of arrival, on the clock of that topic's last true stamp if it has had one."""

    def __init__(self, now_ns: Callable[[], int], warn: Callable[[str], None]) -> None:
        self._now_ns, self._warn = now_ns, warn
        self._offsets_ns: dict[str, int] = {}
        self._warned: set[str] = set()

    def of(self, message: Any, topic: str) -> int:
        if stamp := stamp_ns(message):
            self._offsets_ns[topic] = stamp - self._now_ns()
            return stamp
        if topic not in self._warned:
            self._warned.add(topic)
            self._warn(f"{topic} has stamps of zero; using the times of arrival for those")
        return self._now_ns() + self._offsets_ns.get(topic, 0)
