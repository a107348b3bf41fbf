"""Many rough poses at once, improved and thinned out on the stored views, with no drawing of the mesh."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from berthsight.fitting.edges.fit import fit_in_place, fit_pass
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.camera import pixel_from_slopes
from berthsight.geometry.hinges import HingedPose
from berthsight.geometry.joints import NO_JOINTS
from berthsight.geometry.pose import Pose
from berthsight.geometry.sphere import nearest_node
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.interpolation import bilinear
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import rotate, take, take_row, transform
from berthsight.vision.lighting import NO_SUN, fit_light, lighting_tables
from berthsight.vision.search.hinge_sweep import part_points, placed_points, swept_angles


@dataclass(frozen=True, eq=False)
class Refinement:
    """One level of the coarse-to-fine cascade."""

    radius_px: float
    """The frame is shrunk until the target has about this radius."""
    schedule: Array
    shading_weight: float
    coarse: bool = False
    sweeps: bool = False
    """Whether hinges are searched over their whole ranges, even where their angles are known."""


ROUGH = Refinement(30, np.array([fit_pass(1, 5, 48, (2.5, 1.5), 2), fit_pass(1, 4, 64, (1.5, 0.8), 3)]), 0.0, True)
MIDDLE = Refinement(
    50, np.array([fit_pass(1, 5, 80, (2.0, 1.2), 3), fit_pass(1, 4, 128, (1.2, 0.8), 3)]), 0.2, sweeps=True
)
FINE = Refinement(
    70, np.array([fit_pass(1, 5, 128, (2.0, 1.0), 3), fit_pass(1, 4, 256, (1.0, 0.8), 3)]), 0.25, sweeps=True
)
PROBE = Refinement(80, np.array([fit_pass(1, 4, 96, (1.5, 1.0), 2), fit_pass(1, 3, 160, (1.0, 0.8), 3)]), 0.4)
# What covering all of a frame's landmarks adds to a score. Without it, a small pose on one bright panel wins.
_COVERAGE_WEIGHT = 0.2


@dataclass(frozen=True, eq=False)
class Hypotheses:
    rotations: Array
    """(n, 3, 3)."""
    translations: Array
    """(n, 3)."""
    scores: Array
    """(n,) higher is better; comparable only within one refinement."""
    angles: Array | None = None
    """(n, hinges) for a hinged target, with NaN for any that is not known. None if none is."""
    joints: Array = field(default_factory=lambda: NO_JOINTS)

    @staticmethod
    def of(poses: Sequence[Pose]) -> Hypotheses:
        rotations = np.array([pose.rotation for pose in poses]).reshape(-1, 3, 3)
        plain = Hypotheses(
            rotations, np.array([pose.translation for pose in poses]).reshape(-1, 3), np.zeros(len(poses))
        )
        hinged = next((pose for pose in poses if isinstance(pose, HingedPose)), None)
        if hinged is None:
            return plain
        angles = [pose.angles_rad if isinstance(pose, HingedPose) else np.nan * hinged.angles_rad for pose in poses]
        return replace(plain, angles=np.array(angles), joints=hinged.joints)

    def at_angles_of(self, pose: Pose) -> Hypotheses:
        if not isinstance(pose, HingedPose):
            return self
        return replace(self, angles=np.tile(pose.angles_rad, (len(self), 1)), joints=pose.joints)

    def angles_or_nan(self, hinges: int) -> Array:
        return np.full((len(self), hinges), np.nan) if self.angles is None else self.angles

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, rows: Array | slice) -> Hypotheses:
        angles = None if self.angles is None else self.angles[rows]
        return Hypotheses(self.rotations[rows], self.translations[rows], self.scores[rows], angles, self.joints)

    def __add__(self, other: Hypotheses) -> Hypotheses:
        rotations, translations = (self.rotations, other.rotations), (self.translations, other.translations)
        both = Hypotheses(np.vstack(rotations), np.vstack(translations), np.hstack((self.scores, other.scores)))
        hinged = other if self.angles is None else self
        if hinged.angles is None:
            return both
        angles = [each.angles_or_nan(hinged.angles.shape[1]) for each in (self, other)]
        return replace(both, angles=np.vstack(angles), joints=hinged.joints)

    def poses(self) -> list[Pose]:
        poses = [Pose(*parts) for parts in zip(self.rotations, self.translations, strict=True)]
        if self.angles is None:
            return poses
        return [
            pose if np.isnan(angles).any() else HingedPose(pose.rotation, pose.translation, angles, self.joints)
            for pose, angles in zip(poses, self.angles, strict=True)
        ]

    def best(self, model: TargetModel, count: int, apart_rad: float) -> Hypotheses:
        """The best few, in order, leaving out any that is near a better one."""
        order = np.argsort(-self.scores, kind="stable")
        centres = self.rotations @ model.mesh.centre + self.translations
        return self[_distinct(self.rotations, centres, order, count, apart_rad, model.mesh.radius)]


@dataclass(frozen=True, eq=False)
class Sight:
    """A frame, and what else there is to judge poses in it by."""

    pyramid: Pyramid
    sun_camera: Array | None = None
    landmarks: Array | None = None
    """As `Saliency.landmarks` gives them."""


def improve(model: TargetModel, sight: Sight, start: Hypotheses, refinement: Refinement) -> Hypotheses:
    """Fit each pose to the image's edges, and score it."""
    pyramid, sun = sight.pyramid, NO_SUN if sight.sun_camera is None else sight.sun_camera
    views, mesh = model.views, model.mesh
    eyes = -np.einsum("nij,ni->nj", start.rotations, start.translations) - mesh.centre
    nodes = (eyes @ model.sphere.nodes.T).argmax(axis=1)
    radii_px = (
        pyramid.camera.fx * views.core_radii_m[nodes] / np.maximum(np.linalg.norm(eyes, axis=1), 1e-9 * mesh.radius)
    )
    levels = np.array([pyramid.index_for(refinement.radius_px / radius) for radius in radii_px.tolist()], dtype=int)
    rotations, translations, scores = start.rotations.copy(), start.translations.copy(), np.zeros(len(start))
    points, surface = views.coarse_points if refinement.coarse else views.edge_points, views.surface_points
    outline, linkage, angles = views.edge_points, model.linkage, np.empty((len(start), 0))
    if parts := model.part_views:
        # Each pose gets tables of its own, in place of a node's.
        angles, nodes = _started_angles(model, pyramid, start, levels, refinement.sweeps), np.arange(len(start))
        points = part_points(model, parts.edge_points, rotations, translations, angles)
    groups = [(pyramid[index], np.flatnonzero(levels == index)) for index in set(levels.tolist())]
    for level, rows in groups:
        pixels, hinges = (level.image, level.lens, level.clearance), (linkage.joints, angles)
        _fit_all(rows, nodes, rotations, translations, points, *pixels, refinement.schedule, *hinges, scores)
    if parts:
        surface = part_points(model, parts.surface_points, rotations, translations, angles)
        outline, surface = placed_points(model, points, angles), placed_points(model, surface, angles)
    for level, rows in groups if refinement.shading_weight else ():
        pixels, tables = (level.image, level.lens, level.clearance), lighting_tables(model)
        shading = _shade_all(rows, nodes, rotations, translations, surface, *pixels, tables, sun)
        scores[rows] += refinement.shading_weight * shading
    if sight.landmarks is not None:
        covered = _coverage(nodes, rotations, translations, outline, surface, sight.landmarks)
        scores += _COVERAGE_WEIGHT * covered * (scores > 0)
    # Small things match by chance more easily.
    scores *= np.minimum(1.0, radii_px / refinement.radius_px) ** 0.5
    fitted = Hypotheses(rotations, translations, scores, angles if parts else None, linkage.joints)
    return fitted[np.isfinite(translations).all(axis=1) & (scores > 0)]


