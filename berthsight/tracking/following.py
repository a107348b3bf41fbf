"""Fitting one frame from a close prediction, and taking the fit into its track."""

import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from berthsight.fitting.edges.fit import EdgeFit, fit_edges, fit_pass
from berthsight.fitting.edges.refinement import (
    is_constrained,
    merit,
    tilted,
    true_covariance,
    weakest_support,
)
from berthsight.fitting.edges.sharpness import blur_at, places_of
from berthsight.geometry.edge_sampling import WEIGHT
from berthsight.geometry.hinges import HingedPose
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import is_within, log_rotation, multiply
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.cholesky import factorise, solve_lower
from berthsight.numerics.kernels import brief
from berthsight.tracking.drawing import drawing_for
from berthsight.tracking.monitor import Evidence, Integrity
from berthsight.tracking.track import Drawing, Moment, Track, new_views
from berthsight.vision.joint_fit import EdgePose, jointly, looseness, unconstrained
from berthsight.vision.measurement import FailedTest
from berthsight.vision.smear import ONE_SIDED_PX, without_smear
from berthsight.vision.verification.angle_rivals import is_better_angle
from berthsight.vision.verification.angles import angle_variances, is_half_turn, other_angles

# Below this innovation the prediction is within a pixel, and a wide search could only lead the fit astray.
_CALM = 1.5
# The filter lags if a fit is past that innovation from its forecast, or past this angle.
_LAG_RAD = math.radians(0.7)
# A fit whose weakest support is below this share of the usual may have caught on the edges next to the right ones. It
# is made again from other starts, this far off, and one of those must have this much more merit to take its place.
_FALLEN, _TILT_RAD, _CLEARLY_BETTER = 0.85, math.radians(1.5), 0.015
# A start that a coarse pass brings back to within this share of its tilt has found nothing new.
_FELL_BACK = 1 / 3
# Views between sweeps of a hinge whose angle shows; a third of that for one whose angle does not. Another angle is
# fitted if the hinge's edges have the share of their present support there.
_SWEEP_VIEWS, _WORTH_TURNING = 1.4, 0.85
# The target's length, in pixels, that search lines of single pixels are right for.
_UNIT_STEP_PX = 260
# Fits that keep departing from a smooth motion are worse than their residuals say, by up to this factor of variance.
_MOST_WIDENING = 4.0
_PRECISE = np.array([fit_pass(1, 3, 600, (1.0, 0.4), 5, precise=True)])
_COARSE = np.array([fit_pass(1, 4, 200, (1.5, 0.4), 3, precise=True)])
_NEAR = np.array([*_COARSE, *_PRECISE])
_LEAST_VARIANCES = np.full(6, 1e-30)


class Fitted(NamedTuple):
    """A precise fit whose edges hold all six freedoms."""

    fit: EdgeFit
    drawing: Drawing
    pose: Pose
    covariance: Array
    """This and `pose` are of every modality together."""
    evidence: Evidence
    unswept_views: tuple[float, ...]


def sharpened(now: Moment, points: Array, pose: Pose, innocent_px: float = 0.0) -> Moment:
    """With any streak undone, and with the blur that is left on the edges near some points of the target.

    Shading can look like a streak. None is sought unless the blur is clearly more one-sided than `innocent_px`.
    """
    frame = now.pyramid
    blur = blur_at(frame, places := places_of(frame, points, pose))
    if blur.one_sided_px >= max(ONE_SIDED_PX, innocent_px + 1) and not any(frame.undone_streak_px):
        blur = blur_at(frame := without_smear(frame, places), places)
    return Moment(frame, blur, *now[2:])


def fitted_from(
    model: TargetModel, track: Track, now: Moment, start: Pose, *others: Pose, steadied: bool = False
) -> Fitted | None:
    fitted = fit_or_failure(model, track, now, start, *others, steadied=steadied)
    return fitted if isinstance(fitted, Fitted) else None


def fit_or_failure(
    model: TargetModel, track: Track, now: Moment, start: Pose, *others: Pose, steadied: bool = False
) -> Fitted | FailedTest:
    """The best fit from these starts. Only the pixels on the search lines are read.

    A `steadied` start is one that landmarks give, which is too near to be worth trying others.
    """
    if (drawing := drawing_for(model, now.pyramid.camera, track.drawing, start, track.seeming_m)) is None:
        return unconstrained(model, None, False)
    edges, views = drawing.edges.blurred(now.blur, now.pyramid, start), new_views(track, now)
    fitted = partial(fit_edges, edges.points, level=edges.level_in(now.pyramid), offsets=edges.offsets)
    calm, wide = track.innovation < _CALM and views < 1, _wide_schedule(now, drawing)
    # Close by, edges come in near pairs, and a wide pass on few points takes one for the other.
    first = _PRECISE if calm or steadied else _NEAR if drawing.close else wide
    fit, better = fitted(start, schedule=first), partial(max, key=partial(merit, model))
    if others:
        fit = better(fit, *(fitted(each, schedule=first) for each in others))
    if not (steadied or (track.integrity and weakest_support(model, fit) > _FALLEN * track.integrity.usual_weakest)):
        fit = better(fit, fitted(start, schedule=_NEAR if first is wide else wide))
        starts = tilted(fit.pose, fit.covariance, (_TILT_RAD,)) if fit.determined else []
        starts = [fitted(each, schedule=_COARSE).pose for each in starts]
        apart = [each for each in starts if not is_within(each.rotation, fit.pose.rotation, _FELL_BACK * _TILT_RAD)]
        best = better([fit, *(fitted(each, schedule=_PRECISE) for each in apart)])
        fit = best if merit(model, best) > merit(model, fit) + _CLEARLY_BETTER else fit
    unswept = [each + views for each in track.unswept_views or [_SWEEP_VIEWS] * len(model.hinges)]
    for index, variance in enumerate(track.angle_variances):
        if unswept[index] > _SWEEP_VIEWS / (1 if variance < math.inf else 3):
            unswept[index], (fit, drawing) = 0.0, _swept(model, track, now, fit, drawing, index)
            edges = drawing.edges.blurred(now.blur, now.pyramid, fit.pose)
    if not is_constrained(model, now.pyramid, drawing.edges, fit, drawing.close):
        return unconstrained(model, fit, drawing.close)
    alone = true_covariance(model, fit, drawing.close)
    pose, covariance = jointly(EdgePose(model, now.pyramid, edges, fit, alone, drawing.close))
    seen = max(drawing.in_view, 1e-9) * (1 - fit.summary.unseen)
    if edges is not drawing.edges:
        seen *= float(edges.points[:, WEIGHT].sum() / drawing.edges.points[:, WEIGHT].sum())
    loose, hidden = looseness(model, pose, covariance), 1 - seen / (max(drawing.framed, 1e-9) if drawing.close else 1)
    evidence = Evidence(fit.summary.seen_support, weakest_support(model, fit), loose, 1 - seen, drawing.close, hidden)
    return Fitted(fit, drawing, pose, covariance, evidence, tuple(unswept))


