"""Running the estimator on one synthetic frame, and setting what it found beside the truth."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from berthsight.fitting.edges.refinement import draw_to_fit, polish, true_covariance
from berthsight.fitting.pyramid import Pyramid, read_only
from berthsight.geometry.hinges import with_angles_of
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation, turn_from_z
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.training.trial_frames import TRIAL_CAMERA, Kind, TrialFrames
from berthsight.vision.estimator import FIRST_SOURCES, SOURCES
from berthsight.vision.measurement import Hints, Stage
from berthsight.vision.proposals import Search, propose
from berthsight.vision.search.cascade import FIRST_ROUNDS
from berthsight.vision.signature.method import measure_by_signature
from berthsight.vision.verification.evidence import verify
from berthsight.vision.verification.pairwise import match_edges, pairwise_cues
from berthsight.vision.verification.posterior import Candidate
from berthsight.vision.verification.symmetry import (
    WRONG_SLACK,
    near_symmetric_poses,
    nearest_equivalent,
    nearest_exact_symmetric,
    same_answer,
    same_image,
)
from berthsight.vision.verification.verifier import Verifier

TRIALS = (
    *[Kind.WHOLE] * 220,
    *[Kind.CLOSE] * 50,
    *[Kind.CLEAN] * 24,
    *[Kind.IMPOSTOR] * 20,
    *[Kind.STRANGER] * 40,
    *[Kind.EMPTY] * 10,
)
# A short search is enough to turn up the right pose's rivals. With no target, the longer the search the better its best
# false match, so those frames go through all that a real one would, but for the least promising tiles.
SHORT_SEARCH, _THOROUGH_SEARCH = ((8, 160),), FIRST_ROUNDS[:1]
# A wrong pose within these log-odds of the right one is compared with it as a pair.
_PAIR_WITHIN = 9.0


@dataclass(frozen=True, eq=False)
class Trial:
    """What the estimator made of one frame, beside the truth."""

    close: bool
    right: Array | None = None
    """The cues of the right pose."""
    wrong: list[Array] = field(default_factory=list)
    akin: list[bool] = field(default_factory=list)
    """For each wrong pose, whether looking round it or at its twins would have led to the right one."""
    pairs: dict[int, Array] = field(default_factory=dict)
    """The right pose's pairwise cues against some of the wrong ones, by their place in `wrong`."""
    nees: float | None = None
    support: float | None = None
    """Of the precise fit to a craft that is exactly its CAD."""
    signature_right: bool | None = None
    """None unless the signature method accepted a pose."""
    signature_error: Array | None = None


def run_trial(model: TargetModel, frames: TrialFrames, seed: int, index: int) -> Trial:
    kind, rng = TRIALS[index], np.random.default_rng((seed, index))
    frame = frames.frame(kind, rng)
    if kind is Kind.CLEAN:
        return _signature_trial(model, read_only(frame.image), frame.pose)
    pyramid, close = Pyramid(frame.image, TRIAL_CAMERA), kind is Kind.CLOSE
    present, verifier = kind in (Kind.WHOLE, Kind.CLOSE), Verifier(model, pyramid, Hints())
    if present and (truth := verify(model, pyramid, turned(model, frame.pose, 0.01, rng), Stage.NONE, None)):
        verifier.candidates.append(truth)
    if close or (present and index % 3 == 0):
        # Where a tracker that has drifted would end up.
        verifier.add_around(turned(model, frame.pose, rng.uniform(0.3, 0.7), rng), 0.1, Stage.NONE, 3)
    if close and index % 3 == 0:
        # A prior that is plain wrong.
        verifier.add_around(frames.close_pose(rng), 0.2, Stage.NONE, 2)
    if not present:
        verifier = thorough_search(model, pyramid)
    elif not close:
        next(verifier.search(3, SHORT_SEARCH), None)
        verifier.add_symmetric_rivals(2)
        verifier.turn_hinges()
    candidates = [each for each in verifier.distinct() if each.close == close]
    right = next((each for each in candidates if present and same_image(model, each.pose, frame.pose, 0.7)), None)
    wrong = [each for each in candidates if not (present and same_image(model, each.pose, frame.pose, WRONG_SLACK))]
    kin = [frame.pose, *near_symmetric_poses(model, frame.pose).poses()] if present and not close else []
    akin = [any(same_image(model, each.pose, pose, 3.5) for pose in kin) for each in wrong]
    pairs = compare_pairs(model, pyramid, right, wrong) if right and not close else {}
    trial = Trial(close, right.cues if right else None, [each.cues for each in wrong], akin, pairs)
    if right and frame.faithful and (close or index % 2) and (edges := draw_to_fit(model, TRIAL_CAMERA, right.pose)):
        fit = polish(model, pyramid, edges, right.pose)
        error = fit.pose.error_to(
            nearest_equivalent(model.ignored_symmetries, nearest_exact_symmetric(model, frame.pose, fit.pose), fit.pose)
        )
        if fit.summary.lines:
            nees = float(error @ np.linalg.solve(true_covariance(model, fit, close), error)) / 6
            return replace(trial, nees=nees, support=float(fit.summary.seen_support))
    return trial


def thorough_search(model: TargetModel, pyramid: Pyramid) -> Verifier:
    search = Search.of(model, pyramid, Hints(), rounds=_THOROUGH_SEARCH)
    propose(search, FIRST_SOURCES + SOURCES)
    return search.verifier


def compare_pairs(model: TargetModel, pyramid: Pyramid, right: Candidate, wrong: list[Candidate]) -> dict[int, Array]:
    least = right.rank(model.calibration) - _PAIR_WITHIN
    close = [place for place, each in enumerate(wrong[:2]) if each.rank(model.calibration) > least]
    first = match_edges(model, pyramid, right.pose) if close else None
    if first is None:
        return {}
    others = {place: match_edges(model, pyramid, wrong[place].pose) for place in close}
    return {place: pairwise_cues(model, pyramid, first, other) for place, other in others.items() if other}


def turned(model: TargetModel, pose: Pose, angle: float, rng: np.random.Generator) -> Pose:
    """The pose turned about the target's centre, or about what the camera looks at if that is nearer."""
    pivot = pose.apply(model.mesh.centre)
    if math.hypot(*pivot) < 2 * model.mesh.radius:
        pivot = np.array([0, 0, model.distance_field.nearest(*pose.inverse().translation)[0]])
    axis = rng.normal(size=3)
    turn = exp_rotation(angle * axis / np.linalg.norm(axis))
    return with_angles_of(pose, Pose(turn, pivot - turn @ pivot) @ pose)


def _signature_trial(model: TargetModel, image: Array, truth: Pose) -> Trial:
    measurement = measure_by_signature(model, image, TRIAL_CAMERA, None)
    if not measurement.valid or measurement.pose is None:
        return Trial(False)
    truth = nearest_equivalent(model.ignored_symmetries, truth, measurement.pose)
    centre = truth.apply(model.mesh.centre)
    facing = turn_from_z(centre)
    turn, shift = (
        measurement.pose.error_to(truth)[:3] @ facing,
        (centre - measurement.pose.apply(model.mesh.centre)) @ facing,
    )
    sideways = math.hypot(*shift[:2]) / model.mesh.radius
    error = np.array([math.hypot(*turn[:2]) / 2**0.5, turn[2], sideways / 2**0.5, shift[2] / math.hypot(*centre)])
    return Trial(False, signature_right=same_answer(model, measurement.pose, truth, WRONG_SLACK), signature_error=error)
