"""Splitting a scene's points into things that may be the target."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from berthsight.fitting.surface.fit import FEWEST_POINTS
from berthsight.numerics.arrays import Array

# Points are merged in cubes of this many radii, and cubes this many radii apart are linked: loosely, then tightly.
_CUBE_RADII, _LINKS_RADII = 0.07, (0.45, 0.15)
# A floor or a wall is a plane that holds this share of the points, and is this many radii across. It is sought among so
# many planes through three of them.
_PLANE_SHARE, _PLANE_RADII, _PLANES_TRIED, _MOST_PLANES = 0.1, 3.0, 200, 3
# The part of a target that is seen is between these many radii across.
_LEAST_RADII, _MOST_RADII = 0.3, 2.4
_MOST_POINTS, _MOST_CLUSTERS = 30_000, 6


def clusters_of(points: Array, radius_m: float, noise_m: float) -> list[Array]:
    """Each is (n, 3). Those of the target's size come first, and of those the ones with the most points."""
    points = _without_planes(points[:: len(points) // _MOST_POINTS + 1], radius_m, noise_m)
    if len(points) < FEWEST_POINTS:
        return []
    cubes, owners = np.unique(np.floor(points / (_CUBE_RADII * radius_m)), axis=0, return_inverse=True)
    tree = KDTree(cubes)
    found: dict[tuple[bool, int, float, int], Array] = {}
    for link in _LINKS_RADII:
        one, other = tree.query_pairs(link / _CUBE_RADII, output_type="ndarray").T
        labels = connected_components(coo_array((np.ones(len(one)), (one, other)), (len(cubes),) * 2), False)[1]
        labels = labels[owners.ravel()]
        for label in np.flatnonzero(np.bincount(labels) >= FEWEST_POINTS):
            own = points[labels == label]
            across = _across_m(own) / radius_m
            if across > _LEAST_RADII and not any(
                0.9 * len(each) < len(own) and (own[0] == each).all(axis=1).any() for each in found.values()
            ):
                found[across > _MOST_RADII, -len(own), link, label] = own
    return [found[key] for key in sorted(found)][:_MOST_CLUSTERS]


def _across_m(points: Array) -> float:
    centred = points - points.mean(axis=0)
    low, high = np.percentile(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], (1, 99))
    return float(high - low)


def _without_planes(points: Array, radius_m: float, noise_m: float) -> Array:
    rng, thickness_m = np.random.default_rng(0), max(1.5 * noise_m, 0.03 * radius_m)
    for _ in range(_MOST_PLANES):
        if len(points) < FEWEST_POINTS or _across_m(points) < _PLANE_RADII * radius_m:
            break
        a, b, c = points[rng.integers(len(points), size=(3, _PLANES_TRIED))].astype(np.float64)
        normals, sample = np.cross(b - a, c - a), points[:: len(points) // 1000 + 1]
        lengths = np.linalg.norm(normals, axis=1)
        heights = (normals * a).sum(axis=1)
        best = (abs(sample @ normals.T - heights) < thickness_m * lengths).sum(axis=0).argmax()
        flat = abs(points @ normals[best] - heights[best]) < thickness_m * lengths[best]
        if flat.mean() < _PLANE_SHARE or _across_m(points[flat]) < _PLANE_RADII * radius_m:
            break
        points = points[~flat]
    return points
