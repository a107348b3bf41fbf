"""Scoring against motion capture with `--align`, beside scoring against exact labels.

    BERTHSIGHT_DATA=... python benchmarks/alignment.py MODELS [--seeds 5] [--tracks FOLDER]

Each craft's tumble is tracked once. Each seed then makes a laboratory of it: a mock-up of a tenth the size, a moving
camera, markers at random poses, and tracks of 100 samples a second with noise, a gap and a clock of their own. With
--tracks, those are read instead, from FOLDER/CRAFT_SET_SEED: target.tum, camera.tum, and the offsets in answer.json.
"""

import json
from pathlib import Path

import numpy as np
from reference import frames, model, parser, rendered
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, RotationSpline

from berthsight import Alignment, Frame, FrameResult, Pipeline, Pose, TargetModel, TruthMount
from berthsight.datasets.image_sets.samples import LabelFormat
from berthsight.datasets.truth.pose_track import PoseTrack
from berthsight.datasets.truth.track_files import read_track_file
from berthsight.evaluation.truth.labelling import Truth, labels_of

SETS = {"hubble": "tumble", "sentinel6": "tumble", "landsat8": "tumble-earth"}
SCALE, NOISE_RAD, NOISE_M, GAP_S = 10, 3e-4, 2e-4, 1.5
Answers = list[tuple[FrameResult, np.ndarray | None]]


def tracked(target: TargetModel, folder: Path) -> tuple[np.ndarray, list[Pose], Answers]:
    camera, images, poses, labels = frames(folder)
    times_s, pipeline = np.array([label["time_s"] for label in labels]), Pipeline(target, camera)
    found = [pipeline.process(Frame(*each)).measurement for each in zip(images, times_s.tolist(), strict=True)]
    return (
        times_s,
        poses,
        [(FrameResult("", each.valid, each.reason, pose=each.pose), each.covariance) for each in found],
    )


def made(times_s: np.ndarray, poses: list[Pose], seed: int) -> tuple[list[PoseTrack], Alignment]:
    random, at_s = np.random.default_rng(seed), np.arange(times_s[0] - 1, times_s[-1] + 1, 0.01)
    mounts = [Pose(Rotation.random(None, random).as_matrix(), random.uniform(-m, m, 3)) for m in (0.1, 0.3)]
    offset_s, gap_s = random.uniform(-3, 3), random.uniform(times_s[0], times_s[-1] - GAP_S)
    sway = np.sin(np.outer(at_s, random.uniform(0.1, 0.5, 6)) + random.uniform(0, 7, 6)) / 4
    camera = Rotation.from_rotvec(sway[:, :3]), sway[:, 3:]
    turns = RotationSpline(times_s, Rotation.from_matrix([pose.rotation for pose in poses]))(at_s)
    places = CubicSpline(times_s, [pose.translation / SCALE for pose in poses])(at_s)
    body = camera[0] * turns, camera[0].apply(places) + camera[1]

    def track(turns: Rotation, places: np.ndarray, mount: Pose, kept: np.ndarray) -> PoseTrack:
        shaken = Rotation.from_rotvec(random.normal(0, NOISE_RAD, places.shape)) * turns
        placed = random.normal(places + turns.apply(mount.translation), NOISE_M)
        rows = np.column_stack((at_s + offset_s, placed, (shaken * Rotation.from_matrix(mount.rotation)).as_quat()))
        return PoseTrack.of("", rows[kept])

    tracks = [
        track(*body, mounts[1], (at_s < gap_s) | (at_s > gap_s + GAP_S)),
        track(*camera, mounts[0], at_s < np.inf),
    ]
    return tracks, Alignment(*map(TruthMount, mounts), offset_s)


def read(folder: Path) -> tuple[list[PoseTrack], Alignment]:
    answer = json.loads((folder / "answer.json").read_text())
    matrices = (np.array(answer[name]) for name in ("camera_from_marker", "body_from_marker"))
    mounts = (TruthMount(Pose(each[:3, :3].copy(), each[:3, 3].copy())) for each in matrices)
    tracks = [read_track_file(folder / f"{name}.tum", LabelFormat()) for name in ("target", "camera")]
    return tracks, Alignment(*mounts, answer["clock_offset_s"])


def median_errors(answers: Answers, labels: list[Pose | None]) -> np.ndarray:
    """Radians and metres."""
    pairs = zip(answers, labels, strict=True)
    errors = [found.pose.error_to(label) for (found, _), label in pairs if found.valid and label]
    return np.median(np.linalg.norm(np.reshape(errors, (-1, 2, 3)), axis=2), axis=0)


def in_deviations(fitted: Alignment, true: Alignment) -> np.ndarray:
    misses = [(fitted.clock_offset_s - true.clock_offset_s) / fitted.clock_offset_sigma_s]
    for name in ("camera_from_marker", "body_from_marker"):
        own = getattr(fitted, name)
        misses += list(
            own.pose.error_to(getattr(true, name).pose) / [*np.radians(own.attitude_sigma_deg), *own.position_sigma_m]
        )
    return np.abs(misses)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=5)
    arguments.add_argument("--tracks", type=Path)
    options, misses = arguments.parse_args(), []
    print(f"{'':14}median error over exact: attitude, position; worst offset in deviations; the clock's deviation")
    for craft, name in SETS.items():
        target = model(options.models, craft)
        times_s, exact, answers = tracked(target, rendered(craft, name))
        for seed in range(1, options.seeds + 1):
            folder = options.tracks and options.tracks / f"{craft}_{name}_{seed}"
            tracks, true = read(folder) if folder else made(times_s, exact, seed)
            labels = labels_of(Truth(*tracks, scale=SCALE, align=True), target, times_s, answers)
            attitude, position = median_errors(answers, labels.poses) / median_errors(answers, exact)
            misses.append(in_deviations(fitted := labels.alignment, true))
            notes = " ".join((*fitted.undetermined, *(finding.kind for finding in labels.findings)))
            figures = f"{attitude:5.2f}{position:6.2f}{misses[-1].max():6.1f}{fitted.clock_offset_sigma_s:7.3f} s"
            print(f"{craft:10}{seed:<4}{figures}  {notes}", flush=True)
    print(f"{np.size(misses)} offsets: root mean square {np.sqrt(np.mean(np.square(misses))):.2f} deviations")


if __name__ == "__main__":
    main()