def departure(start: Pose, fitted: Fitted) -> tuple[float, float]:
    """The angle by which a fit has turned from its start, and its whole departure squared over its covariance."""
    pose = fitted.pose
    return _departure(start.rotation, start.translation, pose.rotation, pose.translation, fitted.covariance)


def taken(
    model: TargetModel, track: Track, now: Moment, fitted: Fitted, miss: float, health: Integrity | None
) -> Track:
    """The track after a fit that departed from its prediction by `miss`."""
    lag_rad, lag = departure(now.forecast.pose, fitted) if now.forecast else (0.0, 0.0)
    innovation = min(max(miss, 0.6 * min(track.innovation, 10.0) + 0.4 * miss), 1e6)
    covariance, close = fitted.covariance, fitted.drawing.close
    if innovation > 2 and not close and now.forecast and now.forecast.measured > 4:
        covariance = covariance * min(innovation / 2, _MOST_WIDENING)
    variances = tuple(angle_variances(model, fitted.fit, close))
    measured = (fitted.pose, now.time_s, now.attitude, covariance, fitted.drawing, health, innovation, variances)
    earlier = track.pose, track.time_s, track.attitude
    return Track(
        *measured,
        fitted.unswept_views,
        Track(*earlier) if track.time_s < now.time_s else None,
        lag_rad > _LAG_RAD or lag > _CALM,
        track.least_firmness,
        track.anchors,
        track.seeming_m,
        track.lead,
        track.handicap,
    )


def unflipped(track: Track, pose: Pose) -> Pose:
    """A pose that a search found, with any flat wing that it took the other way up put back as the track has it."""
    for index, variance in enumerate(track.angle_variances):
        if variance < math.inf and isinstance(pose, HingedPose) and isinstance(track.pose, HingedPose):
            angle, held = pose.angles_rad[index], track.pose.angles_rad[index]
            if is_half_turn(angle, held):
                pose = pose.with_angle(index, held + math.remainder(angle - held, math.pi))
    return pose


def _swept(
    model: TargetModel, track: Track, now: Moment, fit: EdgeFit, drawing: Drawing, index: int
) -> tuple[EdgeFit, Drawing]:
    """The fit, or a better one at another angle. A wing that passes face-on can come out leaning either way."""
    if not isinstance(pose := fit.pose, HingedPose):
        return fit, drawing
    angles, shown = (
        other_angles(model, now.pyramid, pose, index, _WORTH_TURNING),
        track.angle_variances[index] < math.inf,
    )
    for angle in [each for each in angles if not (shown and is_half_turn(each, pose.angles_rad[index]))][:2]:
        if drawn := drawing_for(
            model, now.pyramid.camera, None, start := pose.with_angle(index, angle), track.seeming_m
        ):
            edges = drawn.edges.blurred(now.blur, now.pyramid, start)
            other = fit_edges(
                edges.points, start, edges.level_in(now.pyramid), _wide_schedule(now, drawn), edges.offsets
            )
            if is_better_angle(model, now.pyramid, index, (drawing.edges, fit), (drawn.edges, other)):
                fit, drawing = other, drawn
    return fit, drawing


def _wide_schedule(now: Moment, drawing: Drawing) -> Array:
    return _schedule(max(1, round(drawing.edges.size_px * drawing.edges.level_in(now.pyramid).scale / _UNIT_STEP_PX)))


@cache
def _schedule(step: int) -> Array:
    """A wide pass on a few points, in steps that suit the target's size, then a precise one on many."""
    passes = [fit_pass(step, 6, 96, (2.5, 1.0), 3)]
    if step > 2:
        passes.append(fit_pass(step // 2, 4, 96, (1.5, 1.0), 2))
    return np.array([*passes, *_PRECISE])


@brief
def _departure(
    expected_rotation: Array, expected: Array, rotation: Array, translation: Array, covariance: Array
) -> tuple[float, float]:
    turn = log_rotation(multiply(rotation, expected_rotation.T.copy()))
    factor, whitened, total = covariance.copy(), np.empty(6), 0.0
    for axis in range(3):
        whitened[axis], whitened[3 + axis] = turn[axis], translation[axis] - expected[axis]
    factorise(factor, 6, _LEAST_VARIANCES)
    solve_lower(factor, 6, whitened)
    for axis in range(6):
        total += whitened[axis] ** 2
    return math.sqrt(turn[0] ** 2 + turn[1] ** 2 + turn[2] ** 2), total / 6 if total < math.inf else 1e6
