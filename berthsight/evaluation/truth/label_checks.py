"""Notes on labels that come from a laboratory ready made: a clock that is off, and noise that hides vision's errors."""

import math
from collections.abc import Sequence

import numpy as np

from berthsight.evaluation.diagnosis import Finding
from berthsight.evaluation.measures import FrameResult, Summary
from berthsight.evaluation.scoring import Scorer
from berthsight.numerics.arrays import Array

# A clock is blamed if, over at least so many frames, it explains this factor of the median attitude error.
_FEWEST_FRAMES, _CLOCK_GAIN = 20, 1.3
# Labels further apart than this many radians give no rate.
_LONGEST_TURN_RAD = 0.5
# The median length of an error of three axes, each of deviation 1.
_MEDIAN_LENGTH = 1.538


def diagnose_clock(
    frames: Sequence[FrameResult], times_s: Sequence[float | None], scorer: Scorer
) -> tuple[Finding, ...]:
    """By attitude alone, since a bias in range grows with the range, as the speed of an approach does."""
    rates, errors = [], []
    for before, frame, after, early_s, late_s in zip(
        frames, frames[1:], frames[2:], times_s, times_s[2:], strict=False
    ):
        if not (frame.outcome == "correct" and frame.pose and frame.label and before.label and after.label):
            continue
        turn = before.label.error_to(after.label)[:3]
        if early_s is not None and late_s is not None and late_s > early_s and math.hypot(*turn) < _LONGEST_TURN_RAD:
            rates.append(turn / (late_s - early_s))
            errors.append(scorer.nearest_equivalent(frame.label, frame.pose).error_to(frame.pose)[:3])
    if len(rates) < _FEWEST_FRAMES:
        return ()
    slopes, misses = np.array(rates), np.array(errors)
    offset_s = float((slopes * misses).sum() / ((slopes**2).sum() + 1e-30))
    now, then = (np.degrees(np.median(np.linalg.norm(misses - each * slopes, axis=1))) for each in (0, offset_s))
    if not now > _CLOCK_GAIN * then:
        return ()
    message = (
        f"The frames fit the labels of {1000 * abs(offset_s):.0f} ms {'later' if offset_s > 0 else 'earlier'}: the "
        f"median attitude error would be {then:.2g} degrees, not {now:.2g}. Check the clocks, or give the tracks as "
        "--truth-target, with --align. Under a steady spin, a mesh that is turned about its axis looks the same."
    )
    return (Finding("clock_offset", message, offset_s),)


def diagnose_truth_noise(summary: Summary, covariance: Array | None) -> tuple[Finding, ...]:
    """If the stated noise would alone give half of a median error's square."""
    if covariance is None or summary.median_attitude_error_deg is None or summary.median_position_error_m is None:
        return ()
    attitude_rad, position_m = _MEDIAN_LENGTH * np.sqrt(covariance.diagonal()[[0, 3]])
    both = (
        ("attitude", math.degrees(attitude_rad), summary.median_attitude_error_deg, "deg"),
        ("position", position_m, summary.median_position_error_m, "m"),
    )
    told = [f"{own:.2g} {unit} of the {all_:.2g} in {name}" for name, own, all_, unit in both if 2 * own**2 > all_**2]
    message = (
        f"The truth is too noisy to measure these errors: alone, it would give a median of {', and '.join(told)}. "
        "Take them as upper bounds."
    )
    return (Finding("truth_noise", message),) if told else ()
