"""Finding candidate poses from edges alone: any attitude, range and place, over any background."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from berthsight.fitting.edges.refinement import tilted
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation, turn_from_z
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import Hints
from berthsight.vision.search.hypotheses import FINE, MIDDLE, PROBE, ROUGH, Hypotheses, Refinement, Sight, improve
from berthsight.vision.search.saliency import Saliency
from berthsight.vision.search.stances import stances_of
from berthsight.vision.search.templates import TILE_RADIUS_PX, Templates, build_templates, match_tile
from berthsight.vision.search.tiles import Tiles, rank_tiles

Mapper = Callable[..., Iterable]
"""`map`, or a thread pool's. Work is split the same way for either, so the result is the same."""

Rounds = tuple[tuple[int, int], ...]
"""Each round tries so many more tiles, and fits so many of their best matches."""

# Most frames need only the first. A cluttered frame has more places to hide in, as has one of more pixels than this.
FIRST_ROUNDS = ((30, 500), (70, 700), (130, 800))
_CLUTTERED_ROUND, _LARGE_FRAME_ROUND, _LARGE_FRAME_PX = (250, 900), (500, 1200), 1_000_000
_MATCHES_A_TILE = 80
# What a tile's promise adds to the template scores in it, which run from 0 to about 5.
_PROMISE_WEIGHT = 0.5
_BATCH = 128
# How far apart two tilted fits must end to differ.
_APART_RAD = math.radians(1.5)


def templates_of(model: TargetModel) -> Templates:
    return build_templates(model.sphere, model.views, model.signatures.distance_m)


def rounds_for(image: Array, cluttered: bool) -> Rounds:
    if image.size > _LARGE_FRAME_PX:
        return (*FIRST_ROUNDS, _LARGE_FRAME_ROUND)
    return (*FIRST_ROUNDS, _CLUTTERED_ROUND) if cluttered else FIRST_ROUNDS


def tiles_within(model: TargetModel, saliency: Saliency, hints: Hints) -> Tiles:
    return rank_tiles(saliency, core_radii_px(model, saliency.pyramid, hints), hints.region)


def search_rounds(
    model: TargetModel, saliency: Saliency, hints: Hints, rounds: Rounds, mapper: Mapper = map
) -> Iterator[Hypotheses]:
    """Finely fitted poses from ever less promising parts of the frame, for as long as the caller asks."""
    pyramid = saliency.pyramid
    sight = Sight(pyramid, hints.sun_camera, saliency.landmarks)
    tiles = tiles_within(model, saliency, hints)
    stances = stances_of(model)
    for rigid, _ in stances:
        rigid.derived(templates_of)
    done = 0
    for count, kept in rounds:
        rows = range(done, min(done + count, len(tiles.promise)))
        if not rows:
            return
        done += count
        fitted, tried = Hypotheses.of([]), 0
        for rigid, angles in stances:
            first, *others = mapper(partial(_match, rigid, pyramid, tiles), rows)
            matches = sum(others, first)
            allowed = matches[within_hints(model, pyramid, matches, hints, 1.15)]
            best = allowed.best(model, round(kept / len(stances) ** 0.5), 0.17)
            rough, tried = _run(rigid, sight, mapper, ROUGH, best), tried + len(best)
            if model.hinges:
                rough = replace(rough, angles=np.tile(angles, (len(rough), 1)), joints=model.linkage.joints)
            fitted += rough
        yield _refine(model, sight, fitted, min(tried, kept), mapper)


def sift(model: TargetModel, sight: Sight, rough: Hypotheses, mapper: Mapper = map) -> Hypotheses:
    """From many rough poses to a few fine ones, best first."""
    return _refine(model, sight, _run(model, sight, mapper, ROUGH, rough), len(rough), mapper)


