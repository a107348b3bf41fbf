"""A label for each frame from a laboratory's tracks, and notes on what those leave in doubt."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from berthsight.datasets.image_sets.samples import ImageSet, LabelFormat, Sample
from berthsight.datasets.truth.pose_track import PoseTrack
from berthsight.datasets.truth.sources import load_track
from berthsight.errors import InputError
from berthsight.evaluation.diagnosis import Finding
from berthsight.evaluation.measures import FrameResult
from berthsight.evaluation.truth.alignment import Alignment, load_alignment
from berthsight.evaluation.truth.fit import WORST_MISFIT, Fit, fit_alignment, guess_of
from berthsight.evaluation.truth.least_squares import Sightings
from berthsight.evaluation.truth.rig import CLOCK, Guess, Rig, turns_between
from berthsight.evaluation.truth.search import FEWEST_FRAMES
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.models.target import Symmetry
from berthsight.numerics.arrays import Array

_Source = str | os.PathLike[str]

# An alignment is suggested if it would shrink the median score by this factor. Vision's own bias gives less.
_CLOCK_GAIN, _MARKERS_GAIN = 1.3, 1.7
# Blur alone can shorten range by up to this factor.
_LEAST_STRETCH = 1.035
# A fitted clock is doubted if it puts less than this share of the frames on the tracks.
_LEAST_COVERED = 0.5
_OPEN = {
    "clock_offset": "the clock's offset",
    "camera_attitude": "how the camera's marker is turned",
    "camera_position": "where the camera's marker is",
    "target_attitude": "how the target's marker is turned",
    "target_position": "where the target's marker is",
}

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Truth:
    """The tracks, and what to do with them."""

    target: PoseTrack
    camera: PoseTrack | None = None
    scale: float = 1.0
    """The mesh's size over the mock-up's."""
    align: bool = False
    alignment: Alignment | None = None
    """With `align`, its markers are kept and only the clock is fitted."""


class Labels(NamedTuple):
    poses: list[Pose | None]
    """At the mesh's scale. None for a frame that the tracks do not cover."""
    spins_body_rad_s: Array
    alignment: Alignment | None
    findings: tuple[Finding, ...]

    def put_on(self, samples: Sequence[Sample]) -> tuple[Sample, ...]:
        """In place of their own labels."""
        return tuple(
            replace(sample, target_visible=True, labels=(pose,), spin_body_rad_s=spin)
            if pose
            else replace(sample, target_visible=None, labels=(), spin_body_rad_s=None)
            for sample, pose, spin in zip(samples, self.poses, self.spins_body_rad_s, strict=True)
        )


def load_truth(
    image_set: ImageSet,
    told: LabelFormat,
    target: _Source | None,
    camera: _Source | None,
    scale: float,
    align: bool,
    alignment: Alignment | _Source | None,
) -> Truth | None:
    """None if no track is named."""
    if target is None:
        if camera is not None or scale != 1 or align or alignment is not None:
            raise InputError("a track of the camera, a scale and an alignment need the target's track: --truth-target")
        return None
    if not 1e-9 < scale < 1e9:
        raise InputError(f"the truth's scale must be above zero, such as 10 for a mock-up of a tenth, not {scale:g}")
    if alignment is not None and not isinstance(alignment, Alignment):
        alignment = load_alignment(Path(alignment))
    if alignment and alignment.camera_tracked not in (None, camera is not None):
        made = "with" if alignment.camera_tracked else "without"
        raise InputError(f"the alignment was fitted {made} a track of the camera (--truth-camera), and needs the same")
    track, own = load_track(target, image_set, told), None if camera is None else load_track(camera, image_set, told)
    if own and track.room and own.room and track.room != own.room:
        _log.warning(
            "the target's track is in the frame %s and the camera's in %s; taking them as one", track.room, own.room
        )
    if any(sample.labels for sample in image_set.samples):
        _log.warning("the tracks take the place of the labels in %s", image_set.path)
    return Truth(track, own, scale, align, alignment)


