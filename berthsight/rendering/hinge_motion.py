"""The true angles of a target's hinges as time passes, for rendered sets and simulated flights."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.hinges import Hinge, Linkage
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array

Degrees = float | Literal["random"]
HingeSetting = Degrees | Mapping[str, Degrees] | None
"""One value for every hinge, or values for some by name. A random angle is anywhere in the hinge's range, and a random
rate is up to a degree a second either way."""

_RANDOM_RATE_DEG_S = 1.0


@dataclass(frozen=True, eq=False)
class HingeMotion:
    """Steady turns. A hinge that has ends turns back at them."""

    linkage: Linkage
    first_rad: Array
    rates_rad_s: Array

    @staticmethod
    def drawn(
        linkage: Linkage, angles_deg: HingeSetting, rates_deg_s: HingeSetting, rng: np.random.Generator
    ) -> "HingeMotion":
        """Where nothing is set, a hinge rests at its stored angle."""
        hinges = linkage.hinges
        first = _chosen(hinges, angles_deg, linkage.stored_angles, linkage.random_angles(rng))
        random_rates = np.radians(_RANDOM_RATE_DEG_S * rng.uniform(-1, 1, len(hinges)))
        for hinge, angle in zip(hinges, first.tolist(), strict=True):
            if not abs(hinge.within_range(angle) - hinge.wrapped(angle)) < 1e-9:
                low, high = math.degrees(hinge.low_rad), math.degrees(hinge.high_rad)
                raise InputError(
                    f"the hinge {hinge.name!r} turns from {low:g} to {high:g} degrees, not to {math.degrees(angle):g}"
                )
        return HingeMotion(linkage, first, _chosen(hinges, rates_deg_s, 0 * first, random_rates))

    def angles_at(self, time_s: float) -> Array:
        angles = []
        for hinge, first, rate in zip(self.linkage.hinges, self.first_rad, self.rates_rad_s, strict=True):
            angle, span = hinge.wrapped(first) + rate * time_s, hinge.high_rad - hinge.low_rad
            bounced = hinge.low_rad + abs(math.remainder(angle - hinge.low_rad, 2 * span))
            angles.append(hinge.wrapped(angle) if hinge.is_endless else bounced)
        return np.array(angles)

    def posed(self, pose: Pose, time_s: float) -> Pose:
        return self.linkage.posed(pose, self.angles_at(time_s)) if self.linkage.hinges else pose


def _chosen(hinges: tuple[Hinge, ...], setting: HingeSetting, defaults: Array, randoms: Array) -> Array:
    names = [hinge.name for hinge in hinges]
    if setting is not None and not hinges:
        raise InputError("the target has no free hinge to set; give a [[hinge]] a name and range_deg in a target file")
    given = setting if isinstance(setting, Mapping) else {} if setting is None else dict.fromkeys(names, setting)
    values = defaults.copy()
    for name, value in given.items():
        if name not in names:
            raise InputError(f"the target has no free hinge named {name!r}; it has {', '.join(map(repr, names))}")
        values[names.index(name)] = randoms[names.index(name)] if value == "random" else math.radians(value)
    return values
