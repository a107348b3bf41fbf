"""The hints that the far filter remembers. They need be given only once, so they must outlast a dropped frame."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from berthsight.frame import Frame

# Frames from far off are at most this many seconds apart. An older hint would be taken for a new one.
_FRESH_S = 10.0

FarHints = Mapping[str, tuple[float, Any]]
"""By their names in `Hints`, each with the time of its frame."""


def far_hints(frame: Frame) -> FarHints:
    """None from a frame with a prior, which may overrule them and holds only for its own image."""
    hints = frame.hints
    given = {} if hints.prior is not None else {"range_m": hints.range_m, "relative": hints.relative}
    return {name: (frame.time_s, hint) for name, hint in given.items() if hint is not None}


def with_far_hints(frame: Frame, earlier: FarHints) -> Frame:
    """The frame, with those that it lacks and that are still fresh."""
    kept = {
        name: hint
        for name, (time_s, hint) in earlier.items()
        if getattr(frame.hints, name) is None and 0 <= frame.time_s - time_s <= _FRESH_S
    }
    return replace(frame, hints=replace(frame.hints, **kept)) if kept else frame
