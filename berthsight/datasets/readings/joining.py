"""A camera's frames, with what the other sensors read."""

import heapq
import itertools
import logging
import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from berthsight.datasets.frames import SourceFrame
from berthsight.datasets.readings.sources import Named, Read, SensorSources, Timed, require_known, stem_key
from berthsight.errors import InputError
from berthsight.sensors.readings import Reading
from berthsight.sensors.sensor import Sensor

SAME_INSTANT_S = 0.001
"""Readings this close in time are fitted together: no target moves measurably in it."""
# If so many of a sensor's first readings are all refused, its settings are more likely wrong than its files.
_FIRST_TRIES = 3

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class SensedFrame(SourceFrame):
    readings: dict[str, Reading] = field(default_factory=dict)
    own: bool = True
    """False for readings that came between the camera's frames."""


class Joining:
    """For one pass over the frames. `names` are theirs, if those are known beforehand.

    A reading that cannot be used is reported and left out. A sensor that has none to give is an error.
    """

    def __init__(
        self, sensors: Sequence[Sensor], sources: SensorSources, names: Sequence[str] = (), fps: float | None = None
    ) -> None:
        require_known(sensors, sources.places)
        for sensor in sensors:
            if sensor.name not in sources.places:
                _log.warning("the sensor %r is not read; give it a source with --sensor", sensor.name)
        stems = Counter(stem_key(os.path.splitext(os.path.basename(name))[0]) for name in names)
        opened = {each.name: sources.opened(each, stems, fps) for each in sensors if each.name in sources.places}
        self._named = {name: each for name, each in opened.items() if isinstance(each, Named)}
        self._timed = {name: each for name, each in opened.items() if isinstance(each, Timed)}
        for named in self._named.values():
            if stems and not stems.keys() & named.by_stem.keys():
                raise _unmatched(named, names[0])
            if repeated := [stem for stem, count in stems.items() if count > 1]:
                raise InputError(
                    f"several frames have the stem {repeated[0] or 0}, so {named.folder} cannot say which it means"
                )
        self._tried, self._refused = Counter[str](), Counter[str]()
        self._first_refusals: dict[str, InputError] = {}

    def frames(self, frames: Iterable[SourceFrame]) -> Iterator[SensedFrame]:
        """In the order of time. Readings at a time at which there is no image make a frame with none."""
        frames = iter(frames)
        if (first := next(frames, None)) is None:
            return
        origin_s = None if first.stamp_s is None else first.stamp_s - first.time_s
        timed = heapq.merge(*(self._times(name, origin_s) for name in self._timed), key=lambda each: each[0])
        coming, counts = next(timed, None), Counter[str]()

        def until(time_s: float) -> dict[str, Read]:
            nonlocal coming
            due = {}
            while coming and coming[0] < time_s:
                due[coming[1]], coming = coming[2], next(timed, None)
            return due

        def between(end_s: float) -> Iterator[SensedFrame]:
            while coming and (time_s := coming[0]) < end_s:
                due = until(min(time_s + SAME_INSTANT_S, end_s))
                name, stamp_s = f"{min(due)}_{counts[min(due)]:06d}", None if origin_s is None else origin_s + time_s
                counts.update(due.keys())
                if readings := self._read(due):
                    yield SensedFrame(name, time_s, None, None, stamp_s, readings, own=False)

        for frame in itertools.chain([first], frames):
            yield from between(frame.time_s - SAME_INSTANT_S)
            due = until(frame.time_s + SAME_INSTANT_S)
            counts.update(due.keys())
            base = os.path.basename(frame.name)
            for name, named in self._named.items():
                if read := named.by_stem.get(stem_key(os.path.splitext(base)[0])) or named.by_stem.get(stem_key(base)):
                    due[name] = read
            yield SensedFrame(**vars(frame), readings=self._read(due))
        self._require_some(first)
        yield from between(math.inf)
        for name, count in self._refused.items():
            _log.warning("%d of the %d readings of %r could not be used", count, self._tried[name], name)

    def _times(self, name: str, origin_s: float | None) -> Iterator[tuple[float, str, Read]]:
        """On the frames' own scale."""
        timed, offset_s = self._timed[name], 0.0
        if timed.last_stamp_s is not None:
            if origin_s is None:
                raise InputError(
                    f"{timed.source} has times of its own, and the frames have none on that clock; leave out --fps, "
                    "or name each reading's file after its frame"
                )
            if timed.last_stamp_s < (offset_s := origin_s) - SAME_INSTANT_S:
                raise _other_clock(timed, "before the first")
        return ((time_s - offset_s, name, read) for time_s, read in timed.readings)

    def _read(self, due: dict[str, Read]) -> dict[str, Reading]:
        readings = {}
        for name, read in due.items():
            self._tried[name] += 1
            try:
                if (reading := read()) is not None:
                    readings[name] = reading
            except InputError as error:
                self._refused[name] += 1
                first = self._first_refusals.setdefault(name, error)
                if self._refused[name] == self._tried[name] == _FIRST_TRIES:
                    raise first from None
                _log.warning("%s", error)
        return readings

    def _require_some(self, first: SourceFrame) -> None:
        for name in (*self._named, *self._timed):
            if not self._tried[name]:
                named = self._named.get(name)
                raise _unmatched(named, first.name) if named else _other_clock(self._timed[name], "after the last")
            if self._refused[name] == self._tried[name]:
                raise self._first_refusals[name]


def _unmatched(named: Named, frame: str) -> InputError:
    return InputError(
        f"no file in {named.folder} has the stem of a frame, such as that of {frame}, or a time of its own"
    )


def _other_clock(timed: Timed, when: str) -> InputError:
    return InputError(f"every reading of {timed.source} is {when} frame; the sensor and the camera must share a clock")
