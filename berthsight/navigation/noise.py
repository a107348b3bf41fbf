"""How much process noise and measurement noise to allow, as the innovations show it."""

import math
from dataclasses import dataclass
from operator import mul

from berthsight.navigation.blocks import INERTIA, POSITION, SPIN
from berthsight.numerics.arrays import Array

HIGH_NIS = 14.0
"""Normalised innovation squared over three rows, passed once in 400: past it the process noise is too low."""
# Each such innovation multiplies the process-noise scale by this much, up to the most, and it fades over this time.
_PROCESS_STEP, _MOST_PROCESS_SCALE, _CALM_S = 8.0, 1e8, 1.5
# A camera may be noisier than its covariances say. They are scaled, in these steps and up to the most, until only one
# frame in five has an innovation over the level that chance passes one time in eight.
_NOISY, _NOISIER, _QUIETER, _NOISIEST = 10.0, 2.0, 0.85, 100.0
# Residuals that agree from frame to frame by this many unscaled variances, for this long, are motion and not noise.
_LAG, _LAG_S = 50.0, 2.5
# Such a lag in attitude is a camera that swings unreported. The spin's process noise takes this scale at once, and
# for so many seconds even small innovations are put down to motion.
_SWINGING, _SWING_S = 1e6, 20.0
# Random walks in a second, of spin in rad/s and of velocity in m/s for each metre of range: where the chaser's own
# turns and burns are known, and where they are not.
_AIDED_WALKS, _UNAIDED_WALKS = (2e-5, 2e-5), (3e-5, 4e-4)
# A lasting error of attitude that changes with the range looks like a spin, which the filter must be able to forget. So
# where the chaser's motion is known, the spin's walk is at least this share of a pose's deviation, up to the most.
_WALK_A_RADIAN, _MOST_WALK = 0.008, 7e-5
# Euler's equations multiply the error of the spin by that of the inertia, which a linearised filter leaves out, and so
# grows sure of a wrong inertia. The spin's variance gains this many times the product of theirs in each radian turned.
_SECOND_ORDER = 1.5


@dataclass(slots=True)
class Noise:
    spin_scale: float = 1.0
    velocity_scale: float = 1.0
    pose_scale: float = 1.0
    pose_sigma_rad: float = 0.0
    swung_ago_s: float = math.inf
    turn_lag_s: float = 0.0
    move_lag_s: float = 0.0
    """How long the residual of the position has stayed on one side, as no noise would; and above, the attitude's."""
    last_residual: tuple[float, ...] = ()

    def walks(self, state: Array, covariance: Array, aided: bool) -> tuple[float, float]:
        """The variances that spin and velocity gain in a second."""
        spin_walk, velocity_walk = _AIDED_WALKS if aided else _UNAIDED_WALKS
        spin_walk = max(spin_walk, aided * min(_WALK_A_RADIAN * self.pose_sigma_rad, _MOST_WALK))
        values, variances = state.tolist(), covariance.diagonal().tolist()
        neglected = _SECOND_ORDER * sum(variances[SPIN]) * sum(variances[INERTIA]) * math.hypot(*values[SPIN])
        velocity_walk *= math.hypot(*values[POSITION])
        return self.spin_scale * spin_walk**2 + neglected, self.velocity_scale * velocity_walk**2

    def age(self, duration_s: float) -> None:
        fade = math.exp(-duration_s / _CALM_S)
        self.spin_scale, self.velocity_scale = 1 + (self.spin_scale - 1) * fade, 1 + (self.velocity_scale - 1) * fade
        self.swung_ago_s += duration_s
        self.turn_lag_s, self.move_lag_s = self.turn_lag_s + duration_s, self.move_lag_s + duration_s

    def adapt(self, turn_nis: float, move_nis: float, residual: list[float]) -> None:
        """To a pose's innovations, and its residual in deviations."""
        products = list(map(mul, residual, self.last_residual)) if self.pose_scale > 1 else []
        self.turn_lag_s = self.turn_lag_s if sum(products[:3]) * self.pose_scale > _LAG else 0.0
        self.move_lag_s = self.move_lag_s if sum(products[3:]) * self.pose_scale > _LAG else 0.0
        if self.turn_lag_s > _LAG_S:
            self.spin_scale, self.swung_ago_s = max(self.spin_scale, _SWINGING), 0.0
        swinging, self.last_residual = self.swung_ago_s < _SWING_S, tuple(residual)
        step = _QUIETER if swinging or turn_nis + move_nis < _NOISY else _NOISIER
        self.pose_scale = min(max(self.pose_scale * step, 1.0), _NOISIEST)
        if not turn_nis < (HIGH_NIS / 2 if swinging else HIGH_NIS):
            self.spin_scale = min(self.spin_scale * _PROCESS_STEP, _MOST_PROCESS_SCALE)
        if self.move_lag_s > _LAG_S or not move_nis < HIGH_NIS:
            self.velocity_scale = min(self.velocity_scale * _PROCESS_STEP, _MOST_PROCESS_SCALE)
