"""The user's own limits, and the noise of their truth. Neither changes a fixed measure."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from berthsight.errors import InputError
from berthsight.numerics.arrays import Array


@dataclass(frozen=True)
class ErrorLimits:
    """What the user calls correct. The position must be within `position_m` plus `position_share` of the range."""

    attitude_deg: float
    position_m: float = 0.0
    position_share: float = 0.0

    def __post_init__(self) -> None:
        position = self.position_m, self.position_share
        if not (0 < self.attitude_deg <= 180 and min(position) >= 0 and 0 < sum(position) < math.inf):
            raise InputError("limits on the errors need an angle of up to 180 degrees and a distance, each above zero")

    def __str__(self) -> str:
        position = [f"{self.position_m:g} m"] * bool(self.position_m)
        position += [f"{100 * self.position_share:g}% of range"] * bool(self.position_share)
        return f"{self.attitude_deg:g} deg and {' plus '.join(position)}"


@dataclass(frozen=True)
class TruthNoise:
    """Standard deviations of a label, about and along each axis. Metres are the laboratory's, before any scale."""

    attitude_deg: float
    position_m: float

    def __post_init__(self) -> None:
        if not (0 <= self.attitude_deg <= 180 and 0 <= self.position_m < 1e9):
            raise InputError("the truth's noise must be an angle of up to 180 degrees and a distance, neither below 0")


def label_covariance(noise: TruthNoise, scale: float) -> Array:
    return np.diag(np.repeat([math.radians(noise.attitude_deg), scale * noise.position_m], 3) ** 2)
