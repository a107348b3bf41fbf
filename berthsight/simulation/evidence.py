"""What a campaign's runs support: a bound on the rate of capture, and what its failures have in common."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from berthsight.numerics.arrays import Array
from berthsight.simulation.contact import Outcome
from berthsight.simulation.flight_log import FlightLog

CONFIDENCE = 0.95


def least_success_rate(successes: int, runs: int) -> float:
    """The one-sided 95% bound of Clopper and Pearson."""
    return float(stats.beta.ppf(1 - CONFIDENCE, successes, runs - successes + 1)) if successes else 0.0


def bound_text(successes: int, runs: int) -> str:
    """Rounded down, since it is a bound."""
    return f"{math.floor(1000 * least_success_rate(successes, runs)) / 10:g}%"


@dataclass(frozen=True, eq=False)
class Contrast:
    """One dispersion, in the runs that were captured and in those that were not."""

    name: str
    captured: Array
    failed: Array
    chance: float
    """That luck alone would part the two so well, in any of the dispersions that were tried."""

    @property
    def is_shared(self) -> bool:
        return self.chance < 1 - CONFIDENCE


def contrasts(logs: Sequence[FlightLog]) -> list[Contrast]:
    """The likeliest cause first, by Mann and Whitney's test. An error with a sign is tried by its size too."""
    failed = np.array([log.outcome is not Outcome.CAPTURED for log in logs])
    if failed.all() or not failed.any():
        return []
    columns = {name: np.array([log.drawn.get(name, 0.0) for log in logs]) for name in logs[0].drawn}
    columns |= {f"size of {name}": np.abs(each) for name, each in columns.items() if "error" in name and each.min() < 0}
    varied = {name: each for name, each in columns.items() if np.ptp(each) > 1e-9 * np.abs(each).max()}
    found = []
    for name, values in varied.items():
        chance = len(varied) * float(stats.mannwhitneyu(values[failed], values[~failed]).pvalue)
        found.append((chance, Contrast(name, values[~failed], values[failed], min(chance, 1.0))))
    return [contrast for _, contrast in sorted(found, key=lambda each: each[0])]
