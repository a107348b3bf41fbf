"""A rig's range finders. They find no pose, and are held against the pose that the other sensors find."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from berthsight.fitting.beam import cast
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import skew
from berthsight.models.model import TargetModel
from berthsight.sensors.sensor import SensorFault
from berthsight.tracking.rig.calibration import Calibration
from berthsight.tracking.rig.fusion import Fused
from berthsight.tracking.rig.records import STANDS_S
from berthsight.tracking.rig.testimony import Testimony

# A return is the target's within this many deviations. One that stays the same is stuck once the surface should have
# moved by as many, and by the share of the range that a camera may err by.
_GATE_SIGMAS, _CAMERA_SHARE = 4.0, 0.005
# No mesh is taken to be truer than this many radii.
_LEAST_TOLERANCE_RADII = 5e-4
# A return that is off by a share of the range between these, for so many seconds on end, moves with the target. So it
# is not of something else, and either it or the pose is wrong.
_DISPUTED_SHARES, _PATIENCE_S = (0.05, 0.5), 5.0
_AXES, _STILL = np.eye(3), np.zeros(6)


@dataclass(eq=False)
class Finder:
    sensor: int
    camera_from_sensor: Pose
    noise_m: float
    last_m: float = math.nan
    expected_m: float = math.nan
    """How far off the target was when `last_m` was first read."""
    stuck: bool = False
    off_since_s: float = math.inf
    off_s: float = -math.inf
    """When its returns began not to fit, and the last that did not."""
    outvoted: bool = False
    disputing: bool = False

    def disputes(self, time_s: float) -> bool:
        return self.disputing and not self.stuck and time_s - self.off_s <= STANDS_S

    def note(self, range_m: float, pose: Pose | None) -> None:
        """Call it once for each reading, with the best pose so far."""
        expected_m = pose.range_m if pose else math.nan
        if range_m != self.last_m or math.isnan(self.expected_m):
            self.last_m, self.expected_m, self.stuck = range_m, expected_m, False
        self.stuck |= abs(expected_m - self.expected_m) > _GATE_SIGMAS * self.noise_m + _CAMERA_SHARE * range_m


@dataclass(frozen=True, eq=False)
class Ranged:
    testimony: Testimony
    sigmas: float
    """How far the return is from the pose, with the biases as estimated."""
    stated_sigmas: float
    """The same with all that the stated errors allow."""
    share: float

    @property
    def agrees(self) -> bool:
        return min(self.sigmas, self.stated_sigmas) < _GATE_SIGMAS


@dataclass(frozen=True, eq=False)
class Beams:
    """The readings of one instant."""

    model: TargetModel
    calibration: Calibration
    ranges_m: Mapping[Finder, float]
    misfit_m: float
    hinged: Pose
    """A pose with the hinges' angles, if any sensor has them."""

    def backing(self, seen: Fused) -> int:
        """1 if they bear a pose out, -1 if they gainsay it, and 0 if they cannot tell."""
        trusted = (finder for finder in self.ranges_m if not (finder.stuck or finder.outvoted))
        verdicts = {each.agrees for finder in trusted if (each := self._ranged(finder, seen))}
        return (True in verdicts) - (False in verdicts)

    def weighed(self, seen: Fused, witnesses: int, time_s: float) -> tuple[list[Testimony], dict[int, SensorFault]]:
        """Those that fit a pose which so many sensors hold, and the faults of the rest."""
        taken, faults = [], {}
        for finder in self.ranges_m:
            if finder.stuck:
                faults[finder.sensor] = SensorFault.FROZEN
            elif (ranged := self._ranged(finder, seen)) and ranged.sigmas < _GATE_SIGMAS:
                taken.append(ranged.testimony)
                finder.off_s, finder.outvoted, finder.disputing = -math.inf, False, False
            elif ranged:
                faults[finder.sensor] = SensorFault.DISAGREES
                if ranged.share < _DISPUTED_SHARES[1]:
                    self._note_misfit(finder, ranged, witnesses, time_s)
        return taken, faults

    def _note_misfit(self, finder: Finder, ranged: Ranged, witnesses: int, time_s: float) -> None:
        finder.off_since_s, finder.off_s = finder.off_since_s if time_s - finder.off_s <= STANDS_S else time_s, time_s
        lasting = time_s - finder.off_since_s > _PATIENCE_S
        finder.outvoted |= lasting and witnesses > 1
        unsettled = lasting and not finder.outvoted
        finder.disputing = unsettled and not ranged.agrees and ranged.share > _DISPUTED_SHARES[0]
        if unsettled and ranged.agrees:
            # The stated errors explain it, so what was learnt of them came from a return of something else.
            self.calibration.reset()

    def _ranged(self, finder: Finder, seen: Fused) -> Ranged | None:
        """None if the beam may miss, or strikes a hinged part, whose angle's error would pass for one of scale."""
        model, calibration, range_m, mounting = (
            self.model,
            self.calibration,
            self.ranges_m[finder],
            finder.camera_from_sensor,
        )
        pose, beam = seen.pose, mounting.rotation[:, 2]
        at_spot = np.hstack((skew(pose.translation - mounting.translation - range_m * beam), _AXES))
        sideways = mounting.rotation.T[:2] @ at_spot
        covariance = seen.covariance + seen.effects @ calibration.covariance @ seen.effects.T
        aside = (sideways @ covariance @ sideways.T).trace() / 2 + (
            calibration.pointing_rad(finder.sensor) * range_m
        ) ** 2
        mesh = model.linkage.mesh_of(self.hinged)
        hit = cast(mesh, mounting.inverse() @ pose, math.sqrt(aside + self.misfit_m**2 / 4))
        if hit is None or model.linkage.face_parts[hit.face]:
            return None
        stated_m = 0.0 if model.tolerances_m is None else float(model.tolerances_m[hit.face])
        tolerance_m = max(stated_m or self.misfit_m, _LEAST_TOLERANCE_RADII * model.mesh.radius)
        variance, row, gap_m = (
            finder.noise_m**2 + tolerance_m**2 + hit.deviation_m**2,
            beam @ at_spot,
            range_m - hit.range_m,
        )
        own = Pose(pose.rotation, pose.translation + gap_m * beam)
        effects = calibration.effects(finder.sensor, own, mounting.translation + range_m * beam, _STILL)
        testimony = Testimony(
            finder.sensor, own, np.outer(row, row) / variance, mounting.translation + range_m * beam, effects, 1
        )
        variance, by_biases = variance + 4 * float(row @ seen.covariance @ row), row @ (effects - seen.effects)
        learnt = abs(gap_m - row @ effects @ calibration.biases) / math.sqrt(
            variance + by_biases @ calibration.covariance @ by_biases
        )
        stated = abs(gap_m - row @ seen.effects @ calibration.biases) / math.sqrt(variance + by_biases @ by_biases)
        return Ranged(testimony, float(learnt), float(stated), abs(gap_m) / max(pose.range_m, hit.range_m))
