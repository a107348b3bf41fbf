"""The network's evidence on a pose."""

import math

import numpy as np

from berthsight.models.confidence import NETWORK_CUES
from berthsight.models.network import GRID
from berthsight.vision.network.belief import agreement
from berthsight.vision.verification.subject import Subject

# The agreement of a network that is nearly sure of every cell. It brings that cue to the scale of the others.
_FULL_AGREEMENT = 4.0
# The network's own fit is good to about this many cells, so a pose that is nearer to it gains no more.
_NEAR_CELLS = 0.3


def network_cues(subject: Subject) -> dict[str, float]:
    """All are zero at close range, which the network has not learnt."""
    model, pose = subject.model, subject.pose
    if model.network is None:
        return {}
    if subject.close:
        return dict.fromkeys(NETWORK_CUES, 0.0)
    look = subject.looks.about(pose)
    regions, overlap = agreement(model, look.belief, pose)
    points = model.views.surface_points[subject.node, :, :3]
    fitted = look.belief.modality(model).fit(pose).pose
    cell_m = 2 * look.belief.aim.half_slope / GRID * math.hypot(*pose.apply(model.mesh.centre))
    moves = (fitted.apply(points) - pose.apply(points)) @ look.belief.aim.camera_from_crop
    # What all the points share in depth is a change of range, which shows only as a change of size.
    moves[:, 2] -= moves[:, 2].mean() * (1 - look.belief.aim.half_slope / 2)
    gap = math.sqrt(np.square(moves).sum(axis=1).mean()) / cell_m
    return {
        "region_agreement": regions / _FULL_AGREEMENT,
        "region_shortfall": (regions - look.poses.scores.max(initial=regions)) / _FULL_AGREEMENT,
        "silhouette_overlap": overlap,
        "belief_nearness": -math.log(1 + (gap / _NEAR_CELLS) ** 2) / 6,
    }
