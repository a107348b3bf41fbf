"""Short synthetic sequences with slips put in, and the integrity monitor's weights that tell those from right fits."""

import math
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from berthsight.fitting.edges.refinement import tilted
from berthsight.fitting.edges.sharpness import Blur
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.pose import Pose
from berthsight.models.confidence import DEFAULT_MONITOR, VERIFIED_LIMIT, Monitor
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.rendering.sensor import Fault
from berthsight.rendering.synthetic_camera import Scene, SyntheticCamera
from berthsight.tracking.following import fitted_from, sharpened
from berthsight.tracking.monitor import Integrity, limited_log_ratio, signs_of
from berthsight.tracking.track import Moment, Track
from berthsight.training.calibration import Prior, regress
from berthsight.training.trial_frames import TRIAL_CAMERA, Kind, TrialFrames
from berthsight.training.trials import turned
from berthsight.vision.joint_fit import LOOSEST
from berthsight.vision.measurement import Hints, Stage
from berthsight.vision.verification.evidence import verify
from berthsight.vision.verification.symmetry import SAME_RAD, same_image

SEQUENCES = 60
_SPOILS = ("nothing", "smear", "defocus", "mask", "occluder", "shadow")
# How far the target turns in a frame, and how far each track starts off: the first two are right.
_STEP_RAD, _STARTS_RAD = math.radians(2), np.radians([0.3, 1.5, 7, 11, 18, 30])
# A fit this far out has slipped, as the measure of a correct frame has it.
_SLIPPED_RAD = math.radians(5)
# Most slips that are put in are refused by the fit itself. A right fit counts for this much, so that the two kinds that
# are left weigh about the same, and their odds are a likelihood ratio.
_RIGHT_COUNTS = 0.17
# How far one target's sequences may move a weight from the default, as the deviation of a normal prior.
_FREEDOM = 0.3


class Example(NamedTuple):
    """One tracked frame whose fit the edges constrain, and firmly enough to be valid."""

    close: bool
    slipped: bool
    signs: tuple[float, ...]
    fit_odds: float
    """Verification's; NaN if it was not verified."""


def run_sequence(model: TargetModel, frames: TrialFrames, seed: int, index: int) -> list[Example]:
    """A clean frame, and then two that are spoilt. A slip starts in the second, and has settled by the third."""
    rng, spoil = np.random.default_rng((seed, index, 1)), _SPOILS[index % len(_SPOILS)]
    camera, truth, scene, _ = frames.staged(Kind.CLOSE if index % 5 in (1, 3) else Kind.WHOLE, rng)
    now = _moment(camera, truth, scene, "nothing", rng)
    if (first := fitted_from(model, Track(truth, 0.0, None), now, truth)) is None:
        return []
    usual, examples = Integrity(first.evidence.support, first.evidence.weakest), []
    # A track slips most easily about the axes that its fits are least sure of.
    loosest = [tilted(first.pose, first.fit.covariance, (angle,))[rng.integers(4)] for angle in _STARTS_RAD]
    starts = [
        each if rng.random() < 0.6 else turned(model, truth, by, rng)
        for each, by in zip(loosest, _STARTS_RAD, strict=True)
    ]
    tracks = [Track(start, 0.0, None, drawing=first.drawing, integrity=usual) for start in starts]
    shape = int(rng.integers(2**31))
    for last in (False, True):
        motion = turned(model, truth, _STEP_RAD, rng) @ truth.inverse()
        truth, followed = _moved(motion, truth), []
        now = sharpened(
            _moment(camera, truth, scene, spoil, np.random.default_rng(shape)), first.drawing.edges.points, truth
        )
        for track in tracks:
            fitted = fitted_from(model, track, now, _moved(motion, track.pose))
            if fitted is None or track.integrity is None or fitted.evidence.looseness > LOOSEST:
                continue
            slipped = not same_image(model, fitted.pose, truth, _SLIPPED_RAD / SAME_RAD)
            judged = (
                verify(model, now.pyramid, fitted.pose, Stage.TRACK, None, fitted.drawing.edges.points)
                if last
                else None
            )
            odds = judged.fit_odds(model.calibration, 0.5) if judged else math.nan
            examples.append(Example(fitted.evidence.close, slipped, signs_of(fitted.evidence, track.integrity), odds))
            # A slow slip, or a slow change of light, becomes the track's own standard.
            settled = Integrity(fitted.evidence.support, fitted.evidence.weakest) if rng.random() < 0.3 else usual
            followed.append(track._replace(pose=fitted.pose, drawing=fitted.drawing, integrity=settled))
        tracks = followed
    return examples


def _moved(motion: Pose, pose: Pose) -> Pose:
    return pose @ (pose.inverse() @ motion @ pose)


def _moment(camera: SyntheticCamera, pose: Pose, scene: Scene, spoil: str, rng: np.random.Generator) -> Moment:
    if spoil in ("smear", "defocus"):
        scene = replace(scene, sensor=replace(scene.sensor, fault=Fault(spoil)))
    image, lens = camera.render(pose, scene, int(rng.integers(2**31))), TRIAL_CAMERA
    middle = lens.project(pose.apply(camera.mesh.centre)[None])[0]
    middle = np.clip(np.nan_to_num(middle), 0, (lens.width, lens.height)) + rng.normal(0, 25, 2)
    along = 2 * lens.width * np.array([math.cos(angle := rng.uniform(0, math.pi)), math.sin(angle)])
    one, other = (np.rint(middle + sign * along).astype(int).tolist() for sign in (1, -1))
    band = cv2.line(np.zeros_like(image), one, other, 1, int(rng.integers(15, 80))).view(bool)
    if spoil == "mask":
        lens = lens.masked(~band)
    elif spoil in ("occluder", "shadow"):
        image[band] = image[band] // 4 if spoil == "shadow" else rng.integers(256)
    return Moment(Pyramid(image, lens), Blur(), 0.2, None, Hints(), None)


def fit_monitor(examples: list[Example]) -> Monitor:
    start, frame_weights, verified_weights = DEFAULT_MONITOR, [], []
    for close in (False, True):
        group = [each for each in examples if each.close == close]
        signs = np.reshape([each.signs for each in group], (-1, start.frame_weights.shape[1]))
        slipped, odds = np.array([each.slipped for each in group], bool), np.array([each.fit_odds for each in group])
        frame_weights.append(_ratio_weights(signs, slipped, start.frame_weights[int(close)]))
        ratios = [-limited_log_ratio(each) for each in signs @ frame_weights[-1]]
        both = np.column_stack((ratios, np.clip(odds, -VERIFIED_LIMIT, VERIFIED_LIMIT), np.ones(len(odds))))
        judged = np.isfinite(odds)
        verified_weights.append(_ratio_weights(both[judged], slipped[judged], start.verified_weights[int(close)]))
    return Monitor(np.array(frame_weights), np.array(verified_weights))


def _ratio_weights(signs: Array, slipped: Array, start: Array) -> Array:
    """Each sign keeps some weight, though these few frames may do without it. The last weight is the constant."""
    counts = np.where(slipped, 1.0, _RIGHT_COUNTS)
    least = np.append(Prior.about(start, _FREEDOM).least[:-1], -np.inf)
    return regress(np.where(slipped[:, None], -signs, signs), counts, Prior(start, _FREEDOM, least))
