"""The measures of one frame against its label, and of a whole run."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from berthsight.evaluation.own_measures import ErrorLimits
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import FailedTest

CORRECT_DEG, CORRECT_SHARE = 5.0, 0.05
FALSE_DEG, FALSE_SHARE = 10.0, 0.10
# SPEED+ zeroes errors below the accuracy of its own labels.
SPEED_PLUS_DEG, SPEED_PLUS_SHARE = 0.169, 0.002173
# The customary threshold on ADD and ADD-S, as a share of the target's diameter.
ADD_SHARE = 0.1
# Spin is judged once the filter has had this long, seconds.
SPIN_SETTLING_S = 10.0
# One or two frames may show a tolerance by their blur or shadows alone.
_FEWEST_TOLERANCES = 3
# Narrow near 1, where validity is decided.
_PROBABILITY_BINS = (0.0, 0.1, 0.5, 0.9, 0.99, 1.0)

MISSING, UNREADABLE = "missing_image", "unreadable"
Outcome = Literal["correct", "inexact", "false_valid", "miss", "rejected", "unlabelled"]


@dataclass(frozen=True, slots=True, eq=False)
class FrameResult:
    """One frame's answer and its errors. Errors are given for any pose that has a label, valid or not."""

    image: str
    valid: bool
    reason: str
    """Why it is not valid: a `Reason`, "missing_image" or "unreadable"."""
    target_visible: bool | None = None
    """None where the frame has no label."""
    stage: str = "none"
    probability: float = 0.0
    pose: Pose | None = None
    label: Pose | None = None
    """The label as it was read; of several instances, the nearest."""
    time_s: float | None = None
    """Since the start of its sequence."""
    elapsed_ms: float | None = None
    attitude_error_deg: float | None = None
    position_error_m: float | None = None
    position_error_share: float | None = None
    """Of the true range."""
    nees: float | None = None
    add_m: float | None = None
    add_s_m: float | None = None
    spin_error_deg_s: float | None = None
    hinge_angles_rad: dict[str, float | None] = field(default_factory=dict)
    hinge_deviations_rad: dict[str, float | None] = field(default_factory=dict)
    tolerance_m: float | None = None
    """What the mesh's error seemed to be, if the model states none and the edges showed one."""
    sensors_used: tuple[str, ...] = ()
    sensor_faults: dict[str, str] = field(default_factory=dict)
    failed_test: FailedTest | None = None
    sun_angle_deg: float | None = None
    """From the camera to the Sun, as seen from the target, if the label gives the Sun."""
    sight_error: Array | None = None
    """(6,) `[δθ, δt]` from the label to the pose, in the axes of a camera that is turned to face the target."""
    nees_with_truth_noise: float | None = None
    stamp_s: float | None = None
    """The time that the source states, if it does."""

    def within(self, degrees: float, share: float) -> bool:
        """Whether there is a pose, valid or not, this near to the label."""
        if self.attitude_error_deg is None or self.position_error_share is None:
            return False
        return self.attitude_error_deg <= degrees and self.position_error_share <= share

    @property
    def outcome(self) -> Outcome:
        """`inexact` is valid, and neither correct nor false; `rejected` is rightly not valid, with no target there."""
        if self.target_visible is None:
            return "unlabelled"
        if not self.valid:
            return "miss" if self.target_visible else "rejected"
        if self.within(CORRECT_DEG, CORRECT_SHARE):
            return "correct"
        return "inexact" if self.within(FALSE_DEG, FALSE_SHARE) else "false_valid"

    @property
    def score(self) -> float | None:
        """SPEED's: attitude error in radians plus position error over range."""
        return self.score_above(0.0, 0.0)

    def score_above(self, degrees: float, share: float) -> float | None:
        """The score, with each of its two errors zeroed if it is below its threshold."""
        attitude, position = self.attitude_error_deg, self.position_error_share
        if attitude is None or position is None:
            return None
        return (0.0 if attitude < degrees else math.radians(attitude)) + (0.0 if position < share else position)


@dataclass(frozen=True)
class VerdictBin:
    """The labelled frames with a pose whose probability fell in one interval."""

    lowest: float
    highest: float
    frames: int
    mean_probability: float
    right_share: float
    """Within 5 degrees and 5% of range."""


@dataclass(frozen=True)
class Summary:
    """Shares run from 0 to 1. Errors are over valid frames that show the target. What is not known is None."""

    frames: int
    target_frames: int
    valid: int
    correct: int
    false_valid: int
    misses: int
    """Frames that show the target and are not valid, with those whose image is missing or unreadable."""
    missing_images: int
    unreadable_images: int
    valid_share: float | None
    correct_share: float | None
    """Of the frames that show the target."""
    false_valid_share: float | None
    """Of all labelled frames."""
    score: float | None
    speed_plus_score: float | None
    median_attitude_error_deg: float | None
    median_position_error_m: float | None
    median_position_error_share: float | None
    mean_nees: float | None
    mean_add_m: float | None
    mean_add_s_m: float | None
    add_recall: float | None
    """The share of the frames that show the target that are valid, with ADD under a tenth of its diameter."""
    add_s_recall: float | None
    median_spin_error_deg_s: float | None
    """From 10 s into each sequence."""
    median_elapsed_ms: float | None
    p99_elapsed_ms: float | None
    brier_score: float | None
    """The mean squared difference between a pose's probability and whether it was right."""
    calibration_error: float | None
    """The mean gap between probability and share right, over `verdict_bins`, weighted by their frames."""
    verdict_bins: tuple[VerdictBin, ...] = ()
    reasons: dict[str, int] = field(default_factory=dict)
    """Of the frames that are not valid."""
    stages: dict[str, int] = field(default_factory=dict)
    """Of the valid ones."""
    median_tolerance_m: float | None = None
    """Over the valid frames that give one, with a label or without."""
    failed_tests: dict[str, int] = field(default_factory=dict)
    """Of the frames that are not valid, by the test's name."""
    unlabelled: int = 0
    within_limits: int | None = None
    """The valid frames that are within the user's own limits, if they gave any."""
    within_limits_share: float | None = None
    """Of the frames that show the target."""
    mean_nees_with_truth_noise: float | None = None


