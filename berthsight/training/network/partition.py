"""Cutting the surface that can be seen into regions of about one size."""

import numpy as np
from scipy.spatial import KDTree

from berthsight.models.model import TargetModel
from berthsight.models.network import REGIONS
from berthsight.numerics.arrays import Array
from berthsight.vision.network.regions import stored_anchors

_SAMPLES, _LLOYD_STEPS = 25_000, 8


def region_centres(model: TargetModel) -> Array:
    """(REGIONS, 3) by farthest points, so that a lone antenna gets regions of its own, then by Lloyd's steps."""
    points = stored_anchors(model).reshape(-1, 3).astype(np.float64)
    points = points[np.random.default_rng(0).permutation(len(points))[:_SAMPLES]]
    centres, gaps = np.empty((REGIONS, 3)), np.full(len(points), np.inf)
    for centre in centres:
        centre[:] = points[gaps.argmax()]
        gaps = np.minimum(gaps, np.square(points - centre).sum(axis=1))
    for _ in range(_LLOYD_STEPS):
        owners = KDTree(centres).query(points)[1]
        counts = np.bincount(owners, minlength=REGIONS)[:, None]
        sums = np.column_stack([np.bincount(owners, points[:, axis], REGIONS) for axis in range(3)])
        centres = np.where(counts > 0, sums / np.maximum(counts, 1), centres)
    return centres
