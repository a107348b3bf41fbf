"""A target's large flat parts, found from its shape alone. Any of them may be on a hinge that nobody declared."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array

_SAMPLES = 3000
# In radii: samples this near are neighbours, and a sheet is no thicker than this.
_NEIGHBOURS, _THICKEST = 0.08, 0.03
_PARALLEL_COSINE = 0.9
# A sheet counts if it is this share of what the views see; and the rest is a bus if it is this share.
_LEAST_SHARE, _LEAST_BUS_SHARE = 0.05, 0.1
# The margin of a sheet's box, in radii, which takes in its frame.
_MARGIN = 0.02


@dataclass(frozen=True, eq=False)
class Appendage:
    middle_m: Array
    axes: Array
    """(3, 3) rows: out from the bus, which is the line that a wing turns about; across; and the normal."""
    half_sides_m: Array
    """(3,) along those."""

    def holds(self, points: Array) -> Array:
        """(...,) for (..., 3) body points."""
        return (abs((points - self.middle_m) @ self.axes.T) <= self.half_sides_m).min(axis=-1)


def appendages_of(model: TargetModel) -> tuple[Appendage, ...]:
    """Sheets, which are seen from both sides in one place. There are none if they would leave no bus."""
    radius, spots = model.mesh.radius, model.views.surface_points.reshape(-1, 7)
    spots = spots[np.random.default_rng(0).choice(len(spots), _SAMPLES)].astype(np.float64)
    places, normals = spots[:, :3] / radius, spots[:, 3:6]
    one, other = KDTree(places).query_pairs(_NEIGHBOURS, output_type="ndarray").T
    cosines = np.einsum("ij,ij->i", normals[one], normals[other])
    level = abs(np.einsum("ij,ij->i", places[one] - places[other], normals[one])) < _THICKEST
    two_sided, opposed = np.zeros(_SAMPLES, dtype=bool), level & (cosines < -_PARALLEL_COSINE)
    two_sided[one[opposed]] = two_sided[other[opposed]] = True
    joined = level & (abs(cosines) > _PARALLEL_COSINE) & two_sided[one] & two_sided[other]
    labels = connected_components(coo_array((joined[joined], (one[joined], other[joined])), (_SAMPLES,) * 2), False)[1]
    sheets = [labels == label for label in np.flatnonzero(np.bincount(labels) >= _LEAST_SHARE * _SAMPLES)]
    sheets = [each for each in sheets if np.linalg.eigvalsh(np.cov(places[each].T))[0] < (_THICKEST / 1.5) ** 2]
    rest = places[~np.any([np.zeros(_SAMPLES, dtype=bool), *sheets], axis=0)]
    if len(rest) < _LEAST_BUS_SHARE * _SAMPLES:
        return ()
    return tuple(_boxed(radius * places[each], radius * np.median(rest, axis=0), _MARGIN * radius) for each in sheets)


def fixed_appendages(model: TargetModel) -> tuple[Appendage, ...]:
    """Those that are on no free hinge."""
    found = model.derived(appendages_of)
    if not model.part_views:
        return found
    spots = model.part_views.surface_points[::16].reshape(-1, 8)
    return tuple(
        each for each in found if 2 * each.holds(spots[spots[:, -1] > 0, :3]).sum() < each.holds(spots[:, :3]).sum()
    )


def off_appendages(model: TargetModel, points: Array) -> Array:
    """(...,) which of (..., 3) points, at the stored angles, are on none."""
    off = np.ones(points.shape[:-1], dtype=bool)
    for each in model.derived(appendages_of):
        off &= ~each.holds(points)
    return off


def without_appendages(model: TargetModel) -> TargetModel:
    """The rest, as a rigid target, for fitting edges alone. Its stored points lack those that an appendage hid."""
    mesh, views, on_bus = model.mesh, model.views, off_appendages(model, model.mesh.vertices)

    def bus_first(table: Array) -> Array:
        """Each view's points of the bus, over and over."""
        kept = off_appendages(model, table[..., :3])
        slots = np.arange(table.shape[1]) % np.maximum(kept.sum(axis=1, keepdims=True), 1)
        rows = np.take_along_axis(np.argsort(~kept, axis=1, kind="stable"), slots, axis=1)
        return table[np.arange(len(table))[:, None], rows]

    views = replace(views, edge_points=bus_first(views.edge_points), surface_points=bus_first(views.surface_points))
    faces = on_bus[mesh.faces].max(axis=1)
    paint = {name: getattr(mesh, name)[faces] for name in ("faces", "colours", "face_texture", "corner_uv")}
    edges = model.edges.where(on_bus[model.edges.ends].max(axis=1))
    return replace(
        model, mesh=replace(mesh, **paint), edges=edges, views=views, hinges=(), part_views=None, network=None
    )


def _boxed(points: Array, bus_middle: Array, margin_m: float) -> Appendage:
    plane = np.linalg.eigh(np.cov(points.T))[1].T
    corners = cv2.boxPoints(cv2.minAreaRect((points @ plane[1:].T).astype(np.float32))).astype(np.float64)
    sides = np.diff(corners[:3], axis=0) @ plane[1:]
    longer = max(sides, key=lambda side: float(side @ side))
    sides = np.array([longer, np.cross(plane[0], longer)]) / (np.linalg.norm(longer) + 1e-300)
    outwards = sides @ (points.mean(axis=0) - bus_middle)
    out = sides[abs(outwards).argmax()] * np.copysign(1, outwards[abs(outwards).argmax()])
    axes = np.array([out, np.cross(plane[0], out), plane[0]])
    low, high = (points @ axes.T).min(axis=0), (points @ axes.T).max(axis=0)
    return Appendage((low + high) / 2 @ axes, axes, (high - low) / 2 + margin_m)
