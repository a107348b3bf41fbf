"""The evidence of edges: whether the model's lie on the image's, at three sizes."""

import math

import numpy as np

from berthsight.fitting.edges.fit import fit_edges, fit_pass
from berthsight.fitting.edges.refinement import magnified
from berthsight.vision.search.hypotheses import ROUGH
from berthsight.vision.verification.subject import VERIFIED_PX, Subject

_COARSE_PX = VERIFIED_PX // 2
_COARSE = np.array([fit_pass(1, 5, 128, (1.0, 0.8), 2)])
_STILL = np.array([fit_pass(1, 6, 64, (1.3, 1.3), 0)])


def edge_support_cues(subject: Subject) -> dict[str, float]:
    model, node, size_px, fit, points = subject.model, subject.node, subject.size_px, subject.fit, subject.points
    views, coarse = model.views, subject.pyramid.at(magnified(model, _COARSE_PX) / size_px)
    template_support = discriminative_support = 0.0
    if not subject.close:
        # Of a hinged target, these two cues judge the bus alone.
        parts = model.part_views
        core = parts.bus if parts else views
        small = subject.pyramid.at(2 * ROUGH.radius_px / size_px * views.radii_m[node] / core.core_radii_m[node])
        template_support = fit_edges(core.coarse_points[node], fit.pose, small, _COARSE).summary.support
        chosen = parts.bus_telltales[node] if parts else points[model.telltales[node]]
        chosen_fit = fit_edges(chosen, subject.pose, subject.level, _STILL)
        discriminative_support = chosen_fit.summary.seen_support
    return {
        "outline_support": fit.summary.outline_support,
        "inner_support": fit.summary.inner_support,
        "seen_support": fit.summary.seen_support,
        "coarse_support": fit_edges(points, fit.pose, coarse, _COARSE).summary.support,
        "template_support": template_support,
        "discriminative_support": discriminative_support,
        "edge_length": min(math.log(size_px / _COARSE_PX), 0.0),
        "unseen": fit.summary.unseen,
    }
