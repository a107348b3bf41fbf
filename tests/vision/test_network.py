"""The network in the estimator. A perfect belief tests the geometry, and the fixture's narrow network the whole."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scenes import CAMERA, LIT, OVER_EARTH, errors, frame_of, is_near, pose_of, spun
from scipy.spatial import KDTree

import berthsight
from berthsight import Camera, Client, Frame, Hints, Pipeline, Reason, Server, Stage
from berthsight.fitting.edges.refinement import draw_edges, polish, true_covariance
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.edge_sampling import WEIGHT
from berthsight.geometry.raster import rasterise
from berthsight.models.model import cue_names, without_network
from berthsight.service.recording.reader import Recording
from berthsight.service.recording.replay import replay
from berthsight.vision import estimator
from berthsight.vision.estimator import Estimator
from berthsight.vision.joint_fit import EdgePose, jointly
from berthsight.vision.network.belief import Belief, Cells, agreement
from berthsight.vision.network.crop import Aim, cut_crop
from berthsight.vision.network.looks import Look, Looks
from berthsight.vision.network.runtime import Runtime
from berthsight.vision.network.solving import best_poses
from berthsight.vision.network.source import from_everywhere, from_salient_places
from berthsight.vision.search.hypotheses import Hypotheses
from berthsight.vision.verification.posterior import Candidate
from berthsight.vision.verification.verifier import Verifier


@pytest.fixture(scope="module")
def model():
    return berthsight.load(Path(__file__).parents[1] / "fixtures" / "model_v2.model")


@pytest.fixture
def runs(monkeypatch):
    """Has an entry for each time that the network is run."""
    counted, probabilities = [], Runtime.probabilities
    monkeypatch.setattr(Runtime, "probabilities", lambda *given: counted.append(1) or probabilities(*given))
    return counted


def perfect_belief(model, aim, *poses):
    """Each cell's shares of the regions, averaged over the poses."""
    belief = Belief(aim, Cells(np.zeros((16, 16, 256), np.float32), np.ones((16, 16), np.float32), aim.half_slope))
    camera, (rows, columns) = Camera.centred(96, 96, 48 / aim.half_slope), np.indices((96, 96)).reshape(2, -1)
    for pose in map(belief.crop_from_body, poses):
        nearness = rasterise(model.mesh, camera, pose).inverse_depth.ravel()
        points = camera.unproject(np.column_stack((columns, rows))) / np.maximum(nearness, 1e-9)[:, None]
        classes = (1 + KDTree(model.network.region_centres_m).query(pose.inverse().apply(points))[1]) * (nearness > 0)
        np.add.at(belief.cells.probabilities, (rows // 6, columns // 6, classes), 1 / 36 / len(poses))
    return belief


def test_a_perfect_belief_gives_its_pose_and_agrees_less_with_any_other(model):
    truth = pose_of(model, aside=(0.3, -0.2))
    belief = perfect_belief(model, Aim.at(model, truth), truth)
    degrees, share = errors(best_poses(model, belief).poses()[0], truth)
    assert degrees < 3 and share < 0.025
    regions, overlaps = zip(*(agreement(model, belief, spun(model, truth, by)) for by in (0, 15, 40)), strict=True)
    assert regions[0] > regions[1] > regions[2] and overlaps[0] > overlaps[2]


def test_a_belief_split_between_two_poses_keeps_both(model):
    one = pose_of(model)
    other = spun(model, one, 180, axis=one.rotation[:, 0])
    found = best_poses(model, perfect_belief(model, Aim.at(model, one), one, other)).poses()
    assert all(min(errors(pose, truth)[0] for pose in found) < 8 for truth in (one, other))


def test_a_crop_is_the_same_through_any_lens_and_holds_nothing_from_under_a_mask(model):
    pose, fisheye = pose_of(model, radii=6, aside=(0.22, 0.1)), replace(CAMERA, distortion=(-0.3,), lens="fisheye")
    aim = Aim.at(model, pose)
    plain, bent = (cut_crop(Pyramid(frame_of(model, pose, camera=each), each), aim) for each in (CAMERA, fisheye))
    assert (
        np.corrcoef(plain.ravel(), bent.ravel())[0, 1] > 0.95 > np.corrcoef(plain[4:].ravel(), bent[:-4].ravel())[0, 1]
    )
    usable, image = np.full((360, 480), 255, np.uint8), frame_of(model, pose)
    usable[230:] = 0
    masked = [cut_crop(Pyramid(each, CAMERA.masked(usable)), aim) for each in (image, image | ~usable)]
    assert np.array_equal(*masked) and not masked[0][90:].any() and masked[0][:40].all()


def test_a_clean_frame_is_decided_by_the_trees_alone(model, runs):
    image = frame_of(model, pose_of(model), LIT)
    found, unaided = (Estimator(each, CAMERA).estimate(image) for each in (model, without_network(model)))
    assert (found.stage, found.probability, runs) == (Stage.SIGNATURE, unaided.probability, [])


@pytest.mark.parametrize("source", [from_salient_places, from_everywhere])
def test_the_network_finds_a_target_with_no_other_source(model, monkeypatch, source):
    monkeypatch.setattr(estimator, "FIRST_SOURCES", ())
    monkeypatch.setattr(estimator, "SOURCES", (source,))
    truth = pose_of(model, (0.3, 0.2, 1), radii=6, aside=(0.2, -0.1))
    found = Estimator(model, CAMERA).estimate(frame_of(model, truth, LIT))
    assert found.stage is Stage.NETWORK and is_near(found, truth)


def test_two_copies_of_the_target_are_ambiguous_until_a_region_picks_one(model, monkeypatch):
    monkeypatch.setattr(estimator, "FIRST_SOURCES", ())
    left, right = (pose_of(model, (0.3, 0.2, 1), radii=6.5, aside=(x, 0)) for x in (-0.24, 0.24))

    def both(search):
        search.verifier.add(Hypotheses.of([left, right]), Stage.NETWORK, 2)
        yield Stage.NETWORK

    monkeypatch.setattr(estimator, "SOURCES", (both,))
    image = np.maximum(frame_of(model, left), frame_of(model, right))
    found = Estimator(model, CAMERA).estimate(image)
    assert (found.reason, found.pose) == (Reason.AMBIGUOUS, None)
    assert errors(Estimator(model, CAMERA).estimate(image, Hints(region=(300, 100, 150, 150))).pose, right)[1] < 0.02


def test_a_rival_too_near_to_be_wrong_widens_the_covariance_and_leaves_the_probability(model):
    pose, cues = pose_of(model), np.full(len(cue_names(model)), 0.6)

    def posterior(*degrees):
        verifier = Verifier(model, Pyramid(frame_of(model, pose), CAMERA), Hints())
        verifier.candidates += [Candidate(spun(model, pose, by), cues, False, Stage.NETWORK) for by in (0, *degrees)]
        return verifier.posterior()

    alone, near, far = posterior(), posterior(8), posterior(12)
    assert near.probability == alone.probability > 1.99 * far.probability
    assert np.degrees(near.spread[:3, :3].trace() ** 0.5) == pytest.approx(8 / 2**0.5)


def test_the_belief_corrects_a_pose_only_where_the_edges_leave_it_loose(model, monkeypatch):
    truth = pose_of(model, aside=(0.3, -0.2))
    monkeypatch.setattr(Looks, "at", lambda _, pose: Look(perfect_belief(model, Aim.at(model, pose), truth), None))
    astray = spun(model, truth, 8)
    # The frame bears out the pose that is astray: firmly, and then by edges of next to no weight.
    pyramid, edges = Pyramid(frame_of(model, astray), CAMERA), draw_edges(model, CAMERA, astray)

    def joint(points):
        fit = polish(model, pyramid, drawn := replace(edges, points=points), astray)
        return jointly(EdgePose(model, pyramid, drawn, fit, true_covariance(model, fit, False), False))

    faint = edges.points.copy()
    faint[:, WEIGHT] *= 1e-5
    (kept, _), (moved, covariance) = joint(edges.points), joint(faint)
    assert errors(kept, astray)[0] < 0.5 and errors(moved, truth)[0] < 3
    belief = perfect_belief(model, Aim.at(model, astray), truth).modality(model, model.calibration.belief_scale)
    assert covariance[:3, :3].trace() == pytest.approx(belief.fit(astray).covariance[:3, :3].trace(), rel=0.2)


def test_a_search_with_the_network_ends_alike_on_any_threads_and_in_another_process(model, runs):
    image = frame_of(model, truth := pose_of(model), OVER_EARTH)
    one = Estimator(model, CAMERA).estimate(image)
    other = Estimator(pickle.loads(pickle.dumps(model)), CAMERA, threads=3).estimate(image)
    assert runs and is_near(one, truth)
    assert one.probability == other.probability and np.array_equal(one.pose.rotation, other.pose.rotation)


def test_a_stream_that_used_the_network_replays_exactly(model, runs, tmp_path, monkeypatch):
    monkeypatch.setattr("berthsight.service.server.server._RECORDING_GRACE_S", 120)
    poses = [spun(model, pose_of(model), index) for index in range(3)]
    with Server([model], record=tmp_path / "run.mcap") as server:
        runs.clear()
        with Client(server.address, timeout_s=120).stream("", CAMERA) as stream:
            answers = [stream.step(Frame(frame_of(model, p, OVER_EARTH, i), i / 5)) for i, p in enumerate(poses)]
    assert runs and is_near(answers[-1].measurement, poses[-1])
    assert [each.differences for each in replay(Recording(tmp_path / "run.mcap"), model)] == [()] * 3


def test_it_sees_no_target_in_the_earth_or_in_a_blank_frame(model):
    for image in (frame_of(model, None, OVER_EARTH), np.zeros((360, 480), np.uint8)):
        assert Estimator(model, CAMERA).estimate(image).probability < 0.1


def test_most_tracked_frames_do_without_the_network(model, runs):
    pipeline, asked = Pipeline(model, CAMERA), []
    for index in range(40):
        truth, before = spun(model, pose_of(model), 0.5 * index), len(runs)
        assert is_near(pipeline.process(Frame(frame_of(model, truth, OVER_EARTH, index), index / 5)).measurement, truth)
        asked.append(len(runs) > before)
    assert asked[0] and sum(asked[4:]) <= 6


def test_a_track_of_clean_frames_never_runs_the_network(model, runs):
    pipeline = Pipeline(model, CAMERA)
    for index in range(30):
        truth = spun(model, pose_of(model), 0.5 * index)
        assert is_near(pipeline.process(Frame(frame_of(model, truth, LIT, index), index / 5)).measurement, truth)
        if index == 1:
            runs.clear()
    assert not runs