def _started_angles(model: TargetModel, pyramid: Pyramid, start: Hypotheses, levels: Array, sweep_all: bool) -> Array:
    angles = start.angles_or_nan(len(model.hinges)).copy()
    wanted = np.isnan(angles).any(axis=1) | sweep_all
    for index in set(levels[wanted].tolist()):
        rows = wanted & (levels == index)
        angles[rows] = swept_angles(
            model, pyramid[index], start.rotations[rows], start.translations[rows], angles[rows]
        )
    return angles


def coverage(model: TargetModel, pose: Pose, landmarks: Array) -> float:
    """The share of a frame's landmarks that a pose covers."""
    one, node = Hypotheses.of([pose]), nearest_node(model.mesh, pose)
    tables = [model.views.edge_points, model.views.surface_points]
    if model.part_views and one.angles is not None:
        stored, node = (model.part_views.edge_points, model.part_views.surface_points), 0
        tables = [part_points(model, each, one.rotations, one.translations, one.angles) for each in stored]
        tables = [placed_points(model, each, one.angles) for each in tables]
    return float(_coverage(np.array([node]), one.rotations, one.translations, tables[0], tables[1], landmarks)[0])


@kernel
def _fit_all(
    rows: Array,
    nodes: Array,
    rotations: Array,
    translations: Array,
    edge_points: Array,
    image: Array,
    lens: Array,
    clearance: Array,
    schedule: Array,
    joints: Array,
    angles: Array,
    scores: Array,
) -> None:
    no_matrix, no_forms, pivot = np.empty((0, 0)), np.empty((0, 0, 0)), np.empty(3)
    no_offsets = np.empty((0, 2), np.float32)
    most = min(schedule[-1]["points"], edge_points.shape[1])
    for i in rows:
        summary, _, _ = fit_in_place(
            edge_points[nodes[i]],
            rotations[i],
            translations[i],
            image,
            lens,
            clearance,
            schedule,
            no_matrix,
            no_forms,
            joints,
            angles[i],
            pivot,
            no_matrix,
            no_offsets,
        )
        scores[i] = (summary.support + summary.seen_support) / 2 * math.sqrt(summary.lines / most)


