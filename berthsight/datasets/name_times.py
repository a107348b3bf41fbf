"""Times in the names of a folder's images."""

import itertools
import os
import re
import statistics
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple

_SECOND_NS = 10**9
# Unix times from 2001 to 2096. No count of frames is mistaken for one, in any unit.
_EPOCH_S = range(10**9, 4 * 10**9)
_AROUND = r"((?:.*[^\d.])?){}(\D*)"
_SPLIT = re.compile(_AROUND.format(r"(\d{1,10})\.(\d{1,9})")), re.compile(_AROUND.format(r"(\d{10})[_-](\d{1,9})"))
_MILLISECONDS = re.compile(_AROUND.format(r"(\d{13}\.\d+|\d{1,13}\.\d{6}(?=_?ms))"))
# C++ prints any number to six places, so a small one beside such a word is no time.
_MEASURE = re.compile(
    r"((?<![a-z])(range|dist(ance)?|angle|yaw|pitch|roll|az(imuth)?|el(evation)?|exposure|gain)[\W_]?\d+\.\d+"
    r"|\.\d+_?(deg|rad|[mck]?m))(?![a-z])",
    re.IGNORECASE,
)
_WHOLE = re.compile(_AROUND.format(r"(\d{13}|\d{16}|\d{19})"))
DATE = r"(20\d\d)[-_]?(\d\d)[-_]?(\d\d)[-_T ]?(\d\d)[-_:.]?(\d\d)[-_:.]?(\d\d)"
# A count of frames may follow a date too, so its fraction must follow a point.
_DATED = re.compile(_AROUND.format(DATE + r"[.,](\d{3}|\d{6}|\d{9})"))
_COUNTED = re.compile(r"((?:.*\D)?)(\d{1,9})([_-]\D*\d{10}.*)")
# So many places after the point make a time even of a small number, as a simulator's are.
_PLAIN_PLACES = 6
# One reading of the names is believed if its steps are so many times nearer to even than the other's.
_EVENER = 4.0


class NameTimes(NamedTuple):
    ns: list[int]
    doubt: list[int] | None = None
    """Another reading that is as likely."""


def epoch_unit_ns(count: float) -> int | None:
    """The unit in which a number is a date of our times."""
    return next((unit for unit in (_SECOND_NS, 10**6, 10**3, 1) if int(count * unit) // _SECOND_NS in _EPOCH_S), None)


def date_ns(fields: Sequence[str]) -> int:
    """From year to second, and then the digits of the fraction. Raises ValueError if there is no such date."""
    year, month, day, hour, minute, second = map(int, fields[:6])
    whole = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    return int(whole.timestamp()) * _SECOND_NS + int(fields[6].ljust(9, "0"))


def times_in_names(names: Sequence[str]) -> NameTimes | None:
    """None unless every name is plainly a time stamp, and they differ in nothing else but a count before it."""
    stems = [os.path.splitext(name)[0] for name in names]
    if times := _times_in(stems):
        return times
    counted = [match for match in map(_COUNTED.fullmatch, stems) if match]
    if len(counted) == len(stems) and (times := _times_in([match[1] + match[3] for match in counted])):
        # A number that does not rise with time may be a camera's.
        counts = [count for _, count in sorted(zip(times.ns, (int(match[2]) for match in counted), strict=True))]
        if len(set(times.ns)) == len(stems) and counts == sorted(set(counts)):
            return times
    return None


def _times_in(stems: list[str]) -> NameTimes | None:
    if dates := _fields(_DATED, stems):
        try:
            return NameTimes(list(map(date_ns, dates)))
        except ValueError:
            return None
    if counts := _fields(_MILLISECONDS, stems):
        return NameTimes([round(Decimal(count) * 10**6) for (count,) in counts])
    if counts := _fields(_WHOLE, stems):
        units = {epoch_unit_ns(int(count)) for (count,) in counts}
        if len(units) == 1 and (unit := units.pop()):
            return NameTimes([int(count) * unit for (count,) in counts])
    for pattern in _SPLIT:
        if parts := _fields(pattern, stems):
            seconds, fractions = [int(whole) for whole, _ in parts], [fraction for _, fraction in parts]
            places = max(map(len, fractions))
            # After an underscore, a shorter number may count the frames of that second, or of a run begun then.
            dated = all(each in _EPOCH_S for each in seconds)
            if pattern is _SPLIT[0] and (dated or (places >= _PLAIN_PLACES and not _MEASURE.search(stems[0]))):
                return _split_times(seconds, fractions)
            if dated and max(map(int, fractions)) >= 10**5:
                return _split_times(seconds, fractions)
    return None


def _fields(pattern: re.Pattern[str], stems: list[str]) -> list[tuple[str, ...]]:
    matches = [match.groups() for match in itertools.takewhile(bool, map(pattern.fullmatch, stems)) if match]
    alike = len(matches) == len(stems) and len({(groups[0], groups[-1]) for groups in matches}) == 1
    return [groups[1:-1] for groups in matches] if alike else []


def _split_times(seconds: list[int], fractions: list[str]) -> NameTimes:
    """`7.5` may be a decimal that has lost its last zeros, or a count of nanoseconds that never had its first."""
    longest = max(map(len, fractions))
    decimal, counted = (
        [whole * _SECOND_NS + int(padded(part).ljust(9, "0")) for whole, part in zip(seconds, fractions, strict=True)]
        for padded in (str, lambda part: part.zfill(-(-longest // 3) * 3))
    )
    written = [part for part in fractions if part != "0"]
    if longest < 3 or len(set(map(len, written))) < 2 or any(part.startswith("0") for part in written):
        return NameTimes(decimal)
    if any(part.endswith("0") for part in written):
        return NameTimes(counted)
    for one, other in ((decimal, counted), (counted, decimal)):
        if _EVENER * _unevenness(one) < _unevenness(other):
            return NameTimes(one)
    return NameTimes(decimal, counted)


def _unevenness(times: list[int]) -> float:
    """How far the steps are from whole numbers of the usual one, as a share of it."""
    steps = [later - earlier for earlier, later in itertools.pairwise(sorted(times))]
    usual = statistics.median_low(steps) or 1
    return statistics.mean(abs(step / usual - max(round(step / usual), 1)) for step in steps) + 1e-3
