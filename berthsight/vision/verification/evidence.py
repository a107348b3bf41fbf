"""The terms of evidence on one pose. Its log-odds are the sum of their cues, each times its calibrated weight."""

from collections.abc import Callable

import numpy as np

from berthsight.fitting.edges.refinement import shares_in_view
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel, cue_names
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import Stage
from berthsight.vision.network.evidence import network_cues
from berthsight.vision.network.looks import Looks
from berthsight.vision.verification.appearance import appearance_cues
from berthsight.vision.verification.edge_support import edge_support_cues
from berthsight.vision.verification.posterior import Candidate
from berthsight.vision.verification.subject import Subject, fitted_subject

EvidenceTerm = Callable[[Subject], dict[str, float] | None]
"""Gives some of the model's `cue_names` by name, or None for a pose that it cannot judge, which is then dropped."""

TERMS: tuple[EvidenceTerm, ...] = (appearance_cues, edge_support_cues, network_cues)
_FRAMED_SHARE = 0.85


def verify(
    model: TargetModel,
    pyramid: Pyramid,
    pose: Pose,
    stage: Stage,
    sun: Array | None,
    fitted_on: Array | None = None,
    looks: Looks | None = None,
) -> Candidate | None:
    """Measure every cue for a nearly right pose. It is fitted first, unless it comes with the points of its fit."""
    subject = fitted_subject(model, pyramid, looks or Looks(model, pyramid), pose, stage, sun, fitted_on)
    if subject is None:
        return None
    cues: dict[str, float] = {}
    for term in TERMS:
        if (measured := term(subject)) is None:
            return None
        cues |= measured
    # The weights expect a little of a whole target to be out of the frame, and most of a close one.
    framed, unmasked = shares_in_view(model, pyramid.camera, subject.pose)
    missing = 1 - unmasked / max(framed, 1e-9) if subject.close else max(_FRAMED_SHARE - framed, 0) + framed - unmasked
    return Candidate(subject.pose, np.array([cues[name] for name in cue_names(model)]), subject.close, stage, missing)