@kernel
def _shade_all(
    rows: Array,
    nodes: Array,
    rotations: Array,
    translations: Array,
    surface_points: Array,
    image: Array,
    lens: Array,
    clearance: Array,
    tables: tuple,
    sun_camera: Array,
) -> Array:
    result, hint = np.zeros(len(rows)), np.empty(3)
    seen, greys = np.empty_like(surface_points[0]), np.empty(surface_points.shape[1], dtype=np.float32)
    for place in range(len(rows)):
        i, count = rows[place], 0
        points, rotation, translation = surface_points[nodes[i]], rotations[i], translations[i]
        for j in range(len(points)):
            x, y, z = transform(rotation, translation, take_row(points, j))
            u, v = pixel_from_slopes(x / z, y / z, lens)
            if z > 0 and 0 <= u < image.shape[1] - 1 and 0 <= v < image.shape[0] - 1:
                if len(clearance) and not clearance[int(v + 0.5), int(u + 0.5)]:
                    continue
                for column in range(points.shape[1]):
                    seen[count, column] = points[j, column]
                greys[count] = bilinear(image, u, v)
                count += 1
        hint[0], hint[1], hint[2] = rotate(rotation.T, take(sun_camera))
        result[place] = fit_light(seen[:count], greys[:count], tables, hint)[0] if count > 20 else 0.0
    return result


@kernel
def _coverage(
    nodes: Array, rotations: Array, translations: Array, edge_points: Array, surface_points: Array, landmarks: Array
) -> Array:
    """The share of the landmarks that lie near some point of each pose."""
    result, nearest = np.zeros(len(nodes)), np.empty(landmarks.shape[1], dtype=np.float32)
    edges, spots = min(edge_points.shape[1], 64), min(surface_points.shape[1], 32)
    for i in range(len(nodes)):
        nearest[:] = 1e6
        sum_x = sum_y = squares = 0.0
        for j in range(edges + spots):
            point = edge_points[nodes[i], j] if j < edges else surface_points[nodes[i], j - edges]
            x, y, z = transform(rotations[i], translations[i], take(point))
            u, v = np.float32(x / z), np.float32(y / z)
            sum_x, sum_y, squares = sum_x + x / z, sum_y + y / z, squares + (x * x + y * y) / (z * z)
            for k in range(len(nearest)):
                square = (landmarks[0, k] - u) ** 2 + (landmarks[1, k] - v) ** 2
                nearest[k] = square if square < nearest[k] else nearest[k]
        reach = 0.18**2 * (squares - (sum_x**2 + sum_y**2) / (edges + spots)) / (edges + spots)
        for square in nearest:
            result[i] += 1 / (1 + (square / reach) ** 2) / len(nearest)
    return result


@kernel
def _distinct(rotations: Array, centres: Array, order: Array, count: int, apart: float, radius: float) -> Array:
    kept, found = np.empty(count, dtype=np.int64), 0
    for i in order:
        if found == count:
            break
        distance = math.sqrt(centres[i, 0] ** 2 + centres[i, 1] ** 2 + centres[i, 2] ** 2)
        new = True
        for j in kept[:found]:
            trace = along = square = 0.0
            for row in range(3):
                gap = centres[j, row] - centres[i, row]
                along, square = along + gap * centres[i, row] / distance, square + gap * gap
                for column in range(3):
                    trace += rotations[i, row, column] * rotations[j, row, column]
            # Each way of differing is measured by how far it moves the outline, in radii.
            if (3 - trace) + (square - along**2) / radius**2 + (along / distance) ** 2 < apart**2:
                new = False
                break
        if new:
            kept[found] = i
            found += 1
    return kept[:found]
