"""What each of the verifier's cues earns: the weights are fitted again without it, and tried on held-back frames.

    BERTHSIGHT_DATA=... python benchmarks/ablation.py MODELS [--without CUE ...]

Weights are fitted to the trainer's own frames. They are tried on path-traced stills and approaches, on public sets,
and on frames without the target. Every second frame is for choosing cues, and the rest for reporting the choice.
Each frame's candidates are gathered once, and kept in the models' folder. `--without` drops several cues together.
"""

import logging
import pickle
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from reference import CRAFT, data, frames, model, parser, rendered

import berthsight
from berthsight import Camera, Hints, Pose, Stage, TargetModel
from berthsight.datasets.image_sets.layouts import find_camera, load_image_set
from berthsight.datasets.image_sets.samples import LabelFormat
from berthsight.fitting.edges.refinement import is_close
from berthsight.fitting.pyramid import Pyramid
from berthsight.models.confidence import CUES, Calibration
from berthsight.training.calibration import UNCALIBRATED, calibrate
from berthsight.training.trial_frames import TrialFrames
from berthsight.training.trials import TRIALS, Trial, run_trial, turned
from berthsight.vision.estimator import Estimator
from berthsight.vision.search.hypotheses import coverage
from berthsight.vision.verification.posterior import VALID_PROBABILITY, Candidate, Posterior, lead_of
from berthsight.vision.verification.symmetry import WRONG_SLACK, same_image
from berthsight.vision.verification.verifier import Verifier

STILLS = ("lit", "shadow", "earth")
PUBLIC = {"tango": ("speedplus/lightbox", "speedplus/synthetic"), "cubesat": ("speed_ue_cube",), "cat": ("cat_video",)}
Shot = tuple[str, Camera, np.ndarray, Pose | None]


class Case(NamedTuple):
    """The different poses that were verified in one held-back frame."""

    kind: str
    candidates: list[Candidate]
    coverages: np.ndarray
    right: np.ndarray


class Tally(NamedTuple):
    loss: float
    """The negative logarithm of the probability given to what was true of the leading pose."""
    right: int
    wrong: int
    decoys: int
    """Wrong poses that would be accepted if the search had missed the right one."""


def shots(name: str, target: TargetModel) -> Iterator[Shot]:
    for folder in PUBLIC.get(name, ()):
        images = load_image_set(data() / folder, LabelFormat())
        for each in images.samples:
            if each.path and each.labels:
                yield "public", find_camera(images), berthsight.read_image(each.path), each.labels[0]
    for craft in CRAFT if name in CRAFT else ():
        for still in STILLS:
            camera, images, truths, _ = frames(rendered(craft, still))
            if craft == name:
                yield from (("stills", camera, *each) for each in zip(images, truths, strict=True))
            else:
                yield from (("absent", camera, each, None) for each in images[::5])
    if rendered(name, "approach").is_dir():
        camera, images, truths, _ = frames(rendered(name, "approach"))
        near = [each for each in zip(images, truths, strict=True) if is_close(target, camera, each[1])]
        yield from (("close", camera, *each) for each in near)
    for path in sorted((data() / "bop_lmo_100" / "test").rglob("*.jpg"))[::10]:
        yield "absent", Camera.centred(640, 480, 572), berthsight.read_image(path), None


def case_of(target: TargetModel, shot: Shot, rng: np.random.Generator) -> Case:
    """What a search turns up, with the true pose, its twins, and where a drifting track would end."""
    kind, camera, image, truth = shot
    if kind == "close":
        verifier = Verifier(target, Pyramid(image, camera), Hints())
    else:
        verifier = Estimator(target, camera).search(image, Hints()).verifier
    if truth is not None:
        verifier.candidates += filter(None, [verifier.verify(truth, Stage.NONE)])
        verifier.add_symmetric_rivals(3)
        verifier.add_around(turned(target, truth, rng.uniform(0.3, 0.7), rng), 0.1, Stage.NONE, 3)
    found = [each for each in verifier.distinct() if each.close == (kind == "close")]
    right = [truth is not None and same_image(target, each.pose, truth, WRONG_SLACK) for each in found]
    covered = [0.0 if each.close else coverage(target, each.pose, verifier.saliency.landmarks) for each in found]
    return Case(kind, found, np.array(covered), np.array(right, bool))