def labels_of(
    truth: Truth, model: TargetModel, times_s: Array, answers: Sequence[tuple[FrameResult, Array | None]]
) -> Labels:
    """For frames at those times of their own clock, each with its answer and that answer's covariance."""
    valid = [(i, f.pose, spread) for i, (f, spread) in enumerate(answers) if f.valid and f.pose and spread is not None]
    raw = Rig(truth.target, truth.camera or PoseTrack.still())
    rig, seen = raw.smoothed[0], _sightings(model, times_s, valid, truth.scale)
    findings: tuple[Finding, ...]
    if truth.align:
        if seen is None or (fit := fit_alignment(raw, seen, truth.alignment)) is None:
            raise InputError(
                f"--align needs {FEWEST_FRAMES} valid frames within the tracks. {len(valid)} of {len(times_s)} are "
                f"valid, and {_spans(times_s, raw)}"
            )
        alignment: Alignment | None = replace(fit.alignment, camera_tracked=truth.camera is not None)
        guesses, findings = (fit.held_out, fit.bounds_s), tuple(_doubts(fit, truth))
    else:
        alignment, guesses = truth.alignment, ([guess_of(truth.alignment or Alignment())], np.empty(0))
        findings = tuple(_better_alignment(raw, rig, seen, truth)) if seen else ()
    rotations, positions, spins, covered = _predicted(rig, *guesses, times_s)
    if not covered.any():
        raise InputError(f"no frame is within the tracks: {_spans(times_s, raw)}. If the clocks differ, pass --align")
    if truth.align and covered.mean() < _LEAST_COVERED:
        message = (
            f"With the fitted clock, only {covered.sum()} of {len(covered)} frames are on the tracks, and only those "
            "are scored. If the tracks are of the whole run, the fit is false, and so are the measures."
        )
        findings += (Finding("alignment", message),)
    findings = (*_left_open(truth), *findings)
    rows = zip(rotations, truth.scale * positions, covered, strict=True)
    return Labels([Pose(turn, place) if known else None for turn, place, known in rows], spins, alignment, findings)


def _sightings(
    model: TargetModel, times_s: Array, valid: Sequence[tuple[int, Pose, Array]], scale: float
) -> Sightings | None:
    if len(valid) < FEWEST_FRAMES:
        return None
    indexes, poses, covariances = zip(*sorted(valid, key=lambda each: times_s[each[0]]), strict=True)
    units, small = np.repeat([1, 1 / scale], 3), [Pose(each.rotation, each.translation / scale) for each in poses]
    symmetries: list[Symmetry] = [replace(each, point_m=each.point_m / scale) for each in model.ignored_symmetries]
    scaled = np.array(covariances) * np.outer(units, units)
    return Sightings.of(times_s[list(indexes)], small, scaled, model.mesh.radius / scale, symmetries)


def _predicted(rig: Rig, guesses: list[Guess], bounds_s: Array, times_s: Array) -> tuple[Array, Array, Array, Array]:
    """Each part by its own guess: rotations, positions, spins in the body's axes, and whether the tracks reach."""
    count, places = len(times_s), np.searchsorted(bounds_s, times_s)
    rotations, positions, spins = np.empty((count, 3, 3)), np.empty((count, 3)), np.empty((count, 3))
    covered = np.empty(count, dtype=bool)
    for place in np.unique(places):
        own, guess = places == place, guesses[place]
        rotations[own], positions[own], slopes = rig.linearised(guess, times_s[own])
        spins[own] = np.einsum("nji,nj->ni", rotations[own], slopes[:, :3, CLOCK])
        covered[own] = rig.covers(times_s[own] + guess.clock_offset_s)
    return rotations, positions, spins, covered


def _spans(times_s: Array, rig: Rig) -> str:
    spans = [
        ("the frames run", times_s),
        ("the target's track", rig.target.times_s),
        ("the camera's", rig.camera.times_s),
    ]
    return ", ".join(f"{name} from {each.min():.2f} to {each.max():.2f} s" for name, each in spans if len(each) > 1)


def _left_open(truth: Truth) -> Iterator[Finding]:
    """What a given alignment's own run did not fix, and this one does not fit again."""
    given = truth.alignment.undetermined if truth.alignment else ()
    if names := [_OPEN.get(each, each) for each in given if not (truth.align and each == "clock_offset")]:
        message = (
            f"The alignment that was given leaves open {', and '.join(names)}. Unless this run moves just as that one "
            "did, its labels are wrong. If it does not, pass --align, without --alignment."
        )
        yield Finding("undetermined", message)


