"""A run's frames sorted by range, by the Sun's angle and by view: where vision goes blind, and how it errs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from berthsight.evaluation.measures import FrameResult
from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array

_MOST_RANGE_BINS, _FRAMES_A_BIN, _SUN_STEP_DEG = 8, 10, 30
_VIEWS = ("+x", "-x", "+y", "-y", "+z", "-z")


@dataclass(frozen=True)
class ErrorSpread:
    """Of one error, over a bin's valid frames."""

    bias: float
    """The mean. For an error of several axes, its length."""
    three_sigma: float | None
    """Three standard deviations about the mean, on the worst axis; None for a single frame."""


@dataclass(frozen=True)
class ErrorBin:
    """The labelled frames in one interval of range or of the Sun's angle, or of one view."""

    name: str
    lowest: float | None
    highest: float | None
    """Metres or degrees; None for a view."""
    frames: int
    valid_share: float
    correct_share: float
    size_px: float
    """The median of the target's diameter in the image."""
    along_m: ErrorSpread | None = None
    """Along the line of sight. It is positive where the target is measured too far away."""
    across_m: ErrorSpread | None = None
    along_share: ErrorSpread | None = None
    """Of the range."""
    across_share: ErrorSpread | None = None
    attitude_deg: ErrorSpread | None = None


def bins_of(
    frames: Sequence[FrameResult], mesh: Mesh, diameter_m: float, camera: Camera
) -> dict[str, tuple[ErrorBin, ...]]:
    """By "range", "sun_angle" and "view". One is left out if no label has what it needs."""
    labelled = [frame for frame in frames if frame.label is not None]
    if not labelled:
        return {}
    eyes = np.array([frame.label.inverse().translation - mesh.centre for frame in labelled if frame.label])
    sizes_px = camera.fx * diameter_m / np.maximum(np.linalg.norm(eyes, axis=1), 1e-30)
    ranges_m = np.array([frame.label.range_m for frame in labelled if frame.label])
    sun_deg = np.array([math.nan if frame.sun_angle_deg is None else frame.sun_angle_deg for frame in labelled])

    def binned(name: str, lowest: float | None, highest: float | None, inside: Array) -> Iterator[ErrorBin]:
        if own := list(itertools.compress(labelled, inside)):
            valid, correct = ([frame for frame in own if test(frame)] for test in _SHARES)
            shares, size_px = (len(valid) / len(own), len(correct) / len(own)), float(np.median(sizes_px[inside]))
            yield ErrorBin(name, lowest, highest, len(own), *shares, size_px, *_spreads(valid))

    def between(values: Array, edges: Sequence[float], unit: str) -> Iterator[ErrorBin]:
        places = np.where(np.isnan(values), -1, np.searchsorted(edges[1:-1], values, side="right"))
        for place, (lowest, highest) in enumerate(itertools.pairwise(edges)):
            yield from binned(f"{lowest:g} to {highest:g} {unit}", lowest, highest, places == place)

    nearest = np.stack((eyes, -eyes), axis=2).reshape(-1, 6).argmax(axis=1)
    found = {
        "range": tuple(between(ranges_m, _range_edges(ranges_m), "m")),
        "sun_angle": tuple(between(sun_deg, range(0, 181, _SUN_STEP_DEG), "deg")),
        "view": tuple(each for side, name in enumerate(_VIEWS) for each in binned(name, None, None, nearest == side)),
    }
    return {name: bins for name, bins in found.items() if bins}


_SHARES: tuple[Callable[[FrameResult], bool], ...] = (lambda each: each.valid, lambda each: each.outcome == "correct")


def _range_edges(ranges_m: Array) -> list[float]:
    """In equal ratios, to two figures."""

    def rounded(value: float, way: Callable[[float], int]) -> float:
        unit = 10.0 ** (math.floor(math.log10(value)) - 1)
        return float(f"{way(value / unit) * unit:.3g}")

    count = min(max(len(ranges_m) // _FRAMES_A_BIN, 1), _MOST_RANGE_BINS)
    first, *inner, last = np.geomspace(max(ranges_m.min(), 1e-12), max(ranges_m.max(), 1e-12), count + 1).tolist()
    edges = sorted({rounded(first, math.floor), *(rounded(each, round) for each in inner), rounded(last, math.ceil)})
    return edges if len(edges) > 1 else edges * 2


def _spreads(valid: Sequence[FrameResult]) -> list[ErrorSpread]:
    rows = [(*each.sight_error, each.label.range_m) for each in valid if each.sight_error is not None and each.label]
    if not rows:
        return []
    turns, across, along, ranges_m = np.split(np.array(rows), (3, 5, 6), axis=1)
    return [_spread(each) for each in (along, across, along / ranges_m, across / ranges_m, np.degrees(turns))]


def _spread(errors: Array) -> ErrorSpread:
    mean = errors.mean(axis=0)
    three_sigma = 3 * math.sqrt(errors.var(axis=0, ddof=1).max()) if len(errors) > 1 else None
    return ErrorSpread(float(mean[0]) if len(mean) == 1 else math.hypot(*mean), three_sigma)
