"""Which region a point of the surface is in, and which part of each view a crop should hold."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from berthsight.geometry.hinges import Linkage
from berthsight.geometry.mesh import Mesh
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array

_VOXELS = 120_000
# Half a crop's side, in deviations of the silhouette along its length; but no more than this many roots of its area,
# or a long, thin craft would fill too few cells.
_DEVIATIONS, _ROOTS_OF_AREA = 2.5, 1.45


def anchors(linkage: Linkage, points: Array, parts: Array) -> Array:
    """(..., 3) the places that give body points their regions: their own, or on a leaf, their feet on its line.

    Those do not move as a hinge turns, so a belief gives the bus's pose with no angle known.
    """
    places = points.copy()
    for part, leaf in enumerate(linkage.leaves, 1):
        places[parts == part] = leaf.point_m + np.outer((points[parts == part] - leaf.point_m) @ leaf.axis, leaf.axis)
    return places


def stored_anchors(model: TargetModel) -> Array:
    """(nodes, k, 3) float32 `anchors` spread over each node's view."""
    if model.part_views is None:
        return np.ascontiguousarray(model.views.surface_points[..., :3])
    points = model.part_views.surface_points
    return anchors(model.linkage, points[..., :3], points[..., -1])


class RegionMap:
    """The nearest region's class for each voxel of the mesh's bounding box."""

    def __init__(self, mesh: Mesh, centres_m: Array) -> None:
        sides = np.maximum(np.ptp(mesh.bounds, axis=0), 0.02 * mesh.radius)
        self._origin, self._voxel_m = mesh.bounds[0], float(sides.prod() / _VOXELS) ** (1 / 3)
        self._shape = np.ceil(sides / self._voxel_m).astype(int)
        places = self._origin + (np.indices(self._shape.tolist()).reshape(3, -1).T + 0.5) * self._voxel_m
        self._classes = (1 + KDTree(centres_m).query(places)[1]).astype(np.uint8).reshape(self._shape)

    def classes_of(self, points: Array) -> Array:
        """(...,) uint8 for (..., 3) `anchors`."""
        voxels = np.clip(((points - self._origin) / self._voxel_m).astype(int), 0, self._shape - 1)
        return self._classes[voxels[..., 0], voxels[..., 1], voxels[..., 2]]


def region_map_of(model: TargetModel) -> RegionMap:
    assert model.network is not None
    return RegionMap(model.mesh, model.network.region_centres_m)


@dataclass(frozen=True, eq=False)
class Framing:
    """The dense middle of each node's view."""

    middles: Array
    """(nodes, 3) body points."""
    half_sides_m: Array
    """(nodes,)."""


def framing_of(model: TargetModel) -> Framing:
    rotations = model.sphere.rotations
    points = np.einsum("nij,nkj->nki", rotations, model.views.surface_points[..., :3].astype(np.float64))
    middles = (np.median(points, axis=1) + points.mean(axis=1)) / 2
    arms = (points - middles[:, None])[..., :2]
    deviations = np.sqrt(np.linalg.eigvalsh(np.einsum("nki,nkj->nij", arms, arms) / arms.shape[1])[:, -1])
    half_sides = np.minimum(_DEVIATIONS * deviations, _ROOTS_OF_AREA * np.sqrt(model.signatures.areas_m2))
    return Framing(np.einsum("nij,ni->nj", rotations, middles), np.maximum(half_sides, 0.05 * model.mesh.radius))
