"""What the trainer learns from synthetic frames: how far a fit of this target can be trusted."""

from dataclasses import dataclass, field

import numpy as np

from berthsight.numerics.arrays import Array

# The evidence about a pose that verification weighs, in the order of the weights. Stored weights depend on each cue's
# definition in `vision`, so a changed cue needs a new name here and a migration.
CUES = (
    "outline_support",
    "inner_support",
    "seen_support",
    "coarse_support",
    "template_support",
    "discriminative_support",
    "shading",
    "facets",
    "detail",
    "edges_explained",
    "edges_contained_on_sky",
    "edges_contained_on_ground",
    "blob_contained_on_sky",
    "blob_contained_on_ground",
    "blob_filled",
    "lit_parts_present",
    "edge_length",
    "busy_background",
    "unseen",
)
# A model with a network weighs these too, after those.
NETWORK_CUES = ("region_agreement", "region_shortfall", "silhouette_overlap", "belief_nearness")
# The same for a pair of poses: how far the first leads by the cues above, then what shows only where they differ.
PAIRWISE_CUES = ("lead", "own_outline_support", "own_inner_support", "own_lit_pixels")


@dataclass(frozen=True, eq=False)
class Calibration:
    """Weights have a row for a target that is wholly in view, and a row for one that overflows the frame."""

    rank_weights: Array
    """(2, cues) log-odds between rival poses."""
    fit_weights: Array
    """(2, cues + 2) log-odds that a pose explains the frame; the last two are for its lead and the constant."""
    pairwise_weights: Array = field(metadata={"key": "duel_weights"})
    """(pairwise cues,) log-odds between two poses that have been compared where they differ."""
    covariance_scale: Array
    """(2,) from the edge fit's own covariance to a true one."""
    true_mesh_support: Array
    """(2,) the edge support that a craft which is exactly its mesh seldom falls below."""
    signature_deviations: Array
    """(4,) the signature method's errors: tilt and roll in radians, sideways in radii, and range as a share."""
    signature_probability: float
    """The share of the signature method's accepted poses that were right."""
    coverage_weight: float = field(default=6.0, metadata={"since": 2})
    """Log-odds between rivals for covering all of the frame's landmarks. The cues see only a pose's surroundings."""
    belief_scale: float = field(default=0.6, metadata={"since": 2})
    """From the covariance of a fit to the network's belief to a true one."""


# What each tracked frame shows of the track's health, in the order of the monitor's weights. As with `CUES`, a changed
# definition in `tracking/monitor.py` needs a new name and a migration.
SIGNS = ("support", "weakest_support", "support_kept", "weakest_kept", "firmness", "share_seen")
VERIFIED_LIMIT = 10.0
"""Verification's log-odds say no more past this, either way."""


@dataclass(frozen=True, eq=False)
class Monitor:
    """Log-likelihood ratios of a right fit to a slipped one, for a target wholly in view and for one that overflows."""

    frame_weights: Array
    """(2, signs + 1); the last is the constant."""
    verified_weights: Array
    """(2, 3) for that ratio, verification's log-odds, and the constant."""


DEFAULT_MONITOR = Monitor(
    np.array([(0.35, 1.76, 1.05, 0.7, 1.95, 0.7, 3.68), (0.35, 1.03, 1.05, 0.7, 0.99, 0.7, 2.66)]),
    np.array([(0.72, 0.33, -0.5), (0.58, 0.22, -0.14)]),
)
"""Fitted to several craft at once. A model of format 1 or 2 has these, and the trainer starts from them."""
