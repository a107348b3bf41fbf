"""Causes that the answers cannot show, because they leave none: found by looking at a few failed frames again."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import cv2
import numpy as np

from berthsight.datasets.calibrations.plausibility import doubt_of_focal_length
from berthsight.datasets.image_sets.samples import ImageSet, Sample
from berthsight.errors import InputError
from berthsight.evaluation import parallel
from berthsight.evaluation.answers import Shot, StillWork, unpack
from berthsight.evaluation.diagnosis import Finding, diagnose, diagnose_retrial, resized
from berthsight.evaluation.measures import FrameResult
from berthsight.evaluation.misfit_parts import misfit_parts
from berthsight.evaluation.results import RunOptions
from berthsight.evaluation.scoring import Scorer
from berthsight.geometry.camera import Camera
from berthsight.models.appendages import fixed_appendages
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import Reason

# Failed frames are looked at again when under this share of all are good; at a longer focal length, under the second.
_RETRIAL_BELOW, _LONGER_BELOW = 0.5, 0.25
# So many are taken, from among the first so many of a video. A cure goes on past the first few only if one is cured.
_FRAMES, _FRAMES_OF_A_VIDEO, _FIRST_FEW = 6, 300, 2
_FEWEST_CURED = 3
# So many frames whose poses are known are searched for a part that does not fit.
_FRAMES_FOR_PARTS = 16
# Too short a focal length leaves no pose even to guess from, while too long a one does.
_LONGER_FACTOR = 3.0
# The most that a `Camera` takes.
_LONGEST_FOCAL_PX = 1e7
# A principal point shows a resize only if the factor is further from 1 than a lens is ever out of centre.
_LEAST_RESIZE = 1.15
# Frames begin to fail at about 16 grey levels. A level counts if it has this many pixels.
_FEW_LEVELS, _LEVEL_PX = 24, 8
_FLIPS = {
    (1,): "mirrored left to right, as some drivers and simulators give them",
    (0,): "flipped top to bottom, as OpenGL reads them out",
    (0, 1): "turned by 180 degrees, or flipped both ways",
}


@dataclass(frozen=True, eq=False)
class _Failed:
    sample: Sample
    camera: Camera
    pixels: Array

    def flipped(self, axes: tuple[int, ...]) -> _Failed:
        # A mask is drawn on the frames as they come, and so goes with them.
        mask = None if self.camera.mask is None else np.flip(self.camera.mask.shown, axes)
        return _Failed(self.sample, self.camera.masked(mask), np.flip(self.pixels, axes))


def findings_of(
    model: TargetModel,
    image_set: ImageSet,
    camera: Camera,
    options: RunOptions,
    frames: Sequence[FrameResult],
    scorer: Scorer,
) -> tuple[Finding, ...]:
    """What would explain a run's errors: a fault of its frames or its camera, else a pattern in its answers."""
    findings = diagnose(frames, model.mesh, camera, scorer)
    shown = {
        i: each for i, each in enumerate(frames) if each.target_visible is not False and each.elapsed_ms is not None
    }
    if misfits := _misfits(model, image_set, camera, shown):
        return misfits + findings
    failed = [index for index, frame in shown.items() if not _is_good(frame)]
    good_share = 1 - len(failed) / len(shown) if shown else 1.0
    if good_share >= _RETRIAL_BELOW:
        return findings

    def retrial(indexes: list[int]) -> _Retrial:
        return _Retrial(model, options, scorer, [each for _, each in _some_of(indexes, image_set, camera, _FRAMES)])

    seen = retrial([index for index in failed if frames[index].reason != Reason.NO_TARGET])
    if doubt := doubt_of_focal_length(camera):
        fitted = seen.at_focal_length(camera, 2.0 * camera.width)
        value = fitted[0].value if fitted else None
        fit = f" About {value:.0f} px would fit the labels." if value else ""
        return (Finding("focal_length", f"{doubt[0].upper()}{doubt[1:]}.{fit}", value),)
    unexplained = all(finding.kind == "few_valid" for finding in findings)
    if unexplained and (finding := _few_levels(retrial(failed).failed)):
        return (finding,)
    # A mirrored target that keeps one attitude looks like a constant turn, so a pattern does not rule a flip out.
    if finding := seen.flipped() or (seen.rescaled(camera) if unexplained else None):
        return (finding,)
    if unexplained and good_share < _LONGER_BELOW:
        return seen.at_focal_length(camera, _LONGER_FACTOR * camera.fx) + findings
    return findings


def _misfits(
    model: TargetModel, image_set: ImageSet, camera: Camera, shown: dict[int, FrameResult]
) -> tuple[Finding, ...]:
    if not model.derived(fixed_appendages):
        return ()
    poses = {i: pose for i, each in shown.items() if (pose := each.label or (each.pose if each.valid else None))}
    chosen = _some_of(list(poses), image_set, camera, _FRAMES_FOR_PARTS)
    return tuple(misfit_parts(model, ((each.pixels, each.camera, poses[index]) for index, each in chosen)))


