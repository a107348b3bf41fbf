"""Aligning a run: the whole fit with its deviations, and for each part of the run a fit that has not seen it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from berthsight.evaluation.measures import CORRECT_DEG, CORRECT_SHARE
from berthsight.evaluation.truth.alignment import Alignment, TruthMount
from berthsight.evaluation.truth.least_squares import Problem, Sightings
from berthsight.evaluation.truth.rig import BODY, CAMERA, CLOCK, STRETCH, UNKNOWNS, Guess, Rig, turns_between
from berthsight.evaluation.truth.search import best_guesses, without_clock
from berthsight.numerics.arrays import Array

WORST_MISFIT = 5.0
"""Residuals of this many of the poses' own deviations mean that the tracks are not of what the frames show."""
# A run is cut into this many parts. Neighbouring frames err alike, so leaving out single ones would flatter.
_FOLDS = 5
# Another scale is noted if it would shrink the residuals by this factor.
_SCALE_GAIN = 1.3
# More frames than this add time, and little that is new.
_MOST_FRAMES = 400
# The clock is undetermined if three of its deviations exceed this, in seconds; a marker, if they exceed "correct".
_LOOSEST_CLOCK_S = 1.0


@dataclass(frozen=True, eq=False)
class Fit:
    alignment: Alignment
    bounds_s: Array
    """The times at which one part ends and the next begins."""
    held_out: list[Guess]
    """For each part, the fit to all the others."""
    misfit: float
    """The typical residual, in the poses' own deviations."""
    stretch: float
    """A factor on the tracks' lengths that would fit clearly better, or else 1. It is not applied."""
    loose_s: Array
    """The times of the frames whose labels the other parts' motion does not fix."""


def guess_of(alignment: Alignment) -> Guess:
    return Guess(alignment.camera_from_marker.pose, alignment.body_from_marker.pose, alignment.clock_offset_s)


def fit_alignment(rig: Rig, seen: Sightings, known: Alignment | None) -> Fit | None:
    """With markers that are `known`, only the clock is fitted. None if too few frames fall on the tracks."""
    raw, (rig, noisier), start = rig, rig.smoothed, guess_of(known or Alignment())
    free = np.arange(UNKNOWNS) == CLOCK if known else np.arange(UNKNOWNS) != STRETCH
    stretching = free | (np.arange(UNKNOWNS) == STRETCH)
    misfit, guesses = best_guesses(rig, seen, free, start)
    if misfit > WORST_MISFIT and not known:
        misfit, guesses = min((misfit, guesses), best_guesses(rig, seen, stretching, start), key=lambda each: each[0])
    if not guesses:
        return None
    guess, given = guesses[0], _sigmas(known or Alignment())
    on_the_tracks = seen[rig.covers(seen.times_s + guess.clock_offset_s)].thinned(_MOST_FRAMES)
    problem = Problem(rig, _with_noise(on_the_tracks, raw, rig, guess), free, guess.clock_offset_s)
    loose = replace(problem, free=stretching)
    stretched, guess = loose.solved(guess), problem.solved(guess._replace(stretch=1.0))
    # Tracks of something else fit a little less badly at another scale.
    fits_stretched = loose.misfit(stretched) < min(problem.misfit(guess) / _SCALE_GAIN, WORST_MISFIT)
    stretch = stretched.stretch if fits_stretched else 1.0
    # Motion that repeats itself fits at several offsets, and one fit's deviation knows nothing of the others.
    rivals = np.array([_step_to(guess, each) for each in guesses])
    rivals = rivals[abs(rivals[:, CLOCK]) > _LOOSEST_CLOCK_S]
    covariance = problem.covariance(guess, noisier, given) + rivals.T @ rivals / (len(rivals) + 1)
    if 9 * covariance[CLOCK, CLOCK] > _LOOSEST_CLOCK_S**2 and not known:
        # It would follow the noise, and take frames off the tracks.
        guess = (problem := replace(problem, free=without_clock(free))).solved(guesses[0]._replace(stretch=1.0))

    times_s = problem.seen.times_s
    bounds_s = np.quantile(times_s, np.arange(1, _FOLDS) / _FOLDS)
    places = np.searchsorted(bounds_s, times_s)
    others = [replace(problem, seen=problem.seen[places != k]) for k in range(_FOLDS)]
    held_out = [each.solved(guess) for each in others]
    loose_s = np.concatenate([_loose_s(others[k], held_out[k], times_s[places == k]) for k in range(_FOLDS)])
    alignment = _described(guess, covariance, problem.seen, known)
    return Fit(alignment, bounds_s, held_out, problem.misfit(guess), stretch, loose_s)


