"""The steps of training, short of a whole one, which the session's fixtures make."""

from dataclasses import replace

import numpy as np
import pytest

from berthsight.cad import primitives
from berthsight.cad.mesh_edits import joined
from berthsight.geometry.edges import mesh_edges
from berthsight.geometry.sphere import geodesic_sphere
from berthsight.models.confidence import CUES
from berthsight.training.calibration import UNCALIBRATED, calibrate
from berthsight.training.trees import Shapes, grow_tree, outline_from
from berthsight.training.trial_frames import TrialFrames
from berthsight.training.trials import Trial, run_trial
from berthsight.training.views import take_view


def follow_rules(rules, radii):
    """What a person reading a tree's rules would answer."""
    depth = 0
    for line in rules:
        words, indent = line.split(), (len(line) - len(line.lstrip())) // 2
        if indent == depth and len(words) == 1:
            return words[0]
        if indent == depth and (radii[int(words[1])] <= float(words[3])) == (words[2] == "<="):
            depth += 1
    raise AssertionError("the rules gave no answer")


def test_the_printed_rules_accept_a_nodes_own_signature_and_reject_one_two_edges_away(telescope_model):
    sphere, signatures = telescope_model.sphere, telescope_model.signatures
    # Near this pole, views at zero roll share their roll.
    nodes = np.flatnonzero(sphere.nodes[:, 2] < -0.85)
    own, other = [], []
    for node in nodes:
        rules = telescope_model.trees.rules(node)
        far = abs(np.arccos(np.clip(sphere.nodes @ sphere.nodes[node], -1, 1)) - 2.2 * sphere.edge_angle).argmin()
        scale = np.sqrt(signatures.areas_m2[node] / signatures.areas_m2[far])
        own.append(follow_rules(rules, signatures.radii_m[node]))
        other.append(follow_rules(rules, scale * signatures.radii_m[far]))
    assert own.count("in") > 0.9 * len(nodes)
    assert other.count("out") > 0.75 * len(nodes)


def test_a_seed_fixes_a_tree(telescope_model):
    model = telescope_model
    directions = geodesic_sphere(4).nodes
    directions = directions[directions @ model.sphere.nodes[50] > 0.88]
    shapes = Shapes.of(directions, [outline_from(model.mesh, 100, direction) for direction in directions])
    trees = [grow_tree(model.sphere, model.signatures, shapes, shapes, seed, 50) for seed in (1, 1, 2)]
    assert trees[0].rules(0) == trees[1].rules(0) != trees[2].rules(0)


def test_a_seed_fixes_a_calibration_trial(telescope_model):
    model = replace(telescope_model, calibration=UNCALIBRATED)
    trials = [run_trial(model, TrialFrames(model, np.random.default_rng(0)), seed, 1) for seed in (1, 1, 2)]
    assert np.array_equal(trials[0].wrong, trials[1].wrong)
    assert not np.array_equal(trials[0].wrong, trials[2].wrong)


def test_calibration_leans_on_the_cue_that_tells_and_scales_the_covariance_to_the_errors():
    rng, telling, misleading = np.random.default_rng(0), CUES.index("facets"), CUES.index("detail")
    trials = []
    for _ in range(300):
        right, wrong = rng.normal(0.3, 0.02, (2, len(CUES)))
        right[telling] += 0.2
        wrong[misleading] += rng.normal(0, 0.3)
        trials.append(Trial(False, right, [wrong], [False], {0: rng.normal((0, 1, 0), 0.4)}, 7 * rng.chisquare(6) / 6))
    calibration = calibrate(trials)
    assert calibration.rank_weights[0, telling] > 4 * calibration.rank_weights[0, misleading]
    assert calibration.pairwise_weights[2] > UNCALIBRATED.pairwise_weights[2]
    assert calibration.covariance_scale[0] == pytest.approx(7, rel=0.12)


def test_a_stout_craft_is_its_own_core_and_one_with_a_long_boom_has_its_body_for_one():
    body = primitives.box((2, 2, 2))
    boom = primitives.box((9, 0.05, 0.05))
    spindly = joined([body, replace(boom, vertices=boom.vertices + np.array([5.5, 0, 0]))])
    stout, thin = (take_view(mesh, mesh_edges(mesh), np.array([0, 0, 1.0])) for mesh in (body, spindly))
    assert stout.core_radius_m == stout.radius_m
    assert thin.radius_m == pytest.approx(5.6, rel=0.05)
    assert 2**0.5 < thin.core_radius_m < 2.8
    assert np.linalg.norm(thin.middle[:2]) < 0.3
