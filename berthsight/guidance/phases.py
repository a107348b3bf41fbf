"""The one table of phases, and of what leads from each to the next."""

from enum import Enum, auto
from typing import NamedTuple

from berthsight.guidance.advice import Cause, Phase


class Fact(Enum):
    """What may be true of a frame."""

    TOLD_TO_ABORT = auto()
    TOLD_TO_RESUME = auto()
    TOLD_TO_HOLD = auto()
    """True from the command until the next resume."""
    NO_STATE = auto()
    """The filter has not started, or has started again because the poses belied it."""
    TRUSTED = auto()
    """This frame measured the pose, and the state is certain enough for the range."""
    DOUBTED = auto()
    """The pose is stale, ambiguous or too uncertain."""
    LONG_DOUBTED = auto()
    """No pose has been trusted for `retreat_after_s`..."""
    GIVEN_UP = auto()
    """...or for `abort_after_s`."""
    INSIDE_KEEP_OUT = auto()
    CLEAR = auto()
    """Back outside the keep-out zone, with room to spare."""
    TRESPASSING = auto()
    """Inside the keep-out zone and outside the corridor."""
    SPIN_TOO_FAST = auto()
    WOULD_MISS = auto()
    """Outside the contact limits at the last chance to stop, or adrift from a port that was reached."""
    RETREATS_SPENT = auto()
    THRUST_SHORT = auto()
    """Thrust that was asked for has lately not come in full..."""
    THRUST_LOST = auto()
    """...or in some direction there is next to none."""
    AT_HOLD_POINT = auto()
    GOING_ROUND = auto()
    GOING_STRAIGHT = auto()
    CLEARED_FOR_FINAL = auto()
    BEFORE_FINAL = auto()
    ARRIVED = auto()
    OUT_OF_BOX = auto()
    FAR = auto()
    """The chaser is flown on the filter with no attitude. No fact about a pose is then given."""
    UNSIGHTED = auto()
    UNSURVEYED = auto()
    """The range or the drift is too little known for a hop, or no burn has yet been seen to come."""
    AT_HANDOVER = auto()
    """At the range from which the close phases fly."""
    DUSK = auto()
    """The light will fail before the close phases could end."""
    HANDED_OVER = auto()
    STANDS_OFF = auto()
    """The pose is lost where the far phases can take the chaser back."""

    __hash__ = object.__hash__  # Enum's own is written in Python, and a frame hashes some fifty facts.


class Row(NamedTuple):
    phases: frozenset[Phase]
    facts: frozenset[Fact]
    to: Phase
    cause: Cause | None
    """None for whatever is wrong with the pose."""


def _row(phases: set[Phase], facts: set[Fact], to: Phase, cause: Cause | None = Cause.NONE) -> Row:
    return Row(frozenset(phases), frozenset(facts), to, cause)


ACQUIRE, FLY_AROUND, HOLD, APPROACH, FINAL, CAPTURE, RETREAT, ABORT, SURVEY, HOP, COAST = Phase
_MOVING = {FLY_AROUND, APPROACH, FINAL}
_FLYING = {*_MOVING, HOLD, CAPTURE}
_FAR = {SURVEY, HOP, COAST}
_FAR_OR_WAITING = {*_FAR, ACQUIRE, HOLD}

