"""Choosing among the angles at which a hinge fits, for one pose of the bus.

A flat wing has the same long edges whichever way it leans, and the same outline at half a turn. Its ends tell the
first, to a precise fit, and its paint may tell the second, to verification.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from berthsight.fitting.edges.fit import EdgeFit
from berthsight.fitting.edges.refinement import DrawnEdges, draw_edges, polish
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.hinges import HingedPose
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.vision.measurement import Stage
from berthsight.vision.verification.angles import SAME_ANGLE_RAD, gap, matched_length, other_angles
from berthsight.vision.verification.evidence import verify as verify_pose
from berthsight.vision.verification.posterior import Candidate

# Another angle is fitted if the hinge's edges have this share of their present support there.
_WORTH_FITTING = 0.6
# The log-odds that all of a precise fit's support is worth. An angle that trails by the second figure on that alone is
# not verified, and one within the third in all is as good as the best.
_SUPPORT_ODDS, _BEATEN, _AS_GOOD = 60.0, 4.0, 2.0
# To take a track's place, an angle matches this many times more of the hinge's edges, and leads by these log-odds.
_MORE_MATCHED, _CLEAR_LEAD = 1.1, 1.0


class _Option(NamedTuple):
    odds: float
    angle: float
    candidate: Candidate


def best_angles(
    model: TargetModel, pyramid: Pyramid, best: Candidate, verify: Callable[[Pose], Candidate | None]
) -> tuple[Candidate, set[int]]:
    """The candidate at its best angles, and the hinges that are in doubt.

    Half a turn is no doubt: where the frame cannot tell, the angle nearer to the stored one is taken.
    """
    doubted = set()
    for index, hinge in enumerate(model.hinges):
        options = _options(model, pyramid, best, index, verify)
        top = max(options, key=lambda each: each.odds)
        good = [each for each in options if each.odds > top.odds - _AS_GOOD]
        alike = [each for each in good if gap(each.angle, top.angle, math.pi) < SAME_ANGLE_RAD]
        if len(alike) < len(good):
            doubted.add(index)
        turns = [round(gap(each.angle, hinge.angle_rad) / math.pi) for each in alike]
        best = max(
            (each for each, turn in zip(alike, turns, strict=True) if turn == min(turns)), key=lambda x: x.odds
        ).candidate
    return best, doubted


def is_better_angle(
    model: TargetModel,
    pyramid: Pyramid,
    index: int,
    held: tuple[DrawnEdges, EdgeFit],
    other: tuple[DrawnEdges, EdgeFit],
) -> bool:
    """Whether a track should give up a hinge's angle. The edges must say so first, and then all the evidence."""
    if other[1].summary.support <= held[1].summary.support:
        return False
    lengths = [matched_length(model, pyramid[0], edges, fit.pose, index) for edges, fit in (held, other)]
    if lengths[1] <= _MORE_MATCHED * lengths[0]:
        return False
    before, after = (verify_pose(model, pyramid, fit.pose, Stage.TRACK, None) for _, fit in (held, other))
    return bool(
        after and (before is None or after.rank(model.calibration) > before.rank(model.calibration) + _CLEAR_LEAD)
    )


def _options(
    model: TargetModel, pyramid: Pyramid, held: Candidate, index: int, verify: Callable[[Pose], Candidate | None]
) -> list[_Option]:
    pose, fitted = held.pose, []
    assert isinstance(pose, HingedPose)
    others = [pose.with_angle(index, angle) for angle in other_angles(model, pyramid, pose, index, _WORTH_FITTING)]
    for start in (pose, *others) if others else ():
        if edges := draw_edges(model, pyramid.camera, start):
            fit = polish(model, pyramid, edges, start)
            fitted.append((_SUPPORT_ODDS * fit.summary.support, start, fit.pose))
    least, options = max((odds for odds, *_ in fitted), default=0.0) - _BEATEN, []
    for odds, start, end in fitted:
        each = None if odds < least else held if start is pose else verify(end)
        if each and each.close == held.close and isinstance(end, HingedPose):
            options.append(_Option(odds + each.rank(model.calibration), float(end.angles_rad[index]), each))
    return options or [_Option(0.0, float(pose.angles_rad[index]), held)]
