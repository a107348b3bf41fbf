"""Which frames to keep when more come than can be answered."""

import math
from collections.abc import Callable, Iterator, Set
from typing import Generic, TypeVar

_Item = TypeVar("_Item")


class Turns(Generic[_Item]):
    """A queue of the newest frame of each sensor, in which the sensor that has waited longest goes next.

    A reading holds only at its own time, so it cannot be moved to a later frame; and if only the newest frame were
    kept, a fast sensor would shut out a slow one. `merged` gives a frame that stands also for one dropped before it.
    """

    def __init__(self, sensors_of: Callable[[_Item], Set[str]], merged: Callable[[_Item, _Item], _Item]) -> None:
        self._sensors_of, self._merged = sensors_of, merged
        self._waiting: list[_Item] = []
        self._last_turns: dict[str, int] = {}
        self._turn = 0

    def __len__(self) -> int:
        return len(self._waiting)

    def __iter__(self) -> Iterator[_Item]:
        return iter(self._waiting)

    def append(self, item: _Item) -> None:
        """Drop each frame whose sensors have all been read again since."""
        kept, newer = [item], self._sensors_of(item)
        for older in reversed(self._waiting):
            if (sensors := self._sensors_of(older)) <= newer:
                kept[-1] = self._merged(kept[-1], older)
            else:
                kept.append(older)
                newer = newer | sensors
        self._waiting = kept[::-1]

    def popleft(self) -> _Item:
        """Time runs forwards, so the frames before this one are dropped."""
        last_turns = [
            min((self._last_turns.get(name, 0) for name in self._sensors_of(each)), default=math.inf)
            for each in self._waiting
        ]
        item = self._through(last_turns.index(min(last_turns)))
        self._turn += 1
        self._last_turns.update(dict.fromkeys(self._sensors_of(item), self._turn))
        return item

    def pop_all(self) -> _Item | None:
        """The newest frame, standing for all the others."""
        return self._through(len(self._waiting) - 1) if self._waiting else None

    def clear(self) -> None:
        self._waiting = []

    def _through(self, index: int) -> _Item:
        item = self._waiting[index]
        for older in reversed(self._waiting[:index]):
            item = self._merged(item, older)
        del self._waiting[: index + 1]
        return item
