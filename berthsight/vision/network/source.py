"""Candidate poses from the network."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from berthsight.fitting.edges.refinement import overflows
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.vision.measurement import Stage
from berthsight.vision.network.crop import Aim
from berthsight.vision.network.regions import framing_of
from berthsight.vision.network.solving import best_poses
from berthsight.vision.network.sweep import Bounds, sweep
from berthsight.vision.proposals import Search
from berthsight.vision.search.cascade import core_radii_px, search_rounds, tiles_within
from berthsight.vision.search.hypotheses import FINE, MIDDLE, Hypotheses, improve
from berthsight.vision.search.tiles import SMALLEST_RADIUS_PX

# It glances at so many of the most promising tiles first, and at so many of a sweep's places if the frame seems empty.
_FIRST_GLANCES, _SWEPT_GLANCES = 5, 8
# Glances are this far apart, and this much wider than their tiles: a small whole is found sooner than a part.
_GLANCES_APART, _GLANCE_ZOOM = 0.9, 1.2
# So many places that a glance finds a pose in are looked at properly, and so many are searched with templates.
_FOLLOWED, _SEARCHED = 2, 6
# That search reaches this many half sides of the crop, and this factor in range, in one round; so many are verified.
_REACH, _RANGE_FACTOR, _ROUND, _VERIFIED = 0.3, 1.9, ((30, 400),), 6
# A look's own best pose may call for a better placed look, so many times over.
_REAIMS = 2
# Its poses are verified if their score is this share of the best in any look, and at most so many of them.
_WORTH_SHARE, _MOST = 0.6, 4
# Poses from different looks that are nearer than this are one.
_APART_RAD = math.radians(8)


def from_salient_places(search: Search) -> Iterator[Stage]:
    """Look where the frame most seems to hold something made."""
    if search.model.network is not None:
        search.verifier.looks.cover(_glimpsed(search, _salient_aims(search))[:_FOLLOWED])
        yield from from_looks(search)


def from_everywhere(search: Search) -> Iterator[Stage]:
    """In clutter the target need not be salient, so sweep the frame for it.

    The network may see where a thin craft is and not how it lies. Templates can tell, once they know where.
    """
    model, verifier = search.model, search.verifier
    if model.network is None or not _seems_empty(search):
        return
    radii_px = np.array(core_radii_px(model, verifier.pyramid, search.hints)).clip(SMALLEST_RADIUS_PX)
    least_px, most_px = radii_px * model.derived(_half_side_a_core)
    aims = sweep(model, verifier.pyramid, Bounds((least_px, most_px), search.hints.region), verifier.mapper)
    poses = _glimpsed(search, aims[:_SWEPT_GLANCES])
    verifier.looks.cover(poses[:_FOLLOWED])
    yield from from_looks(search)
    found = sum((_templates_about(search, pose) for pose in poses[:_SEARCHED]), Hypotheses.of([]))
    verifier.add(found.best(model, len(found), _APART_RAD), Stage.NETWORK, _VERIFIED)
    yield Stage.NETWORK


def from_looks(search: Search) -> Iterator[Stage]:
    """What the network makes of the crops that it has looked at, for whichever source's candidates that was."""
    model, verifier, looks = search.model, search.verifier, search.verifier.looks
    if not looks.taken:
        return
    for _ in range(_REAIMS):
        if not looks.cover(looks.poses().best(model, 1, _APART_RAD).poses()):
            break
    found = looks.poses()
    found = found[found.scores > _WORTH_SHARE * found.scores.max(initial=0.0)].best(model, _MOST, _APART_RAD)
    # The edges draw most of them nearer to the truth and lead a few astray, so each is tried both ways.
    both = found + improve(model, verifier.sight, improve(model, verifier.sight, found, MIDDLE), FINE)
    count = len(verifier.candidates)
    verifier.add(Hypotheses.of(both.poses()), Stage.NETWORK, len(both))
    if len(verifier.candidates) > count:
        yield Stage.NETWORK


def _seems_empty(search: Search) -> bool:
    posterior = search.verifier.posterior()
    return posterior is None or posterior.fit_odds < 0


def _glimpsed(search: Search, aims: list[Aim]) -> list[Pose]:
    """Each glance's best pose, best first, if the whole target would be in view."""
    model, verifier = search.model, search.verifier
    solved = verifier.mapper(lambda belief: best_poses(model, belief)[:1], verifier.looks.glance(aims))
    poses = sum(solved, Hypotheses.of([])).best(model, len(aims), _APART_RAD).poses()
    return [pose for pose in poses if not overflows(model, verifier.pyramid.camera, pose)]


def _templates_about(search: Search, pose: Pose) -> Hypotheses:
    model, verifier = search.model, search.verifier
    camera, aim = verifier.pyramid.camera, Aim.at(model, pose)
    reach_px = math.ceil(_REACH * aim.half_slope * camera.fx)
    left, top = (round(each) - reach_px for each in np.nan_to_num(camera.project(aim.direction)[0]))
    ranges_m = (pose.range_m / _RANGE_FACTOR, pose.range_m * _RANGE_FACTOR)
    hints = replace(search.hints, range_m=ranges_m, region=(left, top, 2 * reach_px, 2 * reach_px))
    return next(search_rounds(model, verifier.saliency, hints, _ROUND, verifier.mapper), Hypotheses.of([]))


def _salient_aims(search: Search) -> list[Aim]:
    camera, tiles = search.verifier.pyramid.camera, tiles_within(search.model, search.verifier.saliency, search.hints)
    half_slopes = _GLANCE_ZOOM * tiles.radii_px * search.model.derived(_half_side_a_core) / camera.fx
    rays = camera.unproject(tiles.pixels)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    unseen = np.isfinite(rays).all(axis=1)
    aims: list[Aim] = []
    for look in search.verifier.looks.taken:
        unseen &= look.belief.aim.gaps_to(rays, half_slopes) > _GLANCES_APART
    while unseen.any() and len(aims) < _FIRST_GLANCES:
        first = unseen.argmax()
        aims.append(Aim(rays[first], float(half_slopes[first])))
        unseen &= aims[-1].gaps_to(rays, half_slopes) > _GLANCES_APART
    return aims


def _half_side_a_core(model: TargetModel) -> float:
    return float(np.median(model.derived(framing_of).half_sides_m / model.views.core_radii_m))