def _refine(model: TargetModel, sight: Sight, fitted: Hypotheses, tried: int, mapper: Mapper) -> Hypotheses:
    """The rest of `sift`, from what is left of so many poses after their rough fits."""
    run = partial(_run, model, sight, mapper)
    fine = run(MIDDLE, fitted.best(model, 12 + tried // 6, 0.1)).best(model, 8 + tried // 40, 0.1)
    return run(FINE, fine).best(model, len(fine), 0.08)


def around(model: TargetModel, pose: Pose, turn_rad: float, pivot: Array | None = None) -> Hypotheses:
    """Starting poses that between them reach any pose within a turn of this one, and a shift to match."""
    pivot = pose.apply(model.mesh.centre) if pivot is None else pivot
    corners, middles = model.sphere.nodes[:12], model.sphere.nodes[12:42]
    turns = np.vstack((np.zeros((1, 3)), 0.45 * turn_rad * corners, 0.85 * turn_rad * middles))
    rotations = np.array([exp_rotation(turn) for turn in turns])
    translations = rotations @ (pose.translation - pivot) + pivot
    distance = math.hypot(*pivot)
    sideways = min(model.mesh.radius, 0.3 * distance)
    shifts = (0.7 * turn_rad * model.sphere.nodes[:42] * (sideways, sideways, 0.5 * distance)) @ turn_from_z(pivot).T
    rotations = np.vstack((rotations @ pose.rotation, np.broadcast_to(pose.rotation, (len(shifts), 3, 3))))
    translations = np.vstack((translations, pose.translation + shifts))
    return Hypotheses(rotations, translations, np.zeros(len(rotations))).at_angles_of(pose)


def better_nearby(
    model: TargetModel, sight: Sight, pose: Pose, covariance: Array, tilts_rad: tuple[float, ...]
) -> Hypotheses:
    """Poses tilted about the two axes that a fit is least sure of, which seem to fit better than it does.

    A tilt moves few edges, and those few can lock onto their neighbours. The fit then holds a wrong tilt, with no sign.
    """
    starts = Hypotheses.of([pose, *tilted(pose, covariance, tilts_rad)])
    tried = improve(model, sight, starts, PROBE)
    # The trace of one rotation against another is 1 + 2 cos of the angle between them.
    moved = (tried.rotations * pose.rotation).sum(axis=(1, 2)) < 1 + 2 * math.cos(_APART_RAD)
    return tried[moved & (tried.scores > tried.scores[~moved].max(initial=0.0))].best(model, 2, _APART_RAD)


def within_hints(model: TargetModel, pyramid: Pyramid, poses: Hypotheses, hints: Hints, slack: float) -> Array:
    """Which poses lie in the caller's range interval and region, widened by a factor."""
    allowed = np.ones(len(poses), dtype=bool)
    if hints.range_m is not None:
        ranges = np.linalg.norm(poses.translations, axis=1)
        allowed &= (ranges >= hints.range_m[0] / slack) & (ranges <= hints.range_m[1] * slack)
    if hints.region is not None:
        centres = poses.rotations @ model.mesh.centre + poses.translations
        border = (
            2 * (slack - 1) * pyramid.camera.fx * model.mesh.radius / np.linalg.norm(centres, axis=1, keepdims=True)
        )
        places = pyramid.camera.project(centres) - hints.region[:2]
        allowed &= ((places >= -border) & (places <= hints.region[2:] + border)).all(axis=1)
    return allowed


def _run(model: TargetModel, sight: Sight, mapper: Mapper, refinement: Refinement, poses: Hypotheses) -> Hypotheses:
    batches = [poses[start : start + _BATCH] for start in range(0, len(poses), _BATCH)]
    return sum(mapper(lambda batch: improve(model, sight, batch, refinement), batches), poses[:0])


def core_radii_px(model: TargetModel, pyramid: Pyramid, hints: Hints) -> tuple[float, float]:
    if hints.range_m is None:
        return 0.0, math.inf
    radii = pyramid.camera.fx * np.array([rigid.views.core_radii_m for rigid, _ in stances_of(model)])
    offset = math.hypot(*model.mesh.centre)
    return radii.min() / (hints.range_m[1] + offset), radii.max() / max(hints.range_m[0] - offset, 1e-9)


def _match(model: TargetModel, pyramid: Pyramid, tiles: Tiles, row: int) -> Hypotheses:
    camera, pixel = pyramid.camera, tiles.pixels[row]
    rays = camera.unproject(pixel + np.array([[0, 0], [1, 0], [0, 1]]))
    if np.isnan(rays).any():
        return Hypotheses.of([])
    facing = turn_from_z(rays[0])
    rays = rays @ facing
    shrink = TILE_RADIUS_PX / tiles.radii_px[row]
    pixel_slope = math.sqrt(abs(np.linalg.det(rays[1:, :2] / rays[1:, 2:]))) / shrink
    level = pyramid.at(1.2 * shrink)
    matches = match_tile(model.derived(templates_of), level.image, level.lens, facing, pixel_slope)
    nodes = np.argsort(-matches[:, 0], kind="stable")[:_MATCHES_A_TILE]
    scores, rolls, slopes = matches[nodes, 0], matches[nodes, 1], matches[nodes, 2:]
    rolled = np.zeros((len(nodes), 3, 3))
    rolled[:, 0, 0] = rolled[:, 1, 1] = np.cos(rolls)
    rolled[:, 1, 0], rolled[:, 0, 1], rolled[:, 2, 2] = np.sin(rolls), -np.sin(rolls), 1
    rotations = facing @ rolled @ model.sphere.rotations[nodes]
    depths = model.views.core_radii_m[nodes, None] / (TILE_RADIUS_PX * pixel_slope)
    middles = np.column_stack((slopes, np.ones(len(nodes)))) * depths @ facing.T
    translations = middles - np.einsum("nij,nj->ni", rotations, model.views.middles[nodes])
    return Hypotheses(rotations, translations, scores + _PROMISE_WEIGHT * tiles.promise[row])
