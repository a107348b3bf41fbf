"""Whether a track knows when it has slipped: under streaks, with a second craft crossing, and behind a masked strut.

    BERTHSIGHT_DATA=... python benchmarks/integrity.py MODELS [--only "hubble tumble, streak"]

The frames are the three reference craft's path-traced sequences, which the trainer never sees. A streak or a second
craft comes after a few clean frames, which are not counted. A search that fails is slow, so in a run of frames that are
not valid only every fifth is searched.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
from reference import errors, frames, model, parser, rendered

from berthsight import Camera, Frame, Measurement, Pipeline, Pose, Stage, TargetModel
from berthsight.evaluation.measures import CORRECT_DEG, CORRECT_SHARE, FALSE_DEG, FALSE_SHARE, nees
from berthsight.fitting.pyramid import LINEAR_LIGHT
from berthsight.geometry.raster import rasterise

TUMBLES = (("hubble", "tumble"), ("sentinel6", "tumble"), ("landsat8", "tumble-earth"))
APPROACHES = (("hubble", "approach"), ("sentinel6", "approach"))
# Each streak's pixels and degrees, and the frame that its run starts from.
STREAKS = ((12, 0, 0), (15, 50, 70), (18, 95, 25), (20, 140, 50))
# How many frames further on in the same tumble the second craft is, and the degrees of the line that it crosses on.
CROSSINGS = ((3, 0), (70, 200))
RUN_FRAMES, UNCOUNTED_FRAMES, SEARCH_EVERY = 80, 10, 5
# Grey levels. A streak smooths a frame's own noise, which a real sensor adds after it.
NOISE = 1.5
# The second craft goes from this angle on one side of the camera's axis to as far on the other.
CROSSING_RAD = 0.55
# Wide enough to hide about a third of a craft.
STRUT_PX = 100
BANDS = (0.0, 0.5, 0.9, 0.99, 0.999, 1.0)


@dataclass
class Sequence:
    target: TargetModel
    camera: Camera
    images: list[np.ndarray]
    truths: list[Pose]
    labels: list[dict]


class Case(NamedTuple):
    kind: str
    detail: str
    indices: range
    spoilt: Callable[[int], np.ndarray]
    camera: Camera


class Seen(NamedTuple):
    found: Measurement
    truth: Pose


def streaked(sequence: Sequence, first: int, length_px: float, degrees: float, index: int) -> np.ndarray:
    """The mean, in linear light, of the frame as it slides."""
    if index < first + UNCOUNTED_FRAMES:
        return sequence.images[index]
    slide, way = np.zeros((25, 25), np.float32), (math.sin(math.radians(degrees)), math.cos(math.radians(degrees)))
    np.add.at(slide, tuple(np.rint(12 + np.outer(way, np.linspace(-0.5, 0.5, 200) * length_px)).astype(int)), 1 / 200)
    light = np.maximum(cv2.filter2D(LINEAR_LIGHT[sequence.images[index]], -1, slide), 0)
    grey = 255 * cv2.pow(light, 1 / 2.2) + NOISE * np.random.default_rng(index).standard_normal(light.shape, np.float32)
    return np.clip(np.rint(grey), 0, 255).astype(np.uint8)


def crossed(sequence: Sequence, ahead: int, degrees: float, index: int) -> np.ndarray:
    """With the craft of a later frame in front. It is moved as a turn of the camera would, so it has a true pose."""
    image, camera = sequence.images[index], sequence.camera
    if index < UNCOUNTED_FRAMES:
        return image
    angle = CROSSING_RAD * (2 * (index - UNCOUNTED_FRAMES) / (RUN_FRAMES - UNCOUNTED_FRAMES) - 1)
    axis = np.array([-math.sin(math.radians(degrees)), math.cos(math.radians(degrees)), 0])
    lens = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    turn = lens @ cv2.Rodrigues(angle * axis)[0] @ np.linalg.inv(lens)
    outline = rasterise(sequence.target.mesh, camera, sequence.truths[index + ahead]).mask
    other, cover = (
        cv2.warpPerspective(each.astype(np.float32), turn, image.shape[::-1])
        for each in (sequence.images[index + ahead], outline)
    )
    return np.rint(image + cover * (other - image)).astype(np.uint8)


def strut(sequence: Sequence, width_px: int, indices: range) -> Case:
    """A bright bar from edge to edge, just beside the middle of the picture, and the mask that hides it."""
    bar = cv2.line(np.zeros_like(sequence.images[0]), (230, -40), (490, 520), 1, width_px).view(bool)
    return Case(
        "strut",
        f"{width_px} px",
        indices,
        lambda at: np.where(bar, 190, sequence.images[at]),
        sequence.camera.masked(~bar),
    )


def cases(sequence: Sequence, tumbles: bool) -> Iterator[Case]:
    if tumbles:
        for length_px, degrees, first in STREAKS:
            spoilt, indices = partial(streaked, sequence, first, length_px, degrees), range(first, first + RUN_FRAMES)
            yield Case("streak", f"{length_px} px at {degrees}", indices, spoilt, sequence.camera)
        for ahead, degrees in CROSSINGS:
            spoilt = partial(crossed, sequence, ahead, degrees)
            yield Case("twin", f"{ahead} frames on", range(RUN_FRAMES), spoilt, sequence.camera)
    yield strut(sequence, STRUT_PX, range(RUN_FRAMES if tumbles else len(sequence.images)))


def run(sequence: Sequence, case: Case) -> list[Seen]:
    pipeline, misses, seen = Pipeline(sequence.target, case.camera), 0, []
    for index in case.indices:
        frame = Frame(case.spoilt(index), sequence.labels[index]["time_s"])
        found = pipeline.process(frame, search=misses % SEARCH_EVERY == 0).measurement
        misses = 0 if found.valid else misses + 1
        seen.append(Seen(found, sequence.truths[index]))
    return seen if case.kind == "strut" else seen[UNCOUNTED_FRAMES:]


def report(name: str, seen: list[Seen]) -> None:
    valid = [each for each in seen if each.found.valid]
    degrees, shares = np.reshape([errors(found.pose, truth) for found, truth in valid], (-1, 2)).T
    correct = ((degrees <= CORRECT_DEG) & (shares <= CORRECT_SHARE)).sum()
    false_valid = ((degrees > FALSE_DEG) | (shares > FALSE_SHARE)).sum()
    scores = [nees(found.pose.error_to(truth), found.covariance) for found, truth in valid]
    mean = np.mean([math.inf if each is None else each for each in scores]) if valid else math.nan
    counts = (
        f"{f'{correct}/{len(seen)}':>11}{correct / len(seen):8.1%}{false_valid:13}{(degrees > CORRECT_DEG).sum():14}"
    )
    print(f"{name:46}{counts}{mean:8.1f}", flush=True)


def report_bands(seen: list[Seen]) -> None:
    """Of every frame that a track answered, valid or not."""
    tracked = [(found, truth) for found, truth in seen if found.stage is Stage.TRACK and found.pose is not None]
    chances = np.array([found.probability for found, _ in tracked])
    within = np.array([errors(found.pose, truth)[0] <= CORRECT_DEG for found, truth in tracked], bool)
    print(f"\n{'probability':16}{'tracked frames':>16}{'their mean':>12}{'within 5 degrees':>18}")
    for low, high in (*pairwise(BANDS), (0.99, 1.0)):
        inside = (chances > low) & (chances <= high)
        shares = f"{chances[inside].mean():12.4f}{within[inside].mean():18.2%}" if inside.any() else ""
        print(f"{f'{low:g} to {high:g}':16}{inside.sum():16}{shares}")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", default="", help="the cases whose names hold this text")
    options = arguments.parse_args()
    kinds: dict[str, list[Seen]] = {}
    print(f"{'':46}{'correct':>19}{'false valid':>13}{'valid, over 5':>14}{'NEES':>8}")
    for craft, name in (*TUMBLES, *APPROACHES):
        sequence = Sequence(model(options.models, craft), *frames(rendered(craft, name)))
        for case in cases(sequence, (craft, name) in TUMBLES):
            if options.only in (title := f"{craft} {name}, {case.kind} {case.detail}"):
                report(title, seen := run(sequence, case))
                kinds.setdefault(case.kind, []).extend(seen)
    if not kinds:
        arguments.error(f"no case's name holds {options.only!r}")
    print()
    for kind, seen in kinds.items():
        report(f"every {kind}", seen)
    report("all", everything := [each for seen in kinds.values() for each in seen])
    report_bands(everything)


if __name__ == "__main__":
    main()
