"""A target that looks the same after a half turn."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh
from rigs import SIDE, frame_with
from scenes import CAMERA, errors, frame_of, is_near, pose_of, spun
from scipy.spatial.transform import Rotation

from berthsight.fitting.pyramid import Pyramid
from berthsight.frame import Frame
from berthsight.geometry.edges import mesh_edges
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.sphere import geodesic_sphere
from berthsight.models.target import Symmetry
from berthsight.pipeline import Pipeline
from berthsight.settings import Settings
from berthsight.tracking.tracker import TrackState
from berthsight.training.symmetry import find_likeness
from berthsight.training.trees import gather_signatures, outline_from
from berthsight.training.views import gather_views, take_view
from berthsight.vision.estimator import Estimator
from berthsight.vision.measurement import Hints, Reason
from berthsight.vision.verification.pairwise import match_edges, pairwise_cues
from berthsight.vision.verification.symmetry import nearest_equivalent

HALF_TURN = Pose.from_rotation_vector([0, 0, np.pi], [0, 0, 0])
PARTS = [
    ((1.0, 0.7, 2.4), (0, 0, 0)),
    ((0.5, 0.4, 0.6), (0, 0, 1.5)),
    ((1.5, 0.06, 0.8), (1.3, 0.25, -0.6)),
    ((1.5, 0.06, 0.8), (-1.3, -0.25, -0.6)),
]


def craft(*extras):
    whole = trimesh.util.concatenate([trimesh.creation.box(s).apply_translation(at) for s, at in (*PARTS, *extras)])
    return Mesh.untextured(whole.vertices, whole.faces)


def survey(mesh, bisections=3):
    edges = mesh_edges(mesh)
    views = gather_views([take_view(mesh, edges, node) for node in geodesic_sphere(bisections).nodes])
    return edges, views, find_likeness(mesh, views, np.random.default_rng(0))


@pytest.fixture(scope="module")
def model(telescope_model):
    """Its own views and symmetries. The telescope's trees and calibration spare the time of a whole training."""
    mesh = craft()
    edges, views, likeness = survey(mesh)
    signatures = gather_signatures(mesh, [outline_from(mesh, 100, node) for node in geodesic_sphere().nodes])
    found = {name.replace("discriminative", "telltales"): value for name, value in vars(likeness).items()}
    return replace(telescope_model, mesh=mesh, edges=edges, views=views, signatures=signatures, **found)


def test_the_half_turn_is_found_exact_and_a_small_antenna_makes_it_near(model):
    exact = [each for each in model.symmetries if each.exact]
    assert [(each.order, round(abs(each.axis[2]), 3)) for each in exact] == [(2, 1)]
    assert len(model.lookalikes) == 1
    likeness = survey(craft(((0.08, 0.5, 0.08), (0.2, 0.6, 0.7))), 2)[2]
    assert [(each.order, each.exact) for each in likeness.symmetries if abs(each.axis[2]) > 0.99] == [(2, False)]
    assert len(likeness.lookalikes) == 0


def test_both_rivals_are_listed_with_what_they_agree_on(model):
    truth = pose_of(model)
    found = Estimator(model, CAMERA).estimate(frame_of(model, truth))
    assert (found.valid, found.reason) == (False, Reason.AMBIGUOUS)
    assert sorted(round(errors(rival.pose, truth)[0] / 10) for rival in found.rivals) == [0, 18]
    assert found.agreement.range_m == pytest.approx(np.linalg.norm(truth.apply(model.mesh.centre)), rel=0.01)
    assert found.agreement.axis_camera @ truth.rotation[:, 2] > 0.999


def test_a_prior_or_a_declaration_settles_it(model):
    truth = pose_of(model)
    image = frame_of(model, truth)
    for pose in (truth, truth @ HALF_TURN):
        assert is_near(Estimator(model, CAMERA).estimate(image, Hints(spun(model, pose, 10))), pose)
    declared = replace(model, ignored_symmetries=(Symmetry(np.array([0, 0, 1.0]), np.zeros(3), 2),))
    found = Estimator(declared, CAMERA).estimate(image)
    assert is_near(found, truth) or is_near(found, truth @ HALF_TURN)


def test_no_amount_of_motion_decides_an_exact_symmetry_but_a_first_prior_lasts(model):
    unaided, told = Pipeline(model, CAMERA), Pipeline(model, CAMERA)
    for index in range(20):
        truth = spun(model, pose_of(model), 4 * index)
        image = frame_of(model, truth, seed=index)
        answer = unaided.process(Frame(image, index))
        assert (answer.track_state, answer.measurement.reason) == (TrackState.SEARCHING, Reason.AMBIGUOUS)
        found = told.process(Frame(image, index, Hints(None if index else truth))).measurement
        assert is_near(found, truth, 3, 0.03)


def test_a_camera_whose_twins_another_has_settled_is_as_sure_as_that_one(model):
    pipeline, truth = Pipeline(model, CAMERA, Settings(sensors=(SIDE,))), pose_of(model)
    first = pipeline.process(frame_with(model, [SIDE], truth, 0.0, image=False)).measurement
    assert first.reason is Reason.AMBIGUOUS
    told = pipeline.process(replace(frame_with(model, [], truth, 0.1), hints=Hints(first.pose))).measurement
    found = pipeline.process(frame_with(model, [SIDE], truth, 0.2, image=False)).measurement
    assert is_near(found, first.pose) and found.sensors_used == ("side",)
    assert found.probability >= told.probability > 0.9


def test_a_pairwise_comparison_is_won_by_the_twin_whose_antenna_is_there_and_drawn_by_exact_twins(model):
    mesh = craft(((0.06, 0.8, 0.06), (0.2, 0.7, 0.7)))
    truth, cues = pose_of(model, (0.2, 1.2, 0.1)), []
    for each in (replace(model, mesh=mesh, edges=mesh_edges(mesh)), model):
        pyramid = Pyramid(frame_of(each, truth), CAMERA)
        right, twin = (match_edges(each, pyramid, pose) for pose in (truth, truth @ HALF_TURN))
        cues.append(pairwise_cues(each, pyramid, right, twin))
        assert pairwise_cues(each, pyramid, twin, right) == pytest.approx(-cues[-1], abs=0.3)
    assert min(cues[0][0], cues[0][2]) > 1
    assert abs(cues[1]).max() < 0.3


@pytest.mark.parametrize(
    ("group", "generators"),
    [
        ("D2", [((1, 0, 0), 2), ((0, 1, 0), 2)]),
        ("T", [((0, 0, 1), 2), ((1, 1, 1), 3)]),
        ("O", [((1, 0, 0), 4), ((0, 1, 0), 4)]),
        ("D7", [((1, 0, 0), 2), ((0, 0, 1), 0)]),
    ],
)
def test_two_declared_symmetries_imply_every_turn_that_they_combine_into(group, generators):
    symmetries = tuple(Symmetry(axis / np.linalg.norm(axis), np.zeros(3), order) for axis, order in generators)
    for turn in Rotation.create_group(group).as_matrix():
        nearest = nearest_equivalent(symmetries, Pose(turn, np.zeros(3)), Pose.identity())
        assert np.allclose(nearest.rotation, np.eye(3))