def _loose_s(problem: Problem, guess: Guess, times_s: Array) -> Array:
    """Those of the times at which three deviations of that fit's label exceed "correct"."""
    _, positions, slopes = problem.rig.linearised(guess, times_s)
    variances = np.einsum("nij,jk,nik->ni", slopes, problem.least_covariance(guess), slopes)
    turn_rad, shift_m = 3 * np.sqrt(variances.reshape(-1, 2, 3).sum(axis=2)).T
    return times_s[
        (turn_rad > math.radians(CORRECT_DEG)) | (shift_m > CORRECT_SHARE * np.linalg.norm(positions, axis=1))
    ]


def _sigmas(known: Alignment) -> Array:
    sigmas = np.zeros(UNKNOWNS)
    for mount, own in ((known.camera_from_marker, sigmas[CAMERA]), (known.body_from_marker, sigmas[BODY])):
        own[:3] = 0 if mount.attitude_sigma_deg is None else np.radians(mount.attitude_sigma_deg)
        own[3:] = 0 if mount.position_sigma_m is None else mount.position_sigma_m
    return sigmas


def _with_noise(seen: Sightings, raw: Rig, smooth: Rig, guess: Guess) -> Sightings:
    """A turn of the camera's marker moves a far target sideways by more than vision errs."""
    (turns, places), (smooth_turns, smooth_places) = (each.poses(guess, seen.times_s) for each in (raw, smooth))
    noise = np.hstack((turns_between(smooth_turns, turns), places - smooth_places))
    return replace(seen, covariances=seen.covariances + noise.T @ noise / len(noise))


def _step_to(guess: Guess, other: Guess) -> Array:
    camera = guess.camera_from_marker.error_to(other.camera_from_marker)
    body = guess.body_from_marker.error_to(other.body_from_marker)
    return np.array([*camera, *body, other.clock_offset_s - guess.clock_offset_s, 0.0])


def _described(guess: Guess, covariance: Array, seen: Sightings, known: Alignment | None) -> Alignment:
    sigmas = np.sqrt(covariance.diagonal())
    undetermined = ["clock_offset"] * bool(3 * sigmas[CLOCK] > _LOOSEST_CLOCK_S)
    if known:
        undetermined += [each for each in known.undetermined if each != "clock_offset"]
        known = replace(known, clock_offset_s=guess.clock_offset_s, clock_offset_sigma_s=float(sigmas[CLOCK]))
        return replace(known, undetermined=tuple(undetermined), frames=len(seen))
    limits = math.radians(CORRECT_DEG), CORRECT_SHARE * float(np.median(np.linalg.norm(seen.positions, axis=1)))
    mounts = []
    for name, pose, own in (("camera", guess.camera_from_marker, CAMERA), ("target", guess.body_from_marker, BODY)):
        block = covariance[own, own]
        for kind, part, limit in zip(("attitude", "position"), (block[:3, :3], block[3:, 3:]), limits, strict=True):
            undetermined += [f"{name}_{kind}"] * bool(9 * np.linalg.eigvalsh(part)[-1] > limit**2)
        mounts.append(TruthMount(pose, np.degrees(sigmas[own][:3]), sigmas[own][3:]))
    return Alignment(mounts[0], mounts[1], guess.clock_offset_s, float(sigmas[CLOCK]), tuple(undetermined), len(seen))
