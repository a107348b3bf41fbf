"""What a stream is told once, when it opens."""

from __future__ import annotations

from dataclasses import dataclass, field

from berthsight.errors import member
from berthsight.guidance.settings import Chaser, Limits, Plan
from berthsight.models.target import Port
from berthsight.navigation.state import MassProperties
from berthsight.sensors.checks import require_between
from berthsight.sensors.sensor import Sensor, checked_rig
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.vision.measurement import Method


@dataclass(frozen=True, eq=False)
class Settings:
    """Fixed for the length of a stream."""

    method: Method = Method.AUTO
    port: Port | str | None = None
    """The target's port, or the name of one in the model. Without it there is no guidance."""
    chaser: Chaser = field(default_factory=Chaser)
    plan: Plan = field(default_factory=Plan)
    limits: Limits = field(default_factory=Limits)
    mass: MassProperties = field(default_factory=MassProperties)
    orbit_rate_rad_s: float = 0.0
    """Of the target's circular orbit; 0 for free space."""
    latency_s: float = 0.0
    """From taking a frame to acting on its answer. The state and the advice are carried forward by this much."""
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    """How wrong the calibration and the chaser's reports may be. Every covariance of an answer allows for it."""
    sensors: tuple[Sensor, ...] = ()
    """Those beside the stream's own camera."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", member(Method, self.method))
        object.__setattr__(self, "sensors", checked_rig(self.sensors))
        require_between(self.orbit_rate_rad_s, 0, 0.01, "orbit_rate_rad_s")
        require_between(self.latency_s, 0, 60, "latency_s")
