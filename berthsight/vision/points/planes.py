"""Floors and walls among points."""

import numpy as np

from berthsight.numerics.arrays import Array

# So many planes through three of the points are tried, each on a sample of this many.
_TRIED, _SAMPLE = 100, 400


def thickness_m(radius_m: float, noise_m: float) -> float:
    """How far a floor's points may lie from it, beside a target of this size."""
    return min(max(2 * noise_m, 0.02 * radius_m), 0.12 * radius_m)


def on_plane_of(scene: Array, points: Array, within_m: float) -> Array:
    """(n,) whether each of `points` lies on the plane that holds the most of (m, 3) `scene`."""
    sample = scene[:: len(scene) // _SAMPLE + 1].astype(np.float64)
    a, b, c = sample[np.random.default_rng(0).integers(len(sample), size=(3, _TRIED))]
    normals = np.cross(b - a, c - a)
    held = abs(sample @ normals.T - (normals * a).sum(axis=1)) < within_m * np.linalg.norm(normals, axis=1)
    if len(flat := sample[held[:, held.sum(axis=0).argmax()]]) < 3:
        return np.zeros(len(points), bool)
    middle = flat.mean(axis=0)
    return abs((points - middle) @ np.linalg.eigh((flat - middle).T @ (flat - middle))[1][:, 0]) < within_m
