"""Candidate poses from the network."""

import math
from collections.abc import Iterator

import numpy as np

from berthsight.models.model import TargetModel
from berthsight.vision.measurement import Stage
from berthsight.vision.network.crop import Aim
from berthsight.vision.network.regions import framing_of
from berthsight.vision.network.solving import best_poses
from berthsight.vision.proposals import Search
from berthsight.vision.search.cascade import tiles_within
from berthsight.vision.search.hypotheses import FINE, MIDDLE, Hypotheses, improve

# It glances at so many of the most promising tiles first, and at so many more if the frame still seems to be empty.
_FIRST_GLANCES, _MORE_GLANCES = 5, 40
# Glances are this far apart, and this much wider than their tiles: a small whole is found sooner than a part.
_GLANCES_APART, _GLANCE_ZOOM = 0.9, 1.2
# So many glances are solved for a pose, and the best few of those are looked at properly.
_SOLVED, _FOLLOWED = 4, 2
# A look's own best pose may call for a better placed look, so many times over.
_REAIMS = 2
# Its poses are verified if their score is this share of the best in any look, and at most so many of them.
_WORTH_SHARE, _MOST = 0.6, 4
# Poses from different looks that are nearer than this are one.
_APART_RAD = math.radians(8)


def from_salient_places(search: Search) -> Iterator[Stage]:
    """Look where the frame most seems to hold something made."""
    return _from_glances(search, _FIRST_GLANCES)


def from_everywhere(search: Search) -> Iterator[Stage]:
    """In clutter the target need not be salient."""
    posterior = search.verifier.posterior()
    return _from_glances(search, _MORE_GLANCES if posterior is None or posterior.fit_odds < 0 else 0)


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


def _from_glances(search: Search, count: int) -> Iterator[Stage]:
    model, verifier = search.model, search.verifier
    if model.network is None or not count:
        return
    beliefs = sorted(verifier.looks.glance(_unseen_aims(search, count)), key=lambda belief: -belief.information)
    solved = verifier.mapper(lambda belief: best_poses(model, belief)[:1], beliefs[:_SOLVED])
    verifier.looks.cover(sum(solved, Hypotheses.of([])).best(model, _FOLLOWED, _APART_RAD).poses())
    yield from from_looks(search)


def _unseen_aims(search: Search, count: int) -> list[Aim]:
    camera, tiles = search.verifier.pyramid.camera, tiles_within(search.model, search.verifier.saliency, search.hints)
    half_slopes = _GLANCE_ZOOM * tiles.radii_px * search.model.derived(_half_side_a_core) / camera.fx
    rays = camera.unproject(tiles.pixels)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    unseen = np.isfinite(rays).all(axis=1)
    aims: list[Aim] = []
    for aim in search.verifier.looks.aims():
        unseen &= aim.gaps_to(rays, half_slopes) > _GLANCES_APART
    while unseen.any() and len(aims) < count:
        first = unseen.argmax()
        aims.append(Aim(rays[first], float(half_slopes[first])))
        unseen &= aims[-1].gaps_to(rays, half_slopes) > _GLANCES_APART
    return aims


def _half_side_a_core(model: TargetModel) -> float:
    return float(np.median(model.derived(framing_of).half_sides_m / model.views.core_radii_m))