def gathered(models: Path, name: str) -> tuple[list[Trial], list[Case]]:
    path = models / f"{name}.candidates"
    if not path.exists():
        target, rng = model(models, name), np.random.default_rng(0)
        untrained = replace(target, calibration=UNCALIBRATED)
        synthetic = TrialFrames(untrained, rng)
        trials = [run_trial(untrained, synthetic, 0, index) for index in range(len(TRIALS))]
        path.write_bytes(pickle.dumps((trials, [case_of(target, shot, rng) for shot in shots(name, target)])))
    return pickle.loads(path.read_bytes())


def fitted_without(trials: list[Trial], dropped: tuple[str, ...]) -> Calibration:
    kept = np.array([name not in dropped for name in CUES])
    blinded = [
        replace(each, right=None if each.right is None else each.right * kept, wrong=[c * kept for c in each.wrong])
        for each in trials
    ]
    fitted = calibrate(blinded)
    fits = fitted.fit_weights * np.append(kept, (1, 1))
    return replace(fitted, rank_weights=fitted.rank_weights * kept, fit_weights=fits)


def leader_of(case: Case, among: np.ndarray, weights: Calibration) -> tuple[bool, float]:
    """Whether the best of some of the candidates is right, and the probability that it is given."""
    places = np.flatnonzero(among)
    if not len(places):
        return False, 0.0
    ranks = {i: case.candidates[i].rank(weights) + weights.coverage_weight * case.coverages[i] for i in places}
    best, *_ = order = sorted(ranks, key=ranks.get, reverse=True)
    odds = case.candidates[best].fit_odds(weights, lead_of(ordered := [ranks[i] for i in order]))
    return bool(case.right[best]), Posterior([], np.array(ordered), odds, Stage.NONE).probability


def tally(case: Case, weights: Calibration) -> Tally:
    # Two poses that are both right are no rivals.
    right, probability = leader_of(case, ~case.right | (np.cumsum(case.right) == 1), weights)
    decoy = case.right.any() and leader_of(case, ~case.right, weights)[1] >= VALID_PROBABILITY
    valid = probability >= VALID_PROBABILITY
    loss = -np.log(max(probability if right else 1 - probability, 1e-6))
    return Tally(loss, valid and right, valid and not right, decoy)


def tallies(sets: list[tuple[list[Trial], list[Case]]], dropped: tuple[str, ...]) -> np.ndarray:
    """(frames, 4)"""
    fitted = [(fitted_without(trials, dropped), cases) for trials, cases in sets]
    return np.array([tally(case, weights) for weights, cases in fitted for case in cases], float)


def show(label: str, found: np.ndarray, whole: np.ndarray) -> None:
    line = f"{label:28}"
    for half in (slice(0, None, 2), slice(1, None, 2)):
        loss, right, wrong, decoys = found[half].sum(axis=0)
        change = found[half, 0] - whole[half, 0]
        line += f" | {loss:6.1f} {change.sum():+6.1f} ±{change.std() * len(change) ** 0.5:4.1f}"
        line += f" {right:5.0f} {wrong:5.0f} {decoys:6.0f}"
    print(line, flush=True)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--without", nargs="+", choices=CUES, metavar="CUE")
    options = arguments.parse_args()
    logging.getLogger("berthsight").setLevel(logging.ERROR)
    sets = [gathered(options.models, name) for name in (*CRAFT, *PUBLIC)]
    kinds, counts = np.unique([case.kind for _, cases in sets for case in cases], return_counts=True)
    print("frames:", ", ".join(f"{count} {kind}" for kind, count in zip(kinds, counts, strict=True)))
    print(f"{'':28} | {'to choose by':38} | to report\n{'without':28}" + 2 * " |   loss  its change right wrong decoys")
    show("nothing", whole := tallies(sets, ()), whole)
    for dropped in [tuple(options.without)] if options.without else [(name,) for name in CUES]:
        show(", ".join(dropped), tallies(sets, dropped), whole)
