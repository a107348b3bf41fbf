"""Single frames of the telescope, from the synthetic camera."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import CAMERA, OVER_EARTH, frame_of, is_near, pose_of, spun
from scipy.spatial.transform import Rotation

from berthsight.errors import InputError
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.pose import Pose
from berthsight.geometry.sphere import view_rotation
from berthsight.models.trees import LEAF
from berthsight.rendering.synthetic_camera import Light, Scene
from berthsight.vision.estimator import Estimator
from berthsight.vision.measurement import Hints, Method, Reason, Stage
from berthsight.vision.verification.evidence import verify
from berthsight.vision.verification.verifier import Verifier


@pytest.fixture
def auto(telescope_model):
    return Estimator(telescope_model, CAMERA)


@pytest.fixture
def by_signature(telescope_model):
    return Estimator(telescope_model, CAMERA, Method.SIGNATURE)


def test_a_clean_frame_is_found_by_the_trees_and_made_precise(auto, by_signature):
    truth = pose_of(auto.model)
    found, rough = (each.estimate(frame_of(auto.model, truth)) for each in (auto, by_signature))
    assert is_near(found, truth, 0.5, 0.005)
    assert is_near(rough, truth, 3, 0.03)
    assert found.stage is rough.stage is Stage.SIGNATURE
    towards = -truth.rotation.T @ truth.apply(auto.model.mesh.centre)
    nearest = (auto.model.sphere.nodes[list(found.recognised_nodes)] @ towards).max() / np.linalg.norm(towards)
    assert np.degrees(np.arccos(nearest)) < 10


def test_with_trees_that_all_say_out_the_signature_method_finds_nothing(by_signature):
    model = by_signature.model
    deaf = replace(model, trees=replace(model.trees, thresholds_m=0 * model.trees.thresholds_m))
    found = replace(by_signature, model=deaf).estimate(frame_of(model, pose_of(model)))
    assert (found.valid, found.pose, found.recognised_nodes) == (False, None, ())


def test_a_wrong_outline_is_not_valid_for_want_of_the_right_nodes_tree(by_signature):
    model, side_lit, doubted = by_signature.model, Scene(Light(sun=(0.9, 0.3, -0.2), fill=0.0)), 0
    for rotation in Rotation.random(24, random_state=2):
        truth = pose_of(model, rotation.as_rotvec())
        trees, near = model.trees, model.sphere.nodes @ -truth.rotation[2] > np.cos(np.radians(40))
        says_out = np.flatnonzero((trees.bins == LEAF) & (trees.thresholds_m == 0))[0]
        deaf = replace(model, trees=replace(trees, roots=np.where(near, says_out, trees.roots).astype(np.int32)))
        found = replace(by_signature, model=deaf).estimate(frame_of(model, truth, side_lit))
        assert not found.valid or is_near(found, truth, 10, 0.1)
        doubted += found.reason is Reason.AMBIGUOUS
    assert doubted


def test_the_signature_method_refuses_a_cut_off_or_cluttered_outline(by_signature):
    model = by_signature.model
    assert by_signature.estimate(frame_of(model, pose_of(model, aside=(0.42, 0)))).reason is Reason.CUT_OFF
    cluttered = frame_of(model, pose_of(model, radii=8, aside=(-0.25, 0)))
    cluttered[40:90, 400:450] = 200
    assert by_signature.estimate(cluttered).reason is Reason.CLUTTERED


def test_the_search_finds_the_target_over_the_earth_alike_on_any_number_of_threads(auto):
    truth = pose_of(auto.model, (2.0, 0.4, -1.0), aside=(-0.12, 0.06))
    image = frame_of(auto.model, truth, OVER_EARTH)
    pauses = []
    one, two = auto.estimate(image, pause=lambda: pauses.append(1)), replace(auto, threads=2).estimate(image)
    assert len(pauses) > 30
    assert is_near(one, truth)
    assert one.stage is Stage.EDGE_SEARCH
    assert np.array_equal(one.pose.translation, two.pose.translation)


def test_a_region_picks_one_of_two_craft_and_a_wrong_range_finds_neither(auto):
    left, right = (pose_of(auto.model, radii=6.5, aside=(side, 0)) for side in (-0.23, 0.23))
    image = np.maximum(frame_of(auto.model, left), frame_of(auto.model, right))
    assert is_near(auto.estimate(image, Hints(region=(0, 0, 220, 360))), left, 2, 0.02)
    assert is_near(auto.estimate(image, Hints(region=(260, 0, 220, 360))), right, 2, 0.02)
    assert not auto.estimate(image, Hints(range_m=(2 * left.range_m, 3 * left.range_m))).valid


def test_a_wrong_prior_does_not_outweigh_the_frame(auto):
    truth = pose_of(auto.model)
    assert is_near(auto.estimate(frame_of(auto.model, truth), Hints(spun(auto.model, truth, 170))), truth)


def test_a_prior_finds_the_port_when_the_target_overflows_the_frame(auto):
    port = auto.model.ports[0]
    rotation = view_rotation(port.axis + np.array([0, 0.1, 0.05]))
    truth = Pose(rotation, np.array([0, 0, 1.2]) - rotation @ port.position_m)
    off = Pose.from_rotation_vector([0.04, -0.03, 0.1], [0.05, -0.02, 0.06])
    found = auto.estimate(frame_of(auto.model, truth, Scene(Light((0.4, -0.3, -1), fill=0.08))), Hints(off @ truth))
    assert found.valid
    assert np.linalg.norm(found.pose.apply(port.position_m) - truth.apply(port.position_m)) < 0.005


def test_the_covariance_matches_the_errors(auto):
    nees = []
    for seed, turn in enumerate(Rotation.random(12, random_state=3).as_rotvec()):
        truth = pose_of(auto.model, turn)
        found = auto.estimate(frame_of(auto.model, truth, seed=seed))
        assert found.valid
        error = found.pose.error_to(truth)
        nees.append(error @ np.linalg.solve(found.covariance, error) / 6)
    assert 0.15 < np.mean(nees) < 3


def test_frames_without_the_target_say_so(auto):
    noise = np.random.default_rng(0).integers(0, 256, (CAMERA.height, CAMERA.width), dtype=np.uint8)
    assert auto.estimate(0 * noise).reason is Reason.NO_TARGET
    assert not auto.estimate(noise).valid
    assert not auto.estimate(frame_of(auto.model, None, OVER_EARTH), Hints(pose_of(auto.model))).valid


def test_a_distant_target_is_too_small(auto):
    assert auto.estimate(frame_of(auto.model, pose_of(auto.model, radii=60))).reason is Reason.TOO_SMALL


def test_a_frame_of_another_size_and_a_backwards_range_are_refused(auto):
    with pytest.raises(InputError, match="64x48, but the calibration is for 480x360"):
        auto.estimate(np.zeros((48, 64), np.uint8))
    with pytest.raises(InputError, match="range hint"):
        Hints(range_m=(30, 10))


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (np.eye(4), "must be a Pose"),
        (Pose(np.eye(2), np.ones(3)), "3x3"),
        (Pose(np.eye(3), np.ones(2)), "translation must be 3 numbers"),
        (Pose(-np.eye(3), np.ones(3)), "mirrors"),
    ],
)
def test_a_prior_that_is_no_pose_is_refused(prior, cause):
    with pytest.raises(InputError, match=cause):
        Hints(prior)


def test_a_near_pose_stands_against_the_best_whole_one_whatever_was_found_first(auto):
    model, truth = auto.model, pose_of(auto.model)
    verifier = Verifier(model, Pyramid(frame_of(model, truth), CAMERA), Hints())
    poses = spun(model, truth, 90), pose_of(model, radii=2), truth
    found = [verify(model, verifier.pyramid, pose, Stage.NONE, None) for pose in poses]
    assert [each.close for each in found] == [False, True, False]
    ranks = []
    for verifier.candidates in (found, found[::-1], found[1:] + found[:1]):
        ranks.append(verifier.posterior().ranks)
    assert np.allclose(ranks, ranks[0])
