"""A summary's measures as a person reads them, for the terminal and the report alike."""

from berthsight.datasets.evaluation.measures import SPIN_SETTLING_S, Summary


def percent(share: float | None, digits: int = 1) -> str:
    return "-" if share is None else f"{100 * share:.{digits}f}%"


def figure(value: float | None, unit: str = "") -> str:
    if value is None:
        return "-"
    return f"{value:,.0f} {unit}".strip() if abs(value) >= 100 else f"{value:.3g} {unit}".strip()


def printable(name: str) -> str:
    """A name that cannot move a terminal's cursor or fail to encode."""
    return "".join(letter if letter.isprintable() else "?" for letter in name)


def summary_rows(summary: Summary) -> dict[str, str]:
    """Each measure that is known, by name."""

    def counts(counted: dict[str, int]) -> str:
        return ", ".join(f"{name.replace('_', ' ')} {count}" for name, count in counted.items()) or "-"

    def counted(share: float | None, count: int, whole: str) -> str:
        return "-" if share is None else f"{percent(share)} ({count}{whole})"

    def pair(first: str, second: str) -> str:
        return "-" if first == second == "-" else f"{first}, {second}"

    s = summary
    rows = {
        "Frames": str(s.frames),
        "Valid": counted(s.valid_share, s.valid, ""),
        "Correct": counted(s.correct_share, s.correct, f" of {s.target_frames} that show the target"),
        "False valid": counted(s.false_valid_share, s.false_valid, ""),
        "Misses": str(s.misses) if s.target_frames else "-",
        "Labels without an image": str(s.missing_images or "-"),
        "Unreadable images": str(s.unreadable_images or "-"),
        "Not valid because": counts(s.reasons),
        "Found by": counts(s.stages),
        "Score": figure(s.score),
        "Score, SPEED+ thresholds": figure(s.speed_plus_score),
        "Median attitude error": figure(s.median_attitude_error_deg, "deg"),
        "Median position error": pair(
            figure(s.median_position_error_m, "m"), percent(s.median_position_error_share, 2)
        ),
        "ADD mean, recall": pair(figure(s.mean_add_m, "m"), percent(s.add_recall)),
        "ADD-S mean, recall": pair(figure(s.mean_add_s_m, "m"), percent(s.add_s_recall)),
        "Mean NEES": figure(s.mean_nees),
        f"Median spin error after {SPIN_SETTLING_S:g} s": figure(s.median_spin_error_deg_s, "deg/s"),
        "Verdict's Brier score": figure(s.brier_score),
        "Verdict's calibration error": figure(s.calibration_error),
        "Time, median and 99th percentile": pair(figure(s.median_elapsed_ms, "ms"), figure(s.p99_elapsed_ms, "ms")),
    }
    return {name: value for name, value in rows.items() if value != "-"}