# In these phases, with these facts, go to that phase for that cause. The first row that fits decides.
TABLE = (
    _row({ACQUIRE, *_FLYING, *_FAR, RETREAT}, {Fact.TOLD_TO_ABORT}, ABORT, Cause.COMMANDED),
    _row({ABORT}, {Fact.TOLD_TO_RESUME}, ACQUIRE),
    _row(set(Phase), {Fact.THRUST_LOST}, ABORT, Cause.THRUST_FAULT),
    _row({ABORT}, {Fact.THRUST_SHORT}, ABORT, Cause.THRUST_FAULT),
    _row({*_FLYING, *_FAR}, {Fact.NO_STATE}, ACQUIRE, None),
    _row({*_FAR, HOLD}, {Fact.HANDED_OVER}, ACQUIRE),
    _row({ACQUIRE, FLY_AROUND, APPROACH, HOLD, RETREAT}, {Fact.STANDS_OFF}, COAST, Cause.NO_SIGHTING),
    _row(_FAR_OR_WAITING, {Fact.FAR, Fact.TOLD_TO_HOLD}, HOLD, Cause.COMMANDED),
    _row(_FAR_OR_WAITING, {Fact.FAR, Fact.THRUST_SHORT}, HOLD, Cause.THRUST_FAULT),
    _row(_FAR_OR_WAITING, {Fact.FAR, Fact.AT_HOLD_POINT}, HOLD, Cause.HOLD_POINT),
    _row(_FAR_OR_WAITING, {Fact.UNSIGHTED}, COAST, Cause.NO_SIGHTING),
    _row(_FAR_OR_WAITING, {Fact.UNSURVEYED}, SURVEY),
    _row(_FAR_OR_WAITING, {Fact.DUSK}, HOLD, Cause.ECLIPSE_DUE),
    _row(_FAR_OR_WAITING, {Fact.AT_HANDOVER}, HOLD, Cause.NO_POSE),
    _row(_FAR_OR_WAITING, {Fact.FAR}, HOP),
    _row({*_FLYING, RETREAT}, {Fact.GIVEN_UP}, ABORT, None),
    _row({RETREAT}, {Fact.RETREATS_SPENT}, ABORT, Cause.TOO_MANY_RETREATS),
    _row({RETREAT}, {Fact.CLEAR, Fact.TRUSTED}, ACQUIRE),
    _row({ACQUIRE}, {Fact.INSIDE_KEEP_OUT}, RETREAT, Cause.INSIDE_KEEP_OUT),
    _row({ACQUIRE, *_FLYING}, {Fact.LONG_DOUBTED}, RETREAT, None),
    _row(_FLYING, {Fact.TRESPASSING}, RETREAT, Cause.OUTSIDE_CORRIDOR),
    _row(_FLYING, {Fact.SPIN_TOO_FAST, Fact.INSIDE_KEEP_OUT}, RETREAT, Cause.SPIN_TOO_FAST),
    _row({RETREAT}, {Fact.THRUST_SHORT}, RETREAT, Cause.THRUST_FAULT),
    _row({*_MOVING, HOLD}, {Fact.THRUST_SHORT}, HOLD, Cause.THRUST_FAULT),
    _row(_FLYING, {Fact.DOUBTED}, HOLD, None),
    _row({FINAL, CAPTURE}, {Fact.WOULD_MISS}, RETREAT, Cause.OUTSIDE_CONTACT_LIMITS),
    _row({ACQUIRE, *_MOVING, HOLD}, {Fact.SPIN_TOO_FAST}, HOLD, Cause.SPIN_TOO_FAST),
    _row({*_MOVING, HOLD}, {Fact.TOLD_TO_HOLD}, HOLD, Cause.COMMANDED),
    _row({ACQUIRE}, {Fact.TOLD_TO_HOLD, Fact.TRUSTED}, HOLD, Cause.COMMANDED),
    _row({FLY_AROUND, APPROACH, HOLD}, {Fact.AT_HOLD_POINT}, HOLD, Cause.HOLD_POINT),
    _row({FINAL}, {Fact.ARRIVED, Fact.TRUSTED}, CAPTURE),
    _row({CAPTURE}, {Fact.OUT_OF_BOX}, FINAL),
    _row({APPROACH, HOLD}, {Fact.CLEARED_FOR_FINAL, Fact.TRUSTED}, FINAL),
    _row({FINAL}, {Fact.BEFORE_FINAL}, APPROACH),
    _row({ACQUIRE, HOLD, APPROACH}, {Fact.GOING_ROUND, Fact.TRUSTED}, FLY_AROUND),
    _row({ACQUIRE, HOLD, FLY_AROUND}, {Fact.GOING_STRAIGHT, Fact.TRUSTED}, APPROACH),
)
_ROWS_FROM = {phase: [row for row in TABLE if phase in row.phases] for phase in Phase}


def next_row(phase: Phase, facts: set[Fact]) -> Row | None:
    for row in _ROWS_FROM[phase]:
        if row.facts <= facts:
            return row
    return None
