"""What markers and edges say together. A marker's code proves that it is in view, but not that it is on the target."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from berthsight.fitting.edges.fit import EdgeFit
from berthsight.fitting.edges.refinement import draw_to_fit, polish
from berthsight.fitting.fitted_pose import FittedPose
from berthsight.fitting.markers import Corners
from berthsight.fitting.pyramid import Pyramid
from berthsight.fitting.solver import solve
from berthsight.geometry.hinges import with_angles_of
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.vision.joint_fit import vetted
from berthsight.vision.markers.poses import GATE, MarkerPose, marker_poses, middle_of
from berthsight.vision.measurement import FailedTest, Measurement, Reason, SeenMarker, Stage
from berthsight.vision.verification.angles import with_angles, with_reported_angles
from berthsight.vision.verification.posterior import Posterior, spread_of
from berthsight.vision.verification.symmetry import nearest_equivalent, same_answer

# The edges' covariance, or a prediction's, is widened so many times before a marker is held against it.
_BENEFIT_OF_DOUBT = 9.0
# Edges within this many sides of a marker are its own mount's, and say nothing of where that is. With fewer than so
# many points beyond, or less than this share of them, the frame has nothing else of the target to judge by.
_MOUNT_SIDES, _FEWEST_POINTS, _LEAST_SHARE = 1.5, 40, 0.3
# The support above chance that bears a marker's pose out, and the log-odds between two poses for each unit of it.
_BORNE_OUT, _ODDS_A_SUPPORT = 0.15, 40.0
# A pose whose edges have this much more support is clearly better.
_CLEARLY, _UNJUDGED = 0.05, math.inf
# Markers may shine where the craft is dark. Its edges say nothing of several if this share of them are in the dark.
_DARK = 0.8
# The log-odds that markers which are borne out, or foreseen, are the target's. A tilt loses as much if it is not
# foreseen.
_ODDS = 7.0

Expected = tuple[Pose, Array]
"""Where a track has the target, and the covariance of that."""


class Proposal(NamedTuple):
    measurement: Measurement
    used: tuple[Corners, ...]
    borne_out: bool
    """By the edges, or by the track; or the target is little more than its markers."""
    foreseen: bool
    can_start_edges: bool
    """A lone marker may leave the pose too loose to be valid or borne out, and still be near enough for the edges."""


def by_markers(model: TargetModel, pyramid: Pyramid, seen: list[Corners], expected: Expected | None) -> Proposal | None:
    """If the frame shows anything else of the target, that must bear them out."""
    if not (fits := marker_poses(seen)):
        return None
    ranks = [-each.misfit / 2 for each in fits]
    foreseen = [bool(expected and _is_foreseen(model, each, expected)) for each in fits]
    supports = [_UNJUDGED] * len(fits)
    if any(foreseen):
        ranks = [rank - _ODDS * (not each) for rank, each in zip(ranks, foreseen, strict=True)]
    elif not _is_plate(model):
        supports = [_support(model, pyramid, each) for each in fits]
        if _UNJUDGED not in supports:
            ranks = [rank + _ODDS_A_SUPPORT * each for rank, each in zip(ranks, supports, strict=True)]
    best = fits[first := ranks.index(max(ranks))]
    near = [index for index, each in enumerate(fits) if same_answer(model, each.pose, best.pose)]
    listed = [first, *(index for index in range(len(fits)) if index not in near)]
    spread = spread_of(model, [fits[index].pose for index in (first, *near)], [-math.inf, *(ranks[i] for i in near)])
    posterior = Posterior.of([fits[i].pose for i in listed], [ranks[i] for i in listed], _ODDS, Stage.MARKERS, spread)
    found = vetted(model, posterior.measurement(model, best.pose, best.covariance), math.inf)
    support, lone = supports[first], len(best.used) == 1
    outdone = (
        lone and support < _UNJUDGED and _turned_support(model, pyramid, best) > max(support + _CLEARLY, _BORNE_OUT)
    )
    support = 0.0 if outdone else support
    borne_out = any(foreseen) or _is_plate(model) or _BORNE_OUT <= support < _UNJUDGED
    if not borne_out and (expected or support < _BORNE_OUT):
        found = Measurement(False, Reason.POOR_FIT, 0.5, found.pose, found.covariance, Stage.MARKERS)
        found = replace(found, failed_test=FailedTest("marker_support", support, _BORNE_OUT))
    return Proposal(
        with_reported_angles(model, found), best.used, borne_out, any(foreseen), found.valid or (lone and not outdone)
    )


def with_markers(
    model: TargetModel, pyramid: Pyramid, seen: list[Corners], edges: Measurement, expected: Expected | None = None
) -> Measurement:
    """`edges` is what the frame gave without them."""
    if not seen:
        return edges
    if edges.valid and not _is_plate(model) and (agreeing := _agreeing(seen, edges)):
        return _listed(_jointly(edges, agreeing), seen, agreeing)
    proposal = by_markers(model, pyramid, seen, expected)
    if proposal is None or (pose := proposal.measurement.pose) is None:
        return _listed(edges, seen, ())
    found, used, borne_out, foreseen, _ = proposal
    if edges.valid and edges.pose and not _is_plate(model):
        if not (borne_out and found.valid):
            return _listed(edges, seen, ())
        if not same_answer(model, pose, edges.pose):
            found = replace(found, valid=False, reason=Reason.AMBIGUOUS, probability=0.5)
            return _listed(replace(found, failed_test=FailedTest("markers_and_edges")), seen, used)
        # Of two poses that are near each other, the one that carries the track on is taken.
        return _listed(found, seen, used) if len(used) > 1 and foreseen else _listed(edges, seen, ())
    if found.valid or (found.reason is Reason.AMBIGUOUS and edges.reason is not Reason.AMBIGUOUS):
        return _listed(found, seen, used)
    return _listed(edges if edges.pose else found, seen, ())


def _is_plate(model: TargetModel) -> bool:
    """Whether the whole mesh is no more than a marker's mount, whose outline is known far less well than the marker."""
    return any(model.mesh.radius < _MOUNT_SIDES * marker.side_m for marker in model.markers)


