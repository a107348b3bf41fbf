"""Choosing between a topic's two clocks: its messages' stamps, and the times at which they were recorded."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from berthsight.errors import InputError
from berthsight.numerics.arrays import Array

# Times nearer than this are the same time.
_LEAST_STEP_NS = 1000
# A clock's pace is the median over stretches of this many steps, so that neither bunches nor rare gaps change it.
_STRETCH_STEPS = 16
# A step of under this share of the pace is one of a bunch.
_BUNCHED_SHARE = 0.25
# Clocks whose paces are within this factor are timing the same thing. A converter's recording times are not.
_SAME_PACE = 2.0
# Stamps this close, and so many times closer than their recording, were made as a buffer was emptied.
_DRAINED_NS, _DRAINED_FACTOR = 2_000_000, 20
# A recorder falls behind by less than this, so a stamp that gains more on it has leapt.
_LEAP_NS = 5 * 10**9
# Up to this share of bad steps are mended one by one, since stamps are the finer clock.
_MENDED_SHARE = 0.1

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Times:
    ns: list[int] | None
    """None if neither clock tells the messages apart."""
    remark: str = ""
    """What was wrong with the stamps, and what was used."""

    def told(self, source: str) -> list[int]:
        if self.ns is None:
            raise InputError(f"{source} states no times, by its stamps or its recording; give its rate with --fps")
        if self.remark:
            _log.warning("%s: %s", source, self.remark)
        return self.ns


def chosen_times(stamps_ns: Sequence[int], logged_ns: Sequence[int]) -> Times:
    """A stamp of zero is missing, unless it starts a clock that then runs on from zero."""
    if len(stamps_ns) < 2:
        return Times([stamp or logged for stamp, logged in zip(stamps_ns, logged_ns, strict=True)])
    stamps, logged = np.array(stamps_ns, np.int64), np.array([each % 2**63 for each in logged_ns], np.int64)
    steps, logged_steps, missing = np.diff(stamps), np.diff(logged), stamps == 0
    missing[0] &= not 0 < stamps[1] < 10**12
    stated = ~(missing[1:] | missing[:-1])
    rising = stated & (steps >= _LEAST_STEP_NS)
    logged_pace = _pace(logged_steps)
    pace = _pace(steps[stated]) if rising.any() else 0.0
    paces = pace, float(np.median(steps[rising])) if rising.any() else 0.0
    alike = any(logged_pace / _SAME_PACE < each < logged_pace * _SAME_PACE for each in paces)
    logged_even = logged_steps > max(_BUNCHED_SHARE * logged_pace, _LEAST_STEP_NS)
    drained = max(paces) < min(_DRAINED_NS, logged_pace / _DRAINED_FACTOR) and logged_pace > _DRAINED_NS
    bunched = rising & (drained | (alike & logged_even & (steps < _BUNCHED_SHARE * logged_pace)))
    leapt = rising & alike & (steps - logged_steps > _LEAP_NS)
    faults = {"are zero": ~stated, "repeat or run backwards": stated & ~rising, "are bunched": bunched, "leap": leapt}
    bad = ~rising | bunched | leapt
    if not bad.any():
        return Times(stamps.tolist(), _doubt(steps, pace, logged_pace))

    wrong = f"{bad.sum()} of its {len(stamps)} stamps {' or '.join(name for name, at in faults.items() if at.any())}"
    if bad.mean() > _MENDED_SHARE and (alike or bad.mean() > 0.5) and (~logged_even).sum() < bad.sum():
        return Times(_summed(logged[0], logged_steps), f"{wrong}; using the times at which they were recorded")
    if bad.mean() > 0.5:
        return Times(None)
    # Where the recording is no witness to the pace, the stamps' own usual step bridges a fault.
    bridge = np.where(alike & logged_even, logged_steps, int(paces[1]))
    by = "the recording" if alike and logged_even[bad].all() else "the usual interval"
    return Times(_mended(stamps, missing, bunched | leapt, bridge), f"{wrong}; using the stamps, and {by} for those")


def _pace(steps: Array) -> float:
    stretch = min(_STRETCH_STEPS, len(steps))
    return float(np.median(np.convolve(steps, np.full(stretch, 1 / stretch), "valid")))


def _doubt(steps: Array, pace: float, logged_pace: float) -> str:
    if pace * _SAME_PACE < logged_pace:
        return f"it is stamped every {pace / 1e9:.3g} s, and recorded every {logged_pace / 1e9:.3g}; using the stamps"
    if len(steps) > _STRETCH_STEPS and np.mean(steps < _BUNCHED_SHARE * pace) > 2 * _MENDED_SHARE:
        return "its stamps come in bunches, and its recording is no better; using the stamps, unless --fps is given"
    return ""


def _summed(start_ns: int, steps: Array) -> list[int]:
    return (start_ns + np.concatenate(([0], np.cumsum(np.maximum(steps, _LEAST_STEP_NS))))).tolist()


def _mended(stamps: Array, missing: Array, doubted: Array, bridge: Array) -> list[int]:
    """A stray stamp is put between its neighbours. After a clock is set, the rest move so as to follow on."""
    guide, stray = np.array(_summed(0, bridge)), missing.copy()
    before, here, after = stamps[:-2], stamps[1:-1], stamps[2:]
    # Of two stamps that are the same, the stray is the one that lies too far from its other neighbour.
    near = np.diff(stamps) < 1.5 * bridge
    rises_to, rises_from = (
        (before < here) | ((before == here) & near[1:]),
        (here < after) | ((here == after) & near[:-1]),
    )
    between = rises_to & rises_from & ~doubted[:-1]
    stray[1:-1] |= ~missing[:-2] & (before < after) & ~between & (after - before - guide[2:] + guide[:-2] < _LEAP_NS)
    kept = np.flatnonzero(~stray)
    steps, guided = np.diff(stamps[kept]), np.diff(guide[kept])
    was_set = (steps < _LEAST_STEP_NS) | (doubted[kept[1:] - 1] & (np.diff(kept) == 1))
    gained = np.concatenate(([0], np.cumsum(np.where(was_set, 0, steps - guided))))
    times = guide + np.rint(np.interp(guide, guide[kept], gained)).astype(np.int64)
    return _summed(stamps[kept[0]] - guide[kept[0]] + times[0], np.diff(times))
