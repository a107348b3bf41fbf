"""When a scenario's faults and commands start and end."""

import math
from collections.abc import Sequence
from typing import Generic, TypeVar

from berthsight.guidance.advice import Phase
from berthsight.simulation.scenario import CommandTable, FaultTable

_Event = TypeVar("_Event", FaultTable, CommandTable)


class Schedule(Generic[_Event]):
    def __init__(self, events: Sequence[_Event]) -> None:
        self._events: Sequence[_Event] = events
        self._starts_s = [math.inf] * len(events)
        self._begun: set[int] = set()

    def newly_begun(self, time_s: float, phase: Phase, range_m: float) -> list[_Event]:
        for index, event in enumerate(self._events):
            if event.phase in (None, phase) and range_m <= (event.range_m or math.inf):
                self._starts_s[index] = min(self._starts_s[index], time_s + event.after_s)
        due = [index for index, start_s in enumerate(self._starts_s) if start_s <= time_s and index not in self._begun]
        self._begun.update(due)
        return [self._events[index] for index in due]

    def spans(self) -> list[tuple[_Event, float, float]]:
        """Each event that has begun, with its start and its end, which may be infinite."""
        return [
            (event, start_s, start_s + event.lasts_s)
            for index, (event, start_s) in enumerate(zip(self._events, self._starts_s, strict=True))
            if index in self._begun
        ]

    def waiting(self) -> list[_Event]:
        return [event for index, event in enumerate(self._events) if index not in self._begun]

    def active(self, time_s: float) -> list[_Event]:
        return [event for event, _, end_s in self.spans() if time_s < end_s]