def _agreeing(seen: list[Corners], edges: Measurement) -> tuple[Corners, ...]:
    assert edges.pose is not None and edges.covariance is not None
    return tuple(each for each in seen if each.misfit(edges.pose, _BENEFIT_OF_DOUBT * edges.covariance) < GATE)


def _jointly(edges: Measurement, used: tuple[Corners, ...]) -> Measurement:
    assert edges.pose is not None and edges.covariance is not None
    rigid = Pose(edges.pose.rotation, edges.pose.translation)
    solution = solve([FittedPose(rigid, np.linalg.inv(edges.covariance)), *used], rigid, middle_of(used), 2)
    return replace(edges, pose=with_angles_of(edges.pose, solution.pose), covariance=solution.covariance)


def _listed(found: Measurement, seen: list[Corners], used: tuple[Corners, ...]) -> Measurement:
    markers = (SeenMarker(each.marker.family, each.marker.id, each.pixels, each in used) for each in seen)
    return replace(found, markers=tuple(markers))


def _is_foreseen(model: TargetModel, fit: MarkerPose, expected: Expected) -> bool:
    gap = fit.pose.error_to(nearest_equivalent(model.ignored_symmetries, expected[0], fit.pose))
    return bool(gap @ np.linalg.solve(fit.covariance + _BENEFIT_OF_DOUBT * expected[1], gap) < GATE)


def _turned_support(model: TargetModel, pyramid: Pyramid, fit: MarkerPose) -> float:
    """The most, if a lone marker were stuck on the target another way up. A round face bears out any of them."""
    marker = fit.used[0].marker
    turns = [exp_rotation(quarters * math.pi / 2 * marker.axis) for quarters in (1, 2, 3)]
    poses = [fit.pose @ Pose(turn, marker.position_m - turn @ marker.position_m) for turn in turns]
    fits = [_edge_fit(model, pyramid, pose, fit.used) for pose in poses]
    return max((each.summary.seen_support for each in fits if each and each.determined), default=0.0)


def _support(model: TargetModel, pyramid: Pyramid, fit: MarkerPose) -> float:
    """Of the edges. They bear the markers out only if fitting them leaves the markers in place."""
    own = _edge_fit(model, pyramid, fit.pose, fit.used)
    if own is None or (len(fit.used) > 1 and own.summary.unseen > _DARK):
        return _UNJUDGED
    if not own.determined:
        return 0.0
    in_place = all(each.misfit(own.pose, _loosely(own.covariance)) < GATE for each in fit.used)
    return own.summary.seen_support if in_place else 0.0


def _edge_fit(model: TargetModel, pyramid: Pyramid, start: Pose, used: tuple[Corners, ...]) -> EdgeFit | None:
    """Of the edges away from the markers. None if too few show."""
    pose = with_angles(model, pyramid, start)
    if (edges := draw_to_fit(model, pyramid.camera, pose)) is None:
        return None
    away = np.ones(len(edges.points), bool)
    for marker in (each.marker for each in used):
        away &= np.linalg.norm(edges.points[:, :3] - marker.position_m, axis=1) > _MOUNT_SIDES * marker.side_m
    if away.sum() < max(_FEWEST_POINTS, _LEAST_SHARE * len(away)):
        return None
    offsets = edges.offsets[away] if len(edges.offsets) else edges.offsets
    return polish(model, pyramid, replace(edges, points=edges.points[away], offsets=offsets), pose)


def _loosely(covariance: Array) -> Array:
    """A raw fit of edges takes its points' errors to be their own, and overstates its precision about tenfold."""
    return 10 * _BENEFIT_OF_DOUBT * covariance