def _is_good(frame: FrameResult) -> bool:
    return frame.valid if frame.label is None else frame.outcome == "correct"


def _some_of(indexes: list[int], image_set: ImageSet, camera: Camera, most: int) -> Iterator[tuple[int, _Failed]]:
    if not image_set.samples:
        indexes = [index for index in indexes if index < _FRAMES_OF_A_VIDEO]
    chosen = indexes[:: max(1, len(indexes) // most)][:most]
    if image_set.samples:
        for index, sample in ((index, image_set.samples[index]) for index in chosen):
            with suppress(InputError):
                own = sample.camera or camera
                yield index, _Failed(sample, own, Shot(sample.name, own, sample.path).pixels())
    elif chosen:
        for index, frame in enumerate(itertools.islice(image_set.unlisted_frames(need_times=False), chosen[-1] + 1)):
            if index in chosen and frame.image is not None:
                yield index, _Failed(Sample(frame.name, None), camera, frame.image)


def _few_levels(failed: list[_Failed]) -> Finding | None:
    # Levels that only noise and hot pixels reach show nothing.
    images = (cv2.medianBlur(each.pixels, 5) for each in failed)
    counts = [int((np.bincount(image.ravel()) >= _LEVEL_PX).sum()) for image in images]
    if not counts or (levels := int(np.median(counts))) > _FEW_LEVELS:
        return None
    message = (
        f"The frames that fail hold only about {levels} of 256 grey levels, too few to show the target's edges. Check "
        "the exposure; if the camera gives more than 8 bits, pass those on and not their top 8."
    )
    return Finding("few_grey_levels", message, levels)


@dataclass(frozen=True, eq=False)
class _Retrial:
    model: TargetModel
    options: RunOptions
    scorer: Scorer
    failed: list[_Failed]

    def flipped(self) -> Finding | None:
        for axes, fault in _FLIPS.items():
            if cured := self._cured([each.flipped(axes) for each in self.failed]):
                if not self.failed[0].sample.labels:
                    fault = "mirrored, left to right or top to bottom"
                message = (
                    f"The frames look {fault}: {cured} when flipped back. Mend that at the source, since such frames "
                    "can give valid poses that are wrong; or check that the labels' x is right and their y down."
                )
                return Finding("flipped", message)
        return None

    def rescaled(self, camera: Camera) -> Finding | None:
        """Under the resize that would bring the principal point to the middle."""
        if min(camera.cx, camera.cy) <= 0:
            return None
        x, y = camera.width / (2 * camera.cx + 1), camera.height / (2 * camera.cy + 1)
        if max(x, 1 / x, y, 1 / y) < _LEAST_RESIZE:
            return None
        if max(x / y, y / x) < _LEAST_RESIZE:
            x = y = math.sqrt(x * y)
        with suppress(InputError):
            cx, cy = (camera.cx + 0.5) * x - 0.5, (camera.cy + 0.5) * y - 0.5
            fitting = replace(camera, fx=camera.fx * x, fy=camera.fy * y, cx=cx, cy=cy)
            if self._cured([replace(each, camera=fitting) for each in self.failed]):
                return resized(camera, x, y)
        return None

    def at_focal_length(self, camera: Camera, fx: float) -> tuple[Finding, ...]:
        factor = min(fx / camera.fx, _LONGEST_FOCAL_PX / max(camera.fx, camera.fy))
        longer = replace(camera, fx=factor * camera.fx, fy=factor * camera.fy)
        frames = self._tried([replace(each, camera=longer) for each in self.failed])
        return diagnose_retrial(frames, self.model.mesh, camera, longer, self.scorer)

    def _cured(self, changed: list[_Failed]) -> str | None:
        """How many, in words, if enough are."""
        if len(changed) < _FEWEST_CURED or not any(map(_is_good, frames := self._tried(changed[:_FIRST_FEW]))):
            return None
        cured = sum(map(_is_good, frames + self._tried(changed[_FIRST_FEW:])))
        result = "correct" if changed[0].sample.labels else "valid"
        return f"{cured} of {len(changed)} that failed are {result}" if cured >= _FEWEST_CURED else None

    def _tried(self, changed: list[_Failed]) -> list[FrameResult]:
        shots = [Shot(each.sample.name, each.camera, None, each.pixels) for each in changed]
        work = StillWork(self.model, self.options.method, self.options.uncertainty)
        records = zip(parallel.ordered_map(work, shots, jobs=self.options.jobs, threads=True), changed, strict=True)
        return [self.scorer.scored(unpack(record)[0], each.sample, None, None) for record, each in records]
