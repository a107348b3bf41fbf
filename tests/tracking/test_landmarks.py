"""An approach to a craft that is not quite its mesh. Landmarks hold a right pose, and never a wrong one."""

from dataclasses import replace
from itertools import pairwise

import cv2
import numpy as np
import pytest
from built import (
    COASTING,
    TOLERANCE_M,
    approach_frame,
    approached,
    built,
    closing,
    flown,
    off_port,
    stated,
    without_fittings,
)
from scenes import CAMERA, LIT, frame_of, is_near, nees, spun, turning
from scipy.spatial.transform import Rotation

from berthsight import Frame, Hints, Measurement, Pipeline, Pose, Reason
from berthsight.fitting.landmarks.upkeep import tended
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.edges import mesh_edges
from berthsight.geometry.raster import rasterise
from berthsight.rendering.synthetic_camera import Light, Scene, Sensor
from berthsight.vision.measurement import Rival

# Squares of 12 pixels, which make better corners than the craft has.
CHEQUERED = cv2.GaussianBlur(
    np.kron(np.random.default_rng(1).integers(30, 230, (30, 100), np.uint8), np.ones((12, 12), np.uint8)), (0, 0), 0.8
)


@pytest.fixture
def model(telescope_model):
    return stated(telescope_model)


@pytest.fixture
def lens(telescope_model):
    return built(telescope_model)


def port_error_m(model, found, truth):
    return np.linalg.norm(found.pose.apply(model.ports[0].position_m) - truth.apply(model.ports[0].position_m))


def is_held(model, found, truth):
    """Right, and by landmarks."""
    right = is_near(found, truth) and port_error_m(model, found, truth) < 3 * TOLERANCE_M
    return right and found.landmarks_px is not None


def lie_on(pixels, mask):
    """Whether each is on the mask, or within three pixels of it."""
    columns, rows = np.rint(pixels).astype(int).T
    return cv2.dilate(mask.view(np.uint8), np.ones((7, 7), np.uint8))[rows, columns] > 0


@pytest.mark.parametrize("is_stated", [True, False])
def test_an_approach_stays_right_to_the_port_and_says_which_landmarks_it_used(telescope_model, lens, is_stated):
    model = stated(telescope_model) if is_stated else telescope_model
    seen = approached(model, lens, 32)[1]
    assert all(is_near(found, truth) for found, truth in seen)
    for found, truth in seen[20:]:
        assert is_held(model, found, truth) and len(found.landmarks_px) >= 15
        assert lie_on(found.landmarks_px, rasterise(lens.mesh, CAMERA, truth).mask).all()
    assert np.mean([nees(*each) for each in seen]) < (3 if is_stated else 10)


@pytest.mark.parametrize(
    "scene",
    [
        replace(LIT, sensor=Sensor(exposure=0.3)),
        replace(LIT, sensor=Sensor(exposure=1.8)),
        Scene(Light(sun=(-0.7, 0.4, -0.6), fill=0.08)),
        Scene(Light(sun_strength=0, fill=0.6)),
    ],
    ids=["darker", "brighter", "another sun", "only the lamp"],
)
def test_landmarks_survive_a_change_of_exposure_or_of_light(model, lens, scene):
    pipeline, _ = approached(model, lens, 10)
    frames = [Frame(lens.render(closing(model, at), scene, at), at, motion=COASTING) for at in (10, 11, 12)]
    assert all(is_held(model, *each) for each in flown(pipeline, model, frames))


def test_landmarks_survive_fifteen_seconds_of_darkness_in_which_the_craft_grows_by_half(model, lens):
    pipeline, _ = approached(model, lens, 8)
    dark = [Frame(frame_of(model, None, seed=at), at, motion=COASTING) for at in range(8, 23, 2)]
    assert not any(found.valid for found, _ in flown(pipeline, model, dark))
    lit = [approach_frame(lens, model, at) for at in (23, 24, 25)]
    assert all(is_held(model, *each) for each in flown(pipeline, model, lit))


def occluded(frame, edge_px, width_px):
    image, columns = frame.image.copy(), np.arange(max(edge_px - width_px, 0), min(edge_px, CAMERA.width))
    image[:, columns] = CHEQUERED[:, edge_px - 1 - columns]
    return replace(frame, image=image)


@pytest.mark.parametrize(("speed_px", "width_px"), [(25, 130), (12, 1200), (5, 1200)])
def test_an_occluder_with_corners_of_its_own_does_not_drag_the_pose(model, lens, speed_px, width_px):
    pipeline, _ = approached(model, lens, 8)
    edges_px = {at: 150 + speed_px * (at - 7) for at in range(8, 30)}
    frames = [occluded(approach_frame(lens, model, at), edge_px, width_px) for at, edge_px in edges_px.items()]
    seen = flown(pipeline, model, frames)
    assert all(is_held(model, *each) for each in seen[:4])
    assert all(is_near(found, truth, 3, 0.03) and nees(found, truth) < 5 for found, truth in seen if found.valid)


