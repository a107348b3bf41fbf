"""From a signature to the sphere's nodes that it could have been seen from: roll by correlation, then the trees."""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation
from berthsight.models.model import TargetModel
from berthsight.models.trees import LEAF, Trees
from berthsight.models.views import SIGNATURE_BINS
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.vision.measurement import PRIOR_RAD
from berthsight.vision.signature.outline import Signature

# Nodes and rolls are tried a little further out than a prior may be.
_TRIED_RAD = 1.3 * PRIOR_RAD
# With no prior, the trees judge this many of the best correlations.
_SHORTLIST = 120


@dataclass(frozen=True, eq=False)
class Matches:
    """Nodes, best correlation first. One node may stand twice, at two rolls."""

    nodes: Array
    rolls: Array
    """Bins by which the signature is turned counter-clockwise from the node's."""
    recognised: Array
    """Whether the node's tree said "in"."""


def recognise(model: TargetModel, signature: Signature, prior: Pose | None) -> Matches:
    """Match a signature, with an optional prior in the frame of the camera that faces it."""
    shape = (signature.radii / math.sqrt(signature.area)).astype(np.float32)
    spectra, energies = model.derived(_spectra)
    nodes = np.arange(len(spectra))
    if prior is not None:
        nodes = np.flatnonzero(model.sphere.nodes @ -prior.rotation[2] > math.cos(_TRIED_RAD))
    errors = energies[nodes, None] - 2 * np.fft.irfft(spectra[nodes] * np.fft.rfft(shape), SIGNATURE_BINS)
    if prior is not None:
        expected = roll_bins(prior.rotation @ model.sphere.rotations[nodes].transpose(0, 2, 1))
        errors[_bins_apart(expected) > _TRIED_RAD * SIGNATURE_BINS / math.tau] = np.inf
    first = errors.argmin(axis=1)
    second = np.where(_bins_apart(first) > SIGNATURE_BINS // 8, errors, np.inf).argmin(axis=1)
    rows, rolls = np.tile(np.arange(len(nodes)), 2), np.concatenate((first, second))
    order = np.argsort(errors[rows, rolls], kind="stable")[: _SHORTLIST if prior is None else len(nodes)]
    nodes, rolls = nodes[rows[order]], rolls[order]
    scales = np.sqrt(model.signatures.areas_m2[nodes])
    return Matches(nodes, rolls, ask_trees(model.trees, nodes, shape[None], np.zeros_like(nodes), rolls, scales))


def node_pose(model: TargetModel, signature: Signature, node: int, roll: int) -> Pose:
    """The pose, before the facing camera, that a node and a roll stand for. Its range comes from the area."""
    signatures = model.signatures
    rolled = exp_rotation(np.array([0, 0, -roll * math.tau / SIGNATURE_BINS]))
    centre = rolled @ [*-signatures.centroids_m[node], math.sqrt(signatures.areas_m2[node] / signature.area)]
    rotation = rolled @ model.sphere.rotations[node]
    return Pose(rotation, centre - rotation @ model.mesh.centre)


def roll_bins(rotations: Array) -> Array:
    """The counter-clockwise twist of (n, 3, 3) rotations about the line of sight, in bins."""
    angles = np.arctan2(rotations[:, 0, 1] - rotations[:, 1, 0], rotations[:, 0, 0] + rotations[:, 1, 1])
    return np.rint(angles * SIGNATURE_BINS / math.tau).astype(np.int64) % SIGNATURE_BINS


def ask_trees(trees: Trees, nodes: Array, shapes: Array, rows: Array, rolls: Array, scales: Array) -> Array:
    """Whether each node's tree says "in" of a row of `shapes`, turned back by its roll and scaled to metres."""
    return _descend(trees.roots[nodes], trees.bins, trees.thresholds_m, trees.children, shapes, rows, rolls, scales)


def _bins_apart(rolls: Array) -> Array:
    """(n, 360) how far each bin is from each roll, the short way round."""
    apart = abs(np.arange(SIGNATURE_BINS, dtype=np.int16) - rolls[:, None].astype(np.int16))
    return np.minimum(apart, SIGNATURE_BINS - apart)


def _spectra(model: TargetModel) -> tuple[Array, Array]:
    shapes = (model.signatures.radii_m / np.sqrt(model.signatures.areas_m2)[:, None]).astype(np.float32)
    return np.fft.rfft(shapes).conj(), (shapes**2).sum(axis=1)


@kernel
def _descend(
    roots: Array,
    bins: Array,
    thresholds: Array,
    children: Array,
    shapes: Array,
    rows: Array,
    rolls: Array,
    scales: Array,
) -> Array:
    answers = np.empty(len(roots), dtype=np.bool_)
    for i in range(len(roots)):
        at = roots[i]
        while bins[at] != LEAF:
            radius = shapes[rows[i], (bins[at] + rolls[i]) % SIGNATURE_BINS] * scales[i]
            at = children[at, 0 if radius <= thresholds[at] else 1]
        answers[i] = thresholds[at] > 0
    return answers
