"""Splitting a scene's points into things that may be the target."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from berthsight.fitting.surface.fit import FEWEST_POINTS
from berthsight.numerics.arrays import Array
from berthsight.vision.points.planes import on_plane_of, thickness_m

# Points are merged in cubes of this many radii, and cubes this many radii apart are linked: loosely, then tightly.
_CUBE_RADII, _LINKS_RADII = 0.07, (0.45, 0.15)
# A floor or a wall is a plane that holds this share of the points, and is this many radii across.
_PLANE_SHARE, _PLANE_RADII, _MOST_PLANES = 0.1, 3.0, 3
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
        for label in np.flatnonzero(np.bincount(labels) >= FEWEST_POINTS).tolist():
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
    for _ in range(_MOST_PLANES):
        if len(points) < FEWEST_POINTS or _across_m(points) < _PLANE_RADII * radius_m:
            break
        flat = on_plane_of(points, points, thickness_m(radius_m, noise_m))
        if flat.mean() < _PLANE_SHARE or _across_m(points[flat]) < _PLANE_RADII * radius_m:
            break
        points = points[~flat]
    return points
