"""Rough poses for a cluster of points: every stored view at every roll, drawn onto the hull's distance field."""

import math

import numpy as np

from berthsight.fitting.solver import move, solve_normal
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation, turn_from_z
from berthsight.models.distance_field import nearest_hull
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import cross, dot, minus, put, rotate, rotate_back, take, take_row, transform

_ROLLS, _POINTS, _FITTED = 24, 64, 500
# A point counts for half at this many cells from the hull: before a pose is fitted, at its first step, and at its last.
_FIRST_CELLS, _WIDE_CELLS, _LAST_CELLS, _STEPS = 1.5, 3.0, 0.5, 10
# So many of a view's points are asked whether the cluster has one within this many radii, and the share that do not
# costs this much beside the share of the cluster that is off the hull.
_WITNESSES, _WITNESS_RADII, _MISSING_COST = 32, 0.15, 0.3
# The middle of a cluster that is only part of the target is tried at so many places of each view.
_PLACES = 10
# Rough poses closer than this are one.
_SAME_RAD = math.radians(12)


def rough_poses(model: TargetModel, cluster: Array, count: int, partial: bool = False) -> list[Pose]:
    """`sensor_from_body`, best first. Unless the cluster is `partial`, its middle is that of the view."""
    points, views = _sample(cluster), model.views.surface_points[:, :, :3]
    middle = cluster.mean(axis=0, dtype=np.float64)
    rolls = [turn_from_z(middle) @ exp_rotation(np.array((0, 0, math.tau * k / _ROLLS))) for k in range(_ROLLS)]
    rotations = (np.array(rolls) @ model.sphere.rotations[:, None]).reshape(-1, 3, 3)
    places = views[:, :_PLACES] if partial else views.mean(axis=1, keepdims=True)
    if partial:
        middle = cluster[np.linalg.norm(cluster - middle, axis=1).argmin()].astype(np.float64)
    translations = middle - np.repeat(places, _ROLLS, axis=0) @ rotations.transpose(0, 2, 1)
    best = np.argsort(_misfits(rotations, translations, points, _hull(model)).ravel(), kind="stable")[:_FITTED]
    return drawn_on(
        model, cluster, rotations[best // places.shape[1]], translations.reshape(-1, 3)[best], count, partial
    )


def drawn_on(
    model: TargetModel, cluster: Array, rotations: Array, translations: Array, count: int, partial: bool = False
) -> list[Pose]:
    """The best few different poses that these come to, once each has been drawn onto the points."""
    points, rotations, translations = _sample(cluster), np.array(rotations), np.array(translations)
    costs = _draw_on(rotations, translations, points, _hull(model))
    if not partial:
        eyes = -np.einsum("nji,nj->ni", rotations, translations) - model.mesh.centre
        witnesses = model.views.surface_points[(eyes @ model.sphere.nodes.T).argmax(axis=1), :_WITNESSES, :3].copy()
        costs += _MISSING_COST * _missing(
            rotations, translations, witnesses, points, _WITNESS_RADII * model.mesh.radius
        )
    kept: list[int] = []
    for index in np.argsort(costs, kind="stable").tolist():
        if len(kept) < count and costs[index] < math.inf:
            alike = (rotations[kept] * rotations[index]).sum(axis=(1, 2)) > 1 + 2 * math.cos(_SAME_RAD)
            apart = np.linalg.norm(translations[kept] - translations[index], axis=1) > _SAME_RAD * model.mesh.radius
            kept += [index] * bool((apart | ~alike).all())
    return [Pose(rotations[index], translations[index]) for index in kept]


def _sample(cluster: Array) -> Array:
    return cluster[np.random.default_rng(0).permutation(len(cluster))[:_POINTS]].astype(np.float64)


def _hull(model: TargetModel) -> tuple[Array, Array, float]:
    return model.distance_field.distances_m, model.distance_field.origin_m, model.distance_field.spacing_m


@kernel
def _misfits(rotations: Array, translations: Array, points: Array, hull: tuple[Array, Array, float]) -> Array:
    """(rotations, places), from the nearest cell."""
    (grid, origin, spacing), costs = hull, np.zeros(translations.shape[:2])
    turned = np.empty_like(points)
    for k in range(len(rotations)):
        for i in range(len(points)):
            put(turned[i], 0, rotate_back(rotations[k], take_row(points, i)))
        for place in range(translations.shape[1]):
            x, y, z = minus(
                rotate_back(rotations[k], take_row(translations[k], place)), (-origin[0], -origin[1], -origin[2])
            )
            for i in range(len(points)):
                u, v, w = (turned[i, 0] - x) / spacing, (turned[i, 1] - y) / spacing, (turned[i, 2] - z) / spacing
                share = 1.0
                if 0 <= u < grid.shape[0] - 1 and 0 <= v < grid.shape[1] - 1 and 0 <= w < grid.shape[2] - 1:
                    cells = grid[int(u + 0.5), int(v + 0.5), int(w + 0.5)] / spacing
                    share = cells**2 / (cells**2 + _FIRST_CELLS**2)
                costs[k, place] += share
    return costs


@kernel
def _draw_on(rotations: Array, translations: Array, points: Array, hull: tuple[Array, Array, float]) -> Array:
    """Fit each pose in place, and return the share of the points that it leaves off the hull."""
    (grid, origin, spacing), costs, pivot = hull, np.zeros(len(rotations)), np.zeros(3)
    normal, change, row, least = np.empty((6, 6)), np.empty(6), np.empty(6), np.full(6, 1e-12)
    for i in range(len(points)):
        for a in range(3):
            pivot[a] += points[i, a] / len(points)
    for k in range(len(rotations)):
        for step in range(_STEPS + 1):
            width, costs[k] = spacing * _WIDE_CELLS * (_LAST_CELLS / _WIDE_CELLS) ** (step / _STEPS), 0.0
            for a in range(6):
                change[a] = 0.0
                for b in range(6):
                    normal[a, b] = 0.3 * (a == b) * ((8 * spacing) ** 2 if a < 3 else 1.0)
            for i in range(len(points)):
                x, y, z = rotate_back(rotations[k], minus(take_row(points, i), take_row(translations, k)))
                distance, x, y, z = nearest_hull(grid, origin, spacing, x, y, z)
                away, weight = rotate(rotations[k], (x, y, z)), width**2 / (width**2 + distance**2)
                costs[k] += (1 - weight) / len(points)
                put(row, 0, cross(minus(take_row(points, i), take(pivot)), away))
                put(row, 3, away)
                for a in range(6):
                    change[a] += weight**2 * row[a] * distance
                    for b in range(a + 1):
                        normal[a, b] += weight**2 * row[a] * row[b]
            if step < _STEPS:
                solve_normal(normal, 6, least, change)
                move(rotations[k], translations[k], pivot, change)
        costs[k] = costs[k] if costs[k] < np.inf else np.inf
    return costs


@kernel
def _missing(rotations: Array, translations: Array, witnesses: Array, points: Array, reach_m: float) -> Array:
    shares = np.zeros(len(rotations))
    for k in range(len(rotations)):
        for j in range(witnesses.shape[1]):
            place, nearest = transform(rotations[k], translations[k], take_row(witnesses[k], j)), np.inf
            for i in range(len(points)):
                apart = minus(take_row(points, i), place)
                nearest = min(nearest, dot(apart, apart))
            shares[k] += nearest / (nearest + reach_m**2) / witnesses.shape[1]
    return shares