@pytest.mark.parametrize("baffle_grey", [0, 12])
def test_no_landmark_is_pinned_to_the_rim_of_a_baffle_that_nobody_masked(model, baffle_grey):
    truth, middle = closing(model, 20), (CAMERA.width // 2, CAMERA.height // 2)
    behind = cv2.circle(np.ones((CAMERA.height, CAMERA.width), np.uint8), middle, 120, 0, cv2.FILLED) > 0
    image = np.where(behind, baffle_grey, frame_of(model, truth))
    pinned = tended(model, Pyramid(image, CAMERA), None, truth, 1e-6 * np.eye(6), 0.0).points
    assert len(pinned) >= 7
    assert not lie_on(CAMERA.project(truth.apply(pinned)), behind).any()


def test_a_background_that_slides_by_does_not_drag_the_pose(model, lens):
    pipeline, _ = approached(model, lens, 2)
    scenes = {at: replace(LIT, background=CHEQUERED[:, 3 * at : 3 * at + CAMERA.width]) for at in range(2, 14)}
    frames = [Frame(lens.render(closing(model, at), scene, at), at, motion=COASTING) for at, scene in scenes.items()]
    for found, truth in flown(pipeline, model, frames)[2:]:
        assert is_held(model, found, truth)
        assert lie_on(found.landmarks_px, rasterise(lens.mesh, CAMERA, truth).mask).all()


def test_a_wing_that_turns_has_no_landmark_and_does_not_drag_the_pose(hinged_model):
    model, lens = stated(hinged_model), built(hinged_model)
    pipeline, used = Pipeline(model, CAMERA), 0
    # The wing fills the frame below the bus, and has as many corners.
    bus = off_port(model, 4.5)
    bus = Pose(bus.rotation, bus.translation - bus.rotation @ np.array([0, 0.6, 0]))
    for second in range(10):
        truth = model.linkage.posed(bus, np.radians([70 + second]))
        frame = Frame(lens.render(truth, LIT, second), second, Hints(None if second else truth), COASTING)
        found = pipeline.process(frame, search=not second).measurement
        assert is_near(found, truth)
        if found.landmarks_px is not None:
            seen, used = rasterise(model.linkage.mesh_of(truth), CAMERA, truth), used + 1
            assert lie_on(found.landmarks_px, seen.mask & (model.linkage.face_parts[seen.face] == 0)).all()
    assert used >= 5


def test_the_covariance_grows_while_landmarks_alone_hold_the_pose_until_it_is_not_valid(telescope_model):
    """A metre from a bare bulkhead, none of the mesh's edges is there to be seen. The chaser then goes round it."""
    model, lens = telescope_model, built(telescope_model, bare=True)
    pipeline, seen = approached(model, lens, 31)
    bulkhead = np.array([0, 0, 1.2])
    for degrees in range(1, 13):
        turn = Rotation.from_euler("y", degrees, degrees=True).as_matrix()
        truth = Pose(turn, bulkhead - turn @ bulkhead) @ closing(model, 30)
        seen.append((pipeline.process(Frame(lens.render(truth, LIT, degrees), 30 + degrees), False).measurement, truth))
    valid = [each for each in seen[30:] if each[0].valid]
    assert 5 < len(valid) < 12 and valid == seen[30 : 30 + len(valid)]
    for (before, _), (found, truth) in pairwise(valid):
        assert is_held(model, found, truth) and found.probability < before.probability
        assert found.covariance[:3, :3].trace() > before.covariance[:3, :3].trace()


def test_a_frozen_camera_is_told_where_the_mesh_has_no_edge_in_view(telescope_model):
    """The model's mesh is as bare as the craft."""
    lens, mesh = built(telescope_model, bare=True), without_fittings(telescope_model.mesh)
    model = replace(telescope_model, mesh=mesh, edges=mesh_edges(mesh))
    pipeline, seen = approached(model, lens, 35)
    assert is_held(model, *seen[-1])
    stale = [replace(approach_frame(lens, model, 34), time_s=at) for at in (35, 36, 37)]
    assert [found.reason for found, _ in flown(pipeline, model, stale)] == [Reason.FROZEN] * 3


@pytest.mark.parametrize("claimed_valid", [False, True])
def test_landmarks_never_make_valid_a_pose_that_no_frame_has_verified(model, lens, claimed_valid):
    """The craft's texture would follow this pose as well as the true one."""
    pipeline, wrong = Pipeline(model, CAMERA), spun(model, closing(model, 0), 135, (0, 0, 1))
    pipeline.process(replace(approach_frame(lens, model, 0), hints=None), search=False)
    reason, rivals = (Reason.NONE, ()) if claimed_valid else (Reason.AMBIGUOUS, (Rival(wrong, 0.8),))
    pipeline.join_search(Measurement(claimed_valid, reason, 0.95, wrong, 1e-5 * np.eye(6), rivals=rivals), 0)
    for found, _ in flown(pipeline, model, [approach_frame(lens, model, at) for at in range(1, 7)]):
        assert not found.valid and found.landmarks_px is None


def test_clear_frames_of_an_exact_mesh_use_no_landmarks_and_show_no_tolerance(telescope_model):
    model = telescope_model
    tumble = [Frame(turning(model, index / 5)[0], index / 5) for index in range(20)]
    approach = [Frame(frame_of(model, closing(model, at), seed=at), at, Hints(closing(model, 0))) for at in range(8)]
    for frames in (tumble, approach):
        pipeline = Pipeline(model, CAMERA)
        for found in [pipeline.process(frame).measurement for frame in frames]:
            assert found.valid and found.landmarks_px is None and found.tolerance_m is None


def test_no_answer_changes_with_prepare_or_if_the_caller_writes_over_its_array(model, lens):
    plain, reusing, prepared = (Pipeline(model, CAMERA) for _ in range(3))
    arrays = np.zeros((2, CAMERA.height, CAMERA.width), np.uint8)
    for second in range(24):
        frame = approach_frame(lens, model, second)
        expected, arrays[:] = plain.process(frame).measurement, frame.image
        for pipeline, array in zip((reusing, prepared), arrays, strict=True):
            found = pipeline.process(replace(frame, image=array)).measurement
            array[:] = 0
            assert found.probability == expected.probability
            assert np.array_equal(found.pose.rotation, expected.pose.rotation)
            assert np.array_equal(found.covariance, expected.covariance)
            assert np.array_equal(found.landmarks_px, expected.landmarks_px)
        prepared.prepare()
    assert found.landmarks_px is not None