def _doubts(fit: Fit, truth: Truth) -> Iterator[Finding]:
    if wrong_scale := _scale(fit, truth):
        yield wrong_scale
    elif fit.misfit > WORST_MISFIT:
        message = (
            f"Even when aligned, the tracks miss the poses by {fit.misfit:.0f} times the poses' deviations, so the "
            "errors here are not vision's alone. Check that each track is of the right body, as its pose in the room "
            "and not the reverse; its quaternion's order; the frames' rate; and the calibration."
            + " If the camera moved, give its track as --truth-camera."
            * (truth.camera is None)
        )
        yield Finding("alignment", message, fit.misfit)
    elif len(fit.loose_s):
        message = (
            f"Some frames from {fit.loose_s.min():.1f} to {fit.loose_s.max():.1f} s move as the rest of the run does "
            "not. A fit to the rest cannot label them, so their errors are not vision's. Spread each kind of motion "
            "through the run, or give --alignment from another."
        )
        yield Finding("alignment", message)
    elif (names := fit.alignment.undetermined) and not any(_left_open(truth)):
        cures = ["turn the target about two axes, by tens of degrees"] * (names != ("clock_offset",))
        cures += ["start and stop the motion"] * ("clock_offset" in names)
        message = (
            f"The motion does not determine {', or '.join(_OPEN.get(each, each) for each in names)}. This run's labels "
            f"are still sound, but do not use the alignment for other motion. To fit it all, {', and '.join(cures)}."
        )
        yield Finding("undetermined", message)


def _scale(fit: Fit, truth: Truth) -> Finding | None:
    if not ((factor := fit.stretch) > 0 and abs(math.log(factor)) > math.log(_LEAST_STRETCH)):
        return None
    message = (
        f"The tracks fit a scale of {factor * truth.scale:.3g}, not {truth.scale:g}. If the mesh is so many times the "
        "mock-up's size, pass that as --truth-scale. If not, check the tracks' unit (--units) and the focal length."
    )
    return Finding("scale", message, factor)


def _better_alignment(raw: Rig, rig: Rig, seen: Sightings, truth: Truth) -> Iterator[Finding]:
    """What `--align` would mend."""

    def score(guesses: list[Guess], bounds_s: Array) -> float:
        rotations, positions, _, covered = _predicted(rig, guesses, bounds_s, seen.times_s)
        own = seen.nearest_to(rotations)
        shares = np.linalg.norm(own.positions - positions, axis=1) / np.linalg.norm(own.positions, axis=1)
        scores = (np.linalg.norm(turns_between(rotations, own.rotations), axis=1) + shares)[covered]
        return float(np.median(scores)) if len(scores) else math.inf

    known = truth.alignment or Alignment()
    if not (whole := fit_alignment(raw, seen, None)):
        return
    now, best = score([guess_of(known)], np.empty(0)), score(whole.held_out, whole.bounds_s)
    clock = fit_alignment(raw, seen, known) if now > _CLOCK_GAIN * best else None
    timed = score(clock.held_out, clock.bounds_s) if clock else math.inf
    if clock and timed < min(now / _CLOCK_GAIN, _MARKERS_GAIN * best):
        offset_s = clock.alignment.clock_offset_s
        message = (
            f"The tracks fit with a clock {offset_s:+.3f} s from the frames', not {known.clock_offset_s:+.3f} s: "
            f"the median score would be {timed:.2g}, not {now:.2g}. Pass --align."
        )
        yield Finding("clock_offset", message, offset_s)
    elif wrong_scale := _scale(whole, truth):
        yield wrong_scale
    elif now > _MARKERS_GAIN * best and whole.misfit < WORST_MISFIT:
        cure = "Pass --align" + (", without --alignment" if truth.alignment else "")
        message = (
            "The tracks are of markers that are not where they were taken to be on the camera and the target: with "
            f"those and the clock fitted, the median score would be {best:.2g}, not {now:.2g}. {cure}."
        )
        yield Finding("alignment", message)
