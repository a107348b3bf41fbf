"""A sample of each figure on the path-traced Hubble sets. benchmarks/accuracy.py has them whole."""

import json

import cv2
import numpy as np
import pytest
from scenes import errors, is_near

import berthsight
from berthsight import Frame, Pipeline
from berthsight.fitting.edges.refinement import draw_edges, is_constrained, polish, tilted
from berthsight.fitting.edges.sharpness import Blur
from berthsight.fitting.pyramid import Pyramid
from berthsight.tracking.following import fitted_from
from berthsight.tracking.monitor import Integrity
from berthsight.tracking.track import Moment, Track


@pytest.fixture
def load(data):
    def frames(name, craft="hubble", every=1):
        folder = data / "rendered" / craft / name
        labels = json.loads((folder / "labels.json").read_text())[::every]
        images = [berthsight.read_image(folder / "images" / label["filename"]) for label in labels]
        poses = [
            berthsight.Pose.from_quaternion_wxyz(each["q_vbs2tango_true"], each["r_Vo2To_vbs_true"]) for each in labels
        ]
        return berthsight.load_camera(folder / "camera.json"), list(zip(images, poses, labels, strict=True))

    return frames


def test_the_trees_meet_their_figure(hubble_model):
    assert hubble_model.trees.accuracy.mean() >= 0.96
    assert hubble_model.trees.deepest_path <= 10


@pytest.mark.parametrize(
    ("name", "method", "least", "degrees"),
    [("lit", "auto", 10, 0.5), ("shadow", "auto", 9, 1), ("earth", "auto", 9, 1), ("lit", "signature", 9, 2)],
)
def test_stills_are_found_with_no_prior(hubble_model, load, name, method, least, degrees):
    camera, frames = load(name, every=5)
    found = [(berthsight.estimate(hubble_model, camera, image, method=method), truth) for image, truth, _ in frames]
    assert sum(is_near(each, truth, 5, 0.05) for each, truth in found) >= least
    assert all(is_near(each, truth, 10, 0.1) for each, truth in found if each.valid)
    assert np.median([errors(each.pose, truth)[0] for each, truth in found if each.valid]) < degrees


@pytest.mark.parametrize("name", ["tumble", "tumble-earth"])
def test_tumbles_are_tracked_with_a_true_covariance(hubble_model, data, name):
    summary = berthsight.evaluate(hubble_model, data / "rendered" / "hubble" / name, sequence=True, jobs=1).summary
    assert summary.correct_share >= 0.98
    assert summary.false_valid == 0
    assert summary.score <= 0.007
    assert 0.3 <= summary.mean_nees <= 3
    assert summary.median_spin_error_deg_s <= 0.3


def test_nothing_is_valid_in_a_dropout_and_the_target_is_found_on_its_return(hubble_model, load):
    camera, frames = load("dropout")
    pipeline = Pipeline(hubble_model, camera, threads=2)
    for index, (image, truth, label) in list(enumerate(frames))[44:76]:
        found = pipeline.process(Frame(image, label["time_s"]), search=index % 4 == 0).measurement
        if not label.get("target_visible", True):
            assert not found.valid
        elif not 70 <= index < 72:
            assert is_near(found, truth, 5, 0.05)


def test_the_approach_is_held_to_the_port(hubble_model, load):
    camera, frames = load("approach")
    pipeline, close = Pipeline(hubble_model, camera), []
    for image, truth, label in frames:
        found, port = pipeline.process(Frame(image, label["time_s"])).measurement, np.array(label["port_body_m"])
        assert is_near(found, truth, 5, 0.05)
        if np.linalg.norm(truth.apply(port)) < 2:
            close.append(
                np.linalg.norm(found.pose.apply(port) - truth.apply(port)) < 0.005 and is_near(found, truth, 0.3)
            )
    assert np.mean(close) >= 0.95


def test_other_craft_and_the_earth_are_never_hubble(hubble_model, load, data):
    camera, frames = load("lit", "sentinel6", 25)
    images = [image for image, _, _ in frames + load("earth", "landsat8", 25)[1]]
    images.append(cv2.resize(berthsight.read_image(data / "earth" / "ISS047-E-99060.jpg"), (640, 480)))
    for method in ("auto", "signature"):
        assert not any(berthsight.estimate(hubble_model, camera, image, method=method).valid for image in images)


def surrounded(image, radius_px):
    return image & cv2.circle(np.zeros_like(image), (320, 240), radius_px, 255, cv2.FILLED)


@pytest.mark.parametrize("radius_px", [235, 320])
def test_a_round_surround_does_not_capture_the_track_of_a_round_hull(hubble_model, load, radius_px):
    camera, frames = load("approach")
    pipeline, correct = Pipeline(hubble_model, camera), 0
    for second, (image, truth, _) in enumerate(frames):
        found = pipeline.process(Frame(surrounded(image, radius_px), second), search=second == 0).measurement
        assert is_near(found, truth, 5, 0.05) or not found.valid
        correct += found.valid
    assert correct >= 140


def test_an_outline_that_any_roll_would_fit_does_not_bear_a_prior_out(hubble_model, load):
    camera, frames = load("approach")
    # In frame 73 the hull is the size of the surround. By frame 110 it is far past it.
    image, stalled, truth = surrounded(frames[110][0], 235), frames[73][1], frames[110][1]
    assert not berthsight.estimate(hubble_model, camera, image, hints=berthsight.Hints(stalled)).valid
    pyramid, edges = Pyramid(image, camera), draw_edges(hubble_model, camera, truth)
    assert is_constrained(hubble_model, pyramid, edges, polish(hubble_model, pyramid, edges, truth), close=True)


def test_a_fit_that_catches_on_the_next_edges_is_freed_in_the_same_frame(hubble_model, load):
    camera, frames = load("approach")
    worst = {}
    for usual_weakest in (-1.0, 0.35):
        found = []
        for image, truth, _ in frames[92:110:3]:
            now = Moment(Pyramid(image, camera), Blur(), 1.0, None, berthsight.Hints(), None)
            track = Track(truth, 0.0, None, integrity=Integrity(0.5, usual_weakest))
            starts = tilted(truth, fitted_from(hubble_model, track, now, truth).covariance, (np.radians(1.6),))
            found += [errors(fitted_from(hubble_model, track, now, start).pose, truth)[0] for start in starts]
        worst[usual_weakest] = max(found)
    assert worst[0.35] < 0.3 and worst[-1.0] > 0.7