def nees(error: Array, covariance: Array) -> float | None:
    """The (6,) error weighted by the inverse covariance, divided by 6; None if that has no inverse."""
    try:
        value = float(error @ np.linalg.solve(covariance, error)) / 6
    except np.linalg.LinAlgError:
        return None
    return value if math.isfinite(value) else None


def shown_tolerances_m(frames: Sequence[FrameResult]) -> list[float]:
    """What the valid frames' edges say of the mesh's error; nothing, if too few say anything."""
    shown = [frame.tolerance_m for frame in frames if frame.valid and frame.tolerance_m is not None]
    return shown if len(shown) >= _FEWEST_TOLERANCES else []


def summarise(frames: Sequence[FrameResult], diameter_m: float, limits: ErrorLimits | None = None) -> Summary:
    outcomes = Counter(frame.outcome for frame in frames)
    reasons = Counter(frame.reason for frame in frames if not frame.valid)
    showing = sum(frame.target_visible is True for frame in frames)
    scored = [frame for frame in frames if frame.valid and frame.target_visible]
    settled = [frame for frame in scored if frame.time_s is not None and frame.time_s >= SPIN_SETTLING_S - 1e-9]
    judged = [frame for frame in frames if frame.pose is not None and frame.target_visible is not None]
    bins = _verdict_bins(judged)
    within = sum(_meets(frame, limits) for frame in scored) if limits else None

    def recall(distances: Iterable[float | None]) -> float | None:
        return _share(sum(distance < ADD_SHARE * diameter_m for distance in _known(distances)), showing)

    return Summary(
        frames=len(frames),
        target_frames=showing,
        valid=len(frames) - reasons.total(),
        correct=outcomes["correct"],
        false_valid=outcomes["false_valid"],
        misses=outcomes["miss"],
        missing_images=reasons[MISSING],
        unreadable_images=reasons[UNREADABLE],
        valid_share=_share(len(frames) - reasons.total(), len(frames)),
        correct_share=_share(outcomes["correct"], showing),
        false_valid_share=_share(outcomes["false_valid"], len(frames) - outcomes["unlabelled"]),
        score=_mean(frame.score for frame in scored),
        speed_plus_score=_mean(frame.score_above(SPEED_PLUS_DEG, SPEED_PLUS_SHARE) for frame in scored),
        median_attitude_error_deg=_percentile(frame.attitude_error_deg for frame in scored),
        median_position_error_m=_percentile(frame.position_error_m for frame in scored),
        median_position_error_share=_percentile(frame.position_error_share for frame in scored),
        mean_nees=_mean(frame.nees for frame in scored),
        mean_add_m=_mean(frame.add_m for frame in scored),
        mean_add_s_m=_mean(frame.add_s_m for frame in scored),
        add_recall=recall(frame.add_m for frame in scored),
        add_s_recall=recall(frame.add_s_m for frame in scored),
        median_spin_error_deg_s=_percentile(frame.spin_error_deg_s for frame in settled),
        median_elapsed_ms=_percentile(frame.elapsed_ms for frame in frames),
        p99_elapsed_ms=_percentile((frame.elapsed_ms for frame in frames), 99),
        brier_score=_mean((frame.probability - _is_right(frame)) ** 2 for frame in judged),
        calibration_error=_share(sum(b.frames * abs(b.mean_probability - b.right_share) for b in bins), len(judged)),
        verdict_bins=bins,
        reasons=dict(reasons.most_common()),
        stages=dict(Counter(frame.stage for frame in frames if frame.valid).most_common()),
        median_tolerance_m=_percentile(shown_tolerances_m(frames)),
        failed_tests=dict(Counter(frame.failed_test.name for frame in frames if frame.failed_test).most_common()),
        unlabelled=outcomes["unlabelled"],
        within_limits=within,
        within_limits_share=None if within is None else _share(within, showing),
        mean_nees_with_truth_noise=_mean(frame.nees_with_truth_noise for frame in scored),
    )


def _meets(frame: FrameResult, limits: ErrorLimits) -> bool:
    range_m = frame.label.range_m if frame.label else math.inf
    return frame.within(limits.attitude_deg, limits.position_share + limits.position_m / range_m)


def _is_right(frame: FrameResult) -> bool:
    return frame.within(CORRECT_DEG, CORRECT_SHARE)


def _verdict_bins(frames: Sequence[FrameResult]) -> tuple[VerdictBin, ...]:
    probability = np.array([frame.probability for frame in frames], dtype=float)
    right = np.array([_is_right(frame) for frame in frames], dtype=float)
    place = np.searchsorted(_PROBABILITY_BINS[1:-1], probability, side="right")
    bins = []
    for index in np.unique(place):
        inside, (lowest, highest) = place == index, _PROBABILITY_BINS[index : index + 2]
        means = float(probability[inside].mean()), float(right[inside].mean())
        bins.append(VerdictBin(lowest, highest, int(inside.sum()), *means))
    return tuple(bins)


def _known(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None]


def _share(part: float, whole: int) -> float | None:
    return part / whole if whole else None


def _mean(values: Iterable[float | None]) -> float | None:
    known = _known(values)
    return _share(math.fsum(known), len(known))


def _percentile(values: Iterable[float | None], percent: float = 50) -> float | None:
    known = _known(values)
    return float(np.percentile(known, percent)) if known else None
