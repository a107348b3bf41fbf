"""A summary's measures as a person reads them, for the terminal and the report alike."""

import numpy as np

from berthsight.evaluation.measures import SPIN_SETTLING_S, Summary
from berthsight.evaluation.own_measures import ErrorLimits
from berthsight.evaluation.truth.alignment import Alignment
from berthsight.geometry.rotations import log_rotation
from berthsight.numerics.arrays import Array


def percent(share: float | None, digits: int = 1) -> str:
    return "-" if share is None else f"{100 * share:.{digits}f}%"


def figure(value: float | None, unit: str = "") -> str:
    if value is None:
        return "-"
    return f"{value:,.0f} {unit}".strip() if abs(value) >= 100 else f"{value:.3g} {unit}".strip()


def summary_rows(summary: Summary, limits: ErrorLimits | None = None) -> dict[str, str]:
    """Each measure that is known, by name."""

    def counts(counted: dict[str, int]) -> str:
        return ", ".join(f"{name.replace('_', ' ')} {count}" for name, count in counted.items()) or "-"

    def counted(share: float | None, count: int, whole: str) -> str:
        return "-" if share is None else f"{percent(share)} ({count}{whole})"

    def pair(first: str, second: str) -> str:
        return "-" if first == second == "-" else f"{first}, {second}"

    rows = {
        "Frames": str(summary.frames),
        "Valid": counted(summary.valid_share, summary.valid, ""),
        "Correct": counted(summary.correct_share, summary.correct, f" of {summary.target_frames} that show the target"),
        f"Within {limits}": counted(summary.within_limits_share, summary.within_limits or 0, ""),
        "False valid": counted(summary.false_valid_share, summary.false_valid, ""),
        "Misses": str(summary.misses) if summary.target_frames else "-",
        "Frames without a label": str((summary.unlabelled < summary.frames and summary.unlabelled) or "-"),
        "Labels without an image": str(summary.missing_images or "-"),
        "Unreadable images": str(summary.unreadable_images or "-"),
        "Not valid because": counts(summary.reasons),
        "Tests that failed": counts(summary.failed_tests),
        "Found by": counts(summary.stages),
        "Score": figure(summary.score),
        "Score, SPEED+ thresholds": figure(summary.speed_plus_score),
        "Median attitude error": figure(summary.median_attitude_error_deg, "deg"),
        "Median position error": pair(
            figure(summary.median_position_error_m, "m"), percent(summary.median_position_error_share, 2)
        ),
        "ADD mean, recall": pair(figure(summary.mean_add_m, "m"), percent(summary.add_recall)),
        "ADD-S mean, recall": pair(figure(summary.mean_add_s_m, "m"), percent(summary.add_s_recall)),
        "Mean NEES": figure(summary.mean_nees),
        "Mean NEES, with the truth's noise": figure(summary.mean_nees_with_truth_noise),
        "The mesh's tolerance seems to be": figure(summary.median_tolerance_m, "m"),
        f"Median spin error after {SPIN_SETTLING_S:g} s": figure(summary.median_spin_error_deg_s, "deg/s"),
        "Probability's Brier score": figure(summary.brier_score),
        "Probability's calibration error": figure(summary.calibration_error),
        "Time, median and 99th percentile": pair(
            figure(summary.median_elapsed_ms, "ms"), figure(summary.p99_elapsed_ms, "ms")
        ),
    }
    return {name: value for name, value in rows.items() if value != "-"}


def alignment_rows(alignment: Alignment) -> dict[str, str]:
    """Each offset with its deviation. A turn is a rotation vector."""

    def row(key: str, values: Array, sigmas: Array | None, digits: int, unit: str) -> str:
        listed = (" ".join(f"{value:.{digits}f}" for value in each) for each in (values, sigmas) if each is not None)
        return f"{' +/- '.join(listed)} {unit}" + ", undetermined" * (key in alignment.undetermined)

    sigma_s = None if alignment.clock_offset_sigma_s is None else np.array([alignment.clock_offset_sigma_s])
    rows = {"Truth's clock ahead by": row("clock_offset", np.array([alignment.clock_offset_s]), sigma_s, 4, "s")}
    for name, mount in (("camera", alignment.camera_from_marker), ("target", alignment.body_from_marker)):
        turn_deg, place_m = np.degrees(log_rotation(np.ascontiguousarray(mount.pose.rotation))), mount.pose.translation
        rows[f"Marker on the {name}, turn"] = row(f"{name}_attitude", turn_deg, mount.attitude_sigma_deg, 2, "deg")
        rows[f"Marker on the {name}, place"] = row(f"{name}_position", place_m, mount.position_sigma_m, 4, "m")
    return rows
