"""Growing one entropy tree for each node of the sphere."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.sphere import Sphere, geodesic_sphere, view_pose, view_rotation
from berthsight.models.trees import LEAF, Trees
from berthsight.models.views import SIGNATURE_BINS, VIEW_DISTANCE_RADII, Signatures
from berthsight.numerics.arrays import Array
from berthsight.vision.signature.method import DrawnOutline, draw_outline
from berthsight.vision.signature.recognition import ask_trees, roll_bins

MOST_BINS_ON_A_PATH = 10
# Views within this many edge lengths of a node are "in", and those out to the second figure are "out".
_IN_EDGES, _OUT_EDGES = 1.0, 3.0
# At run time a roll comes from correlation, so a view's does here too, within this many bins of its true one.
_ROLL_BINS = 12
# Trees are taught a slightly wider "in" than they are tested on, since a missed node costs more than an extra one.
_TAUGHT_IN_EDGES = 1.1
_BLENDS, _BINS_TRIED = 600, 120
# Silhouettes are drawn to cover this many pixels, within these lengths: a spindly craft's signature is the noisier.
_COVERED_PX, _LENGTHS_PX = 13_000, (160, 400)
_OUTLINE_POINTS = 120


@dataclass(frozen=True, eq=False)
class Shapes:
    """Signatures from many directions, each scaled to unit area. They are drawn once and shared by every tree."""

    directions: Array
    rotations: Array
    radii: Array
    spectra: Array

    @staticmethod
    def of(directions: Array, outlines: list[DrawnOutline]) -> "Shapes":
        radii = np.array([each.signature.radii / math.sqrt(each.signature.area) for each in outlines], dtype=np.float32)
        rotations = np.array([view_rotation(direction) for direction in directions])
        return Shapes(directions, rotations, radii, np.fft.rfft(radii))


def signature_px(mesh: Mesh) -> int:
    """How many pixels long to draw the mesh's silhouettes."""
    signatures = [outline_from(mesh, _LENGTHS_PX[0], direction).signature for direction in geodesic_sphere(1).nodes]
    filled = np.median(
        [each.area / (each.radii + np.roll(each.radii, SIGNATURE_BINS // 2)).max() ** 2 for each in signatures]
    )
    return int(np.clip(math.sqrt(_COVERED_PX / filled), *_LENGTHS_PX))


def outline_from(mesh: Mesh, length_px: int, direction: Array) -> DrawnOutline:
    # Seen exactly edge-on, a flat part covers no pixel; from a hair to one side it does.
    for nudge in (0.0, 0.02, 0.08):
        pose = view_pose(mesh, direction + nudge * np.array([0.5, 0.6, 0.7]), VIEW_DISTANCE_RADII * mesh.radius)
        if outline := draw_outline(mesh, pose, length_px):
            return outline
    raise InputError("the mesh is too thin to see from one side; it needs faces that enclose or span an area")


def gather_signatures(mesh: Mesh, outlines: list[DrawnOutline]) -> Signatures:
    distance = VIEW_DISTANCE_RADII * mesh.radius
    return Signatures(
        distance,
        np.array([each.signature.radii * distance for each in outlines], dtype=np.float32),
        np.array([each.signature.area * distance**2 for each in outlines]),
        np.array([each.signature.centroid * distance for each in outlines]),
        np.array([each.points[:: SIGNATURE_BINS // _OUTLINE_POINTS] for each in outlines], dtype=np.float32),
    )


def grow_tree(sphere: Sphere, signatures: Signatures, training: Shapes, unseen: Shapes, seed: int, node: int) -> Trees:
    """One node's tree, and its accuracy on the unseen directions."""
    from sklearn.tree import DecisionTreeClassifier

    scale = math.sqrt(signatures.areas_m2[node])
    rows, rolls, _ = _neighbours(sphere, signatures, training, node)
    radii = sliding_window_view(np.tile(training.radii[rows], 2), SIGNATURE_BINS, axis=1)[np.arange(len(rows)), rolls]
    rng = np.random.default_rng((seed, node))
    radii, directions = _with_blends(sphere, node, radii * np.float32(scale), training.directions[rows], rng)
    inside = directions @ sphere.nodes[node] > math.cos(_TAUGHT_IN_EDGES * sphere.edge_angle)
    classifier = DecisionTreeClassifier(
        criterion="entropy",
        # Entropy picks among random thresholds. The best of all thresholds hugs the training views, and does worse.
        splitter="random",
        max_features=_BINS_TRIED,
        max_depth=MOST_BINS_ON_A_PATH,
        min_samples_split=4,
        min_impurity_decrease=1e-3,
        class_weight="balanced",
        random_state=int(rng.integers(2**31)),
    )
    tree = classifier.fit(radii, inside).tree_
    leaves = tree.children_left < 0
    grown = Trees(
        np.zeros(1, dtype=np.int32),
        np.where(leaves, LEAF, tree.feature).astype(np.int16),
        np.where(leaves, classifier.classes_[tree.value[:, 0].argmax(axis=1)], tree.threshold).astype(np.float32),
        np.column_stack((tree.children_left, tree.children_right)).astype(np.int32),
        np.zeros(1),
    )
    rows, rolls, inside = _neighbours(sphere, signatures, unseen, node)
    said = ask_trees(grown, np.zeros_like(rows), unseen.radii, rows, rolls, np.full(len(rows), scale))
    recalls = [(said == inside)[inside == kind].mean() for kind in np.unique(inside)]
    return replace(grown, accuracy=np.array([np.mean(recalls)]))


def gather_trees(trees: list[Trees]) -> Trees:
    roots = np.cumsum([0] + [len(tree.bins) for tree in trees[:-1]], dtype=np.int32)
    children = [np.where(tree.children < 0, -1, tree.children + root) for tree, root in zip(trees, roots, strict=True)]
    return Trees(
        roots,
        np.concatenate([tree.bins for tree in trees]),
        np.concatenate([tree.thresholds_m for tree in trees]),
        np.concatenate(children).astype(np.int32),
        np.concatenate([tree.accuracy for tree in trees]),
    )


def _neighbours(sphere: Sphere, signatures: Signatures, shapes: Shapes, node: int) -> tuple[Array, Array, Array]:
    """The rows of the shapes round a node, the rolls that turn them back to the node's, and which are "in"."""
    nearness = shapes.directions @ sphere.nodes[node]
    rows = np.flatnonzero(nearness > math.cos(_OUT_EDGES * sphere.edge_angle))
    true_rolls = roll_bins(shapes.rotations[rows] @ sphere.rotations[node].T)
    spectrum = np.fft.rfft(signatures.radii_m[node]).conj()
    correlations = np.fft.irfft(shapes.spectra[rows] * spectrum, SIGNATURE_BINS)
    tried = (true_rolls[:, None] + np.arange(-_ROLL_BINS, _ROLL_BINS + 1)) % SIGNATURE_BINS
    rolls = tried[np.arange(len(rows)), np.take_along_axis(correlations, tried, axis=1).argmax(axis=1)]
    return rows, rolls, nearness[rows] > math.cos(_IN_EDGES * sphere.edge_angle)


def _with_blends(
    sphere: Sphere, node: int, radii: Array, directions: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The views, and more between adjacent ones near the border of "in", by blending instead of drawing."""
    near = np.flatnonzero(directions @ sphere.nodes[node] > math.cos(2 * sphere.edge_angle))
    adjacent = np.argpartition(-directions[near] @ directions.T, 6, axis=1)[:, :7]
    picks = rng.integers(len(near), size=_BLENDS)
    one, other = near[picks], adjacent[picks, rng.integers(7, size=_BLENDS)]
    share = rng.random((_BLENDS, 1), dtype=np.float32)
    between = share * directions[one] + (1 - share) * directions[other]
    between /= np.linalg.norm(between, axis=1, keepdims=True)
    return np.vstack((radii, share * radii[one] + (1 - share) * radii[other])), np.vstack((directions, between))
