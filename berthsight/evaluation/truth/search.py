"""Finding an alignment with nothing known of it: the clocks may be any time apart, and the markers face any way."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.spatial.transform import Rotation

from berthsight.evaluation.truth.least_squares import Problem, Sightings
from berthsight.evaluation.truth.rig import CAMERA, CLOCK, STRETCH, Guess, Rig, turns_between
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array

FEWEST_FRAMES = 6
"""Any four fifths of them have twice as many numbers as there are unknowns."""
# The search uses so many frames, and tries offsets so many seconds apart, but no more than so many.
_FRAMES, _STEP_S, _MOST_OFFSETS = 40, 0.1, 10_000
# Those that match best are fitted, with a few more that are spread over all, since steady motion matches anywhere.
_MATCHING, _SPREAD = 4, 5
# An offset must put this share as many frames on the tracks as the best does.
_LEAST_OVERLAP = 0.25
# Two turns whose angles differ by this many radians are not the same turn.
_SAME_TURN_RAD = math.radians(2)
# A fit whose residuals are within this factor of the best is as good.
_AS_GOOD = 1.1


def best_guesses(rig: Rig, seen: Sightings, free: Array, known: Guess) -> tuple[float, list[Guess]]:
    """The least misfit, and the guesses that about have it, with the clock nearest to the `known` one first."""
    few, fits = _unwrapped(seen).thinned(_FRAMES), []
    tried = [(offset_s, free) for offset_s in _offsets(rig, few, known.clock_offset_s)]
    if rig.covers(few.times_s + known.clock_offset_s).sum() >= FEWEST_FRAMES and free[CAMERA].all():
        tried.append((known.clock_offset_s, without_clock(free)))
    for offset_s, fitted in tried:
        problem = Problem(rig, few[rig.covers(few.times_s + offset_s)], fitted, offset_s)
        starts = _starts(problem) if free[CAMERA].all() else [known._replace(clock_offset_s=offset_s)]
        guess = problem.solved(min(starts, key=problem.misfit))
        covered = rig.covers(few.times_s + guess.clock_offset_s)
        if covered.sum() >= FEWEST_FRAMES and guess.stretch > 0:
            # A few frames are fitted more easily than all.
            fits.append((replace(problem, seen=few[covered]).misfit(guess) / math.sqrt(covered.mean()), guess))
    best = min((misfit for misfit, _ in fits), default=math.inf)
    good = [guess for misfit, guess in fits if misfit <= _AS_GOOD * best]
    return best, sorted(good, key=lambda guess: abs(guess.clock_offset_s - known.clock_offset_s))


def without_clock(free: Array) -> Array:
    return free & (np.arange(len(free)) != CLOCK)


def _unwrapped(seen: Sightings) -> Sightings:
    """With no jump between poses that a symmetry makes the same."""
    if not seen.symmetries:
        return seen
    rotations = seen.rotations.copy()
    for index in range(1, len(seen)):
        rotations[index] = seen[np.array([index])].nearest_to(rotations[index - 1 : index]).rotations[0]
    return seen.nearest_to(rotations)


def _pairs(count: int) -> tuple[Array, Array]:
    first, second = np.triu_indices(count, 1)
    chosen = np.isin(second - first, (1, 4))
    return first[chosen], second[chosen]


def _offsets(rig: Rig, seen: Sightings, expected_s: float) -> list[float]:
    """The angle of a turn does not depend on how the markers face, so it can be matched before they are known."""
    stamps_s = max(rig.target.times_s, rig.camera.times_s, key=len)
    stamps_s = stamps_s[np.unique((stamps_s - stamps_s[0]) // _STEP_S, return_index=True)[1]]
    # Each brings a frame onto a sample. The middle one serves while half of the frames are on the tracks.
    first_s, middle_s, last_s = seen.times_s[[0, len(seen) // 2, -1]]
    early, late = (
        stamps_s[stamps_s < stamps_s[0] + last_s - middle_s],
        stamps_s[stamps_s > stamps_s[-1] + first_s - middle_s],
    )
    offsets_s = np.sort(np.concatenate((early - last_s, stamps_s - middle_s, late - first_s)))
    offsets_s = np.append(offsets_s[:: 1 + len(offsets_s) // _MOST_OFFSETS], expected_s)
    times_s = offsets_s[:, None] + seen.times_s
    counts = (covered := rig.covers(times_s)).sum(axis=1)
    if not (enough := counts >= max(_LEAST_OVERLAP * counts.max(), FEWEST_FRAMES)).any():
        return []
    (first, second), offsets_s, times_s = _pairs(len(seen)), offsets_s[enough], times_s[enough]
    tracked = rig.between_markers(times_s.ravel())[0].reshape(*times_s.shape, 9)
    traces = (
        np.einsum("...i,...i", e[..., first, :], e[..., second, :]) for e in (tracked, seen.rotations.reshape(-1, 9))
    )
    one, other = (np.arccos(np.clip((each - 1) / 2, -1, 1)) for each in traces)
    misses = np.minimum(abs(one - other), 5 * _SAME_TURN_RAD)
    both = covered[enough][:, first] & covered[enough][:, second]
    costs = ((misses * both).sum(axis=1) + _SAME_TURN_RAD) / (both.sum(axis=1) + 1e-9)
    dips = np.flatnonzero(costs == minimum_filter1d(costs, 5))
    fullest = np.flatnonzero(counts[enough] >= 0.9 * counts.max())
    chosen = {*dips[np.argsort(costs[dips])[:_MATCHING]], fullest[len(fullest) // 2], len(offsets_s) - 1}
    return offsets_s[sorted(chosen | {*np.linspace(0, len(offsets_s) - 1, _SPREAD + 2)[1:-1].astype(int)})].tolist()


def _starts(problem: Problem) -> list[Guess]:
    """The camera's marker is turned so that the turns agree, or the shifts. A lone axis leaves a turn about it open."""
    seen, (first, second) = problem.seen, _pairs(len(problem.seen))
    turns, places = problem.rig.between_markers(seen.times_s + problem.expected_offset_s)
    tracked, measured = (turns_between(each[first], each[second]) for each in (turns, seen.rotations))
    unlike = (np.linalg.norm(tracked, axis=1) - np.linalg.norm(measured, axis=1)) / _SAME_TURN_RAD
    agreement = (measured.T / (1 + unlike**2)) @ tracked
    axis, by_turns = np.linalg.svd(agreement)[0][:, 0], _nearest_rotation(agreement)
    rotations = [Rotation.from_rotvec(axis * quarter * math.pi / 2).as_matrix() @ by_turns for quarter in range(4)]
    rotations += [_nearest_rotation(seen.positions.T @ places), np.eye(3)]
    rotations += [_nearest_rotation((seen.positions - seen.positions.mean(axis=0)).T @ places)]
    starts = [_placed(problem, rotation, turns) for rotation in rotations]
    return [each for each in starts if each.stretch > 0] or starts


def _placed(problem: Problem, camera_rotation: Array, turns: Array) -> Guess:
    """The rest follows from the turn of the camera's marker: the other's by a mean, and the positions linearly."""
    body_rotation = _nearest_rotation((problem.seen.rotations.transpose(0, 2, 1) @ camera_rotation @ turns).sum(axis=0))
    guess = Guess(Pose(camera_rotation, np.zeros(3)), Pose(body_rotation, np.zeros(3)), problem.expected_offset_s)
    _, positions, slopes = problem.rig.linearised(guess, problem.seen.times_s)
    linear = [3, 4, 5, 9, 10, 11, *[STRETCH] * int(problem.free[STRETCH])]
    design, step = slopes[:, 3:, linear].reshape(-1, len(linear)), np.zeros(len(problem.free))
    sizes = np.linalg.norm(design, axis=0) + 1e-30
    step[linear] = np.linalg.lstsq(design / sizes, (problem.seen.positions - positions).ravel(), rcond=1e-3)[0] / sizes
    return guess.stepped(step)


def _nearest_rotation(matrix: Array) -> Array:
    left, _, right = np.linalg.svd(matrix)
    return left * (1, 1, np.linalg.det(left @ right)) @ right
