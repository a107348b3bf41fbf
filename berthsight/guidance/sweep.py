"""Whether a free hinge can swing its part into the way to a port."""

import math
from functools import lru_cache

import numpy as np

from berthsight.geometry.hinges import Hinge, Leaf
from berthsight.geometry.mesh import Mesh
from berthsight.models.distance_field import DistanceField, build_distance_field, sweep_changes
from berthsight.numerics.arrays import Array


def swept_clearances(mesh: Mesh, hinge: Hinge, points: Array) -> Array:
    """Metres from each of (n, 3) body points to the nearest place that the hinge's leaves reach, or a little less."""
    clearances = np.full(len(points), math.inf)
    for leaf in hinge.leaves:
        field = _leaf_field(mesh, leaf)
        # Turning the points back is the same as turning the leaf.
        for change in sweep_changes(mesh, hinge, leaf, field.spacing_m):
            nearest = [field.nearest(*point)[0] for point in leaf.turn(-change).apply(points).tolist()]
            clearances = np.minimum(clearances, np.array(nearest) - field.spacing_m / 2)
    return clearances


@lru_cache(maxsize=16)
def _leaf_field(mesh: Mesh, leaf: Leaf) -> DistanceField:
    return build_distance_field(mesh.with_faces(leaf.faces))
