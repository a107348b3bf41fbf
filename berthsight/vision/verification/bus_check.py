"""Whether a pose is the bus's, when a large flat part may have turned on a hinge that nobody declared.

Wings have most of a craft's edges, so a rigid fit follows them, and turns the bus with them. The sign is a bus whose
own edges do not hold the pose. The test is to try the bus alone at every turn about a wing's line.
"""

import math

import numpy as np

from berthsight.fitting.edges.fit import EdgeFit, fit_edges, fit_pass
from berthsight.fitting.edges.refinement import DrawnEdges, draw_edges, weakest_support
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.hinges import Leaf
from berthsight.geometry.pose import Pose
from berthsight.models.appendages import fixed_appendages, off_appendages, without_appendages
from berthsight.models.model import TargetModel
from berthsight.vision.search.hypotheses import FINE, MIDDLE, Hypotheses, Sight, improve
from berthsight.vision.verification.symmetry import same_image

FIRM = 0.22
"""A bus whose weakest support is this share of the best part's support holds the pose."""
# A tracked bus is tried at other turns when its firmness falls to this share of the last. One that has passed is spared
# the step at least, which comes back at its next check.
_FIRMNESS_KEPT, _FIRMNESS_STEP = 0.65, 0.045
# The target is judged this many pixels long at most, and only if its flat parts show so many points.
_LENGTH_PX, _FEWEST_POINTS = 400, 12
_STILL = np.array([fit_pass(1, 4, 400, (0.8, 0.8), 0, precise=True)])
_FIT = np.array([fit_pass(1, 4, 300, (1.5, 0.8), 4), *_STILL])
_TURNS_RAD = np.radians(
    [0, 180, *(sign * turn for turn in (7, 14, 22, 32, 45, 60, 75, 90, 110, 135, 158) for sign in (1, -1))]
)
# Lines at more than this cosine from each other are one.
_PARALLEL_COSINE = 0.98
# A turn is fitted precisely if it has this share of the best score on the stored views.
_WORTH_SHARE = 0.9
# The share of what makes a different answer at which two parts disagree, and the merit by which the bus must prefer it.
_APART_SHARE, _CLEARLY_BETTER = 0.6, 0.08


def bus_firmness(model: TargetModel, pyramid: Pyramid, edges: DrawnEdges, pose: Pose) -> float:
    """The bus's weakest support at a fitted pose, over the support of the bus or of the flat parts if that is more."""
    if not model.derived(fixed_appendages):
        return math.inf
    on_bus, level = off_appendages(model, edges.points[:, :3]), pyramid.at(_LENGTH_PX / edges.size_px)
    if len(on_bus) - np.count_nonzero(on_bus) < _FEWEST_POINTS:
        return math.inf
    bus, rest = (fit_edges(edges.points[rows], pose, level, _STILL) for rows in (on_bus, ~on_bus))
    return weakest_support(model, bus) / max(bus.summary.seen_support, rest.summary.seen_support, 1e-3)


def bus_prefers_another(model: TargetModel, pyramid: Pyramid, edges: DrawnEdges, pose: Pose) -> bool:
    bus, sight, pose = model.derived(without_appendages), Sight(pyramid), Pose(pose.rotation, pose.translation)
    starts = Hypotheses.of([pose @ turn for turn in model.derived(_turns)])
    found = improve(bus, sight, improve(bus, sight, starts, MIDDLE).best(bus, 5, 0.1), FINE).best(bus, 3, 0.08)
    level = pyramid.at(_LENGTH_PX / edges.size_px)

    def fits(start: Pose, *schedules: np.ndarray) -> list[EdgeFit]:
        drawn = draw_edges(bus, pyramid.camera, start)
        return [fit_edges(drawn.points, start, level, each) for each in schedules] if drawn else []

    tried = fits(pose, _STILL, _FIT)
    for rival in found[found.scores > _WORTH_SHARE * found.scores.max(initial=0.0)].poses():
        tried += [] if same_image(model, rival, pose, _APART_SHARE / 2) else fits(rival, _FIT)
    merits = [0.0, 0.0]
    for fit in tried:
        apart = not same_image(model, fit.pose, pose, _APART_SHARE)
        merits[apart] = max(merits[apart], fit.summary.support + weakest_support(model, fit))
    return merits[True] > merits[False] + _CLEARLY_BETTER


def parts_disagree(model: TargetModel, pyramid: Pyramid, edges: DrawnEdges, pose: Pose) -> bool:
    return bus_firmness(model, pyramid, edges, pose) < FIRM and bus_prefers_another(model, pyramid, edges, pose)


def bus_standard(model: TargetModel, pyramid: Pyramid, edges: DrawnEdges, pose: Pose, least: float) -> float:
    """`parts_disagree` for a track, which tries other turns below its own `least` firmness.

    Gives the next such figure, or infinity if they disagree. A weak bus that has passed may stay weak, and a firm one
    may not weaken.
    """
    firmness = bus_firmness(model, pyramid, edges, pose)
    kept = _FIRMNESS_KEPT * firmness if firmness < math.inf else FIRM
    if firmness >= least:
        return max(kept, min(least + _FIRMNESS_STEP, FIRM))
    return math.inf if bus_prefers_another(model, pyramid, edges, pose) else min(kept, firmness - _FIRMNESS_STEP)


def _turns(model: TargetModel) -> list[Pose]:
    lines: list[Leaf] = []
    for part in model.derived(fixed_appendages):
        if all(abs(part.axes[0] @ line.axis) < _PARALLEL_COSINE for line in lines):
            lines.append(Leaf(part.axes[0], part.middle_m, np.empty(0)))
    return [line.turn(turn) for line in lines for turn in _TURNS_RAD]
