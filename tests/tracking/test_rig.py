"""Several sensors give one track, measure each other's errors, and outvote one that lies."""

import math
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from hinged import hinged_frame
from rigs import DEPTH, FINDER, LIDAR, SIDE, STILL, frame_with, reading_of
from scenes import CAMERA, errors, frame_of, is_near, nees, pose_of, spun

from berthsight import Camera, Frame, Measurement, Mesh, Pipeline, Pose, Reason, Sensor, Settings, Uncertainty
from berthsight.models.distance_field import build_distance_field

TURNED = Pose.from_rotation_vector((0, math.radians(3), 0), (0, 0, 0))


def truth_at(model, time_s, rate_deg_s=6):
    return spun(model, pose_of(model, aside=(0.0, 0.0)), rate_deg_s * time_s)


def pipeline_of(model, *sensors, camera=CAMERA, **settings):
    return Pipeline(model, camera, Settings(sensors=sensors, **settings))


def test_a_lidar_keeps_the_track_in_the_dark_and_the_camera_comes_back(telescope_model):
    pipeline, used = pipeline_of(telescope_model, LIDAR), []
    for index in range(12):
        truth = truth_at(telescope_model, index / 2)
        frame = frame_with(telescope_model, [LIDAR], truth, index / 2)
        frame = replace(frame, image=frame.image * np.uint8(not 3 <= index < 10))
        found = pipeline.process(frame, search=index == 0).measurement
        assert is_near(found, truth) and not found.sensor_faults
        used.append(found.sensors_used)
    assert used[2] == used[11] == ("image", "lidar") and used[3:10] == [("lidar",)] * 7


def test_a_search_made_aside_starts_every_sensor(telescope_model):
    pipeline, sensors = pipeline_of(telescope_model, SIDE, LIDAR), (SIDE, LIDAR)
    first = frame_with(telescope_model, sensors, truth_at(telescope_model, 0), 0.0)
    assert pipeline.process(first, search=False).wants_search
    pipeline.join_search(pipeline.search(first), 0.0)
    answer = pipeline.process(frame_with(telescope_model, sensors, truth := truth_at(telescope_model, 0.2), 0.2), False)
    assert is_near(answer.measurement, truth) and answer.measurement.sensors_used == ("image", "side", "lidar")


@pytest.mark.parametrize(
    "sensor",
    [FINDER, LIDAR, replace(SIDE, chaser_from_sensor=Pose.from_rotation_vector((0, -0.35, 0), (5, 0, 0)))],
    ids=lambda each: each.name,
)
def test_a_wrong_focal_length_is_measured_and_stays_out_when_the_other_sensor_stops(telescope_model, sensor):
    wrong = Camera.centred(CAMERA.width, CAMERA.height, 1.02 * CAMERA.fx)
    pipeline = pipeline_of(telescope_model, sensor, camera=wrong, uncertainty=Uncertainty(focal_share=0.02))
    for index in range(9):
        truth = truth_at(telescope_model, index / 2, 2)
        answer = pipeline.process(frame_with(telescope_model, [sensor] * (3 <= index < 7), truth, index / 2))
        found = answer.measurement
        assert found.valid and nees(found, truth) < 4
        assert (errors(found.pose, truth)[1] < 0.006) == (index >= 3)
    assert found.range_scale == pytest.approx(1 / 1.02, abs=3 * found.range_scale_deviation)
    assert found.range_scale_deviation < 0.005 and errors(answer.state.pose, truth)[1] < 0.006
    still = answer.state.velocity_camera_m_s + np.cross(
        truth.rotation @ answer.state.angular_velocity_body_rad_s, truth.rotation @ telescope_model.mesh.centre
    )
    assert np.linalg.norm(still) < 0.02


def test_a_return_from_something_else_is_left_out(telescope_model):
    pipeline = pipeline_of(telescope_model, FINDER, uncertainty=Uncertainty(focal_share=0.02))
    for index, range_m in enumerate([None, 2.0, math.nan, 400.0, None]):
        truth = truth_at(telescope_model, index / 5)
        frame = frame_with(telescope_model, [FINDER], truth, index / 5)
        found = pipeline.process(replace(frame, readings={"finder": range_m}) if range_m else frame).measurement
        assert found.valid and errors(found.pose, truth)[1] < 0.005
        assert ("finder" in found.sensors_used) == (range_m is None)


def test_a_range_alone_is_no_pose(telescope_model):
    found = pipeline_of(telescope_model, FINDER).process(Frame(time_s=0.0, readings={"finder": 12.0})).measurement
    assert not found.valid and found.reason is Reason.UNDERDETERMINED


def test_a_wide_camera_s_lasting_error_is_not_taken_for_an_exact_measure_of_a_long_lens_s_mounting(telescope_model):
    narrow = Sensor("narrow", "camera", camera=Camera.centred(CAMERA.width, CAMERA.height, 4 * CAMERA.fx))
    pipeline, truth = pipeline_of(telescope_model, narrow), pose_of(telescope_model, radii=16, aside=(0.0, 0.0))
    # As light from one side moves every edge.
    lit = replace(CAMERA, cy=CAMERA.cy + 0.5)
    for index in range(30):
        image = frame_of(telescope_model, truth, seed=index, camera=lit)
        readings = {"narrow": reading_of(telescope_model, narrow, truth, index)}
        found = pipeline.process(Frame(image, 10.0 * index, motion=STILL, readings=readings)).measurement
    assert found.sensors_used == ("image", "narrow") and nees(found, truth) < 3


def test_a_handover_leaves_no_mark_on_the_state(telescope_model):
    """The narrow camera is a tenth of a degree off, which is 20 mm at this range, and the two are read in turn."""
    narrow = Sensor(
        "narrow", "camera", camera=Camera.centred(480, 360, 700), uncertainty=Uncertainty(mounting_rad=0.002)
    )
    actual = replace(narrow, chaser_from_sensor=Pose.from_rotation_vector((0.0012, -0.0012, 0), (0, 0, 0)))
    pipeline, truth = pipeline_of(telescope_model, narrow), pose_of(telescope_model, radii=5.5)
    for index in range(20):
        wide = index >= 14 or (index >= 6 and index % 2)
        answer = pipeline.process(
            frame_with(telescope_model, [actual] * (not wide), truth, index / 2, wide), index == 0
        )
        assert is_near(answer.measurement, truth)
        if index > 3:
            state = answer.state
            error = np.concatenate(
                (state.pose.error_to(truth), state.angular_velocity_body_rad_s, state.velocity_camera_m_s)
            )
            assert (error**2 < 9 * state.covariance.diagonal()).all() and np.linalg.norm(error[9:]) < 0.02


def lying_frames(model, sensors, liar, lie, start=4, count=9):
    """Half a second apart, in a quick tumble."""
    for index in range(count):
        time_s, truth = index / 2, truth_at(model, index / 2)
        frame = frame_with(model, sensors, truth, time_s)
        if index >= start:
            seen = {
                "frozen": truth_at(model, (start - 1) / 2),
                "late": truth_at(model, time_s - 1),
                "misaligned": TURNED @ truth,
            }[lie]
            seed = 50 * (start - 1 if lie == "frozen" else index)
            if liar == "image":
                frame = replace(frame, image=frame_of(model, seen, seed=seed))
            else:
                sensor = next(each for each in sensors if each.name == liar)
                frame = replace(frame, readings={**frame.readings, liar: reading_of(model, sensor, seen, seed)})
        yield frame, truth


@pytest.mark.parametrize(
    ("liar", "lie"),
    [
        ("image", "misaligned"),
        ("image", "frozen"),
        ("side", "late"),
        ("lidar", "frozen"),
        ("lidar", "misaligned"),
        ("lidar", "late"),
    ],
)
def test_two_sensors_outvote_a_third_and_name_its_fault(telescope_model, liar, lie):
    pipeline = pipeline_of(telescope_model, SIDE, LIDAR)
    for frame, truth in lying_frames(telescope_model, (SIDE, LIDAR), liar, lie):
        found = pipeline.process(frame).measurement
        assert found.valid and errors(found.pose, truth)[0] < 1 and errors(found.pose, truth)[1] < 0.01
    assert found.sensor_faults == {liar: lie} and liar not in found.sensors_used


@pytest.mark.parametrize("in_turn", [False, True], ids=["together", "read in turn"])
def test_two_that_have_always_disagreed_give_no_pose_and_nor_does_the_one_that_is_left(telescope_model, in_turn):
    pipeline, frames = pipeline_of(telescope_model, LIDAR), []
    for index in range(34):
        truth = truth_at(telescope_model, index / 2, 1)
        readings = {"lidar": reading_of(telescope_model, LIDAR, TURNED @ truth, index)}
        lit = index < 26 and not (in_turn and index % 2)
        image = frame_of(telescope_model, truth, seed=index) if lit else None
        frames.append(Frame(image, index / 2, motion=STILL, readings={} if in_turn and lit else readings))
    answers = [pipeline.process(frame).measurement for frame in frames][3 * in_turn :]
    assert {each.reason for each in answers} == {Reason.DISPUTED}
    assert set(answers[-1].sensor_faults) == {"image", "lidar"}


def test_of_two_sensors_the_one_that_jumps_is_left_out(telescope_model):
    pipeline = pipeline_of(telescope_model, LIDAR)
    for frame, truth in lying_frames(telescope_model, (LIDAR,), "lidar", "misaligned", 6):
        found = pipeline.process(frame).measurement
        assert found.valid and errors(found.pose, truth)[1] < 0.01
    assert found.sensor_faults == {"lidar": "misaligned"}


def test_a_stuck_range_finder_is_named(telescope_model):
    pipeline = pipeline_of(telescope_model, FINDER)
    stuck_m = reading_of(telescope_model, FINDER, pose_of(telescope_model, aside=(0, 0)))
    for index in range(5):
        truth = pose_of(telescope_model, radii=4.2 - 0.04 * index, aside=(0, 0))
        found = pipeline.process(
            Frame(frame_of(telescope_model, truth, seed=index), index / 2, readings={"finder": stuck_m})
        )
        assert found.measurement.valid and errors(found.measurement.pose, truth)[1] < 0.005
    assert found.measurement.sensor_faults == {"finder": "frozen"}


@pytest.mark.parametrize("detailed", [True, False], ids=["with fittings that the mesh lacks", "truly flat"])
def test_close_to_a_plain_face_only_the_real_surface_s_detail_holds_the_pose(telescope_model, detailed):
    box = trimesh.creation.box((3, 2.4, 1))
    plain = Mesh.untextured(box.vertices, box.faces)
    model = replace(telescope_model, mesh=plain, distance_field=build_distance_field(plain))
    for x, y in [(0.3, 0.1), (-0.25, 0.2), (0.0, -0.3)] * detailed:
        box += trimesh.creation.box((0.16, 0.12, 0.2)).apply_translation((x, y, -0.5))
    real, pipeline = Mesh.untextured(box.vertices, box.faces), pipeline_of(model, LIDAR)
    for index in range(32):
        truth = Pose.from_rotation_vector((0.02, -0.03, 0.004 * index), (0.004 * index, 0.02, 6.5 - 0.14 * index))
        frame = Frame(None, index, motion=STILL, readings={"lidar": reading_of(model, LIDAR, truth, index, real)})
        if index == 0:
            pipeline.process(Frame(None, -1.0, motion=STILL))
            pipeline.join_search(Measurement(True, Reason.NONE, 1.0, truth, 1e-6 * np.eye(6)), -1.0)
        found = pipeline.process(frame, search=False).measurement
        assert not found.valid or (errors(found.pose, truth)[0] < 3 and nees(found, truth) < 6)
    assert found.valid == detailed
    assert not detailed or (errors(found.pose, truth)[0] < 1 and abs(found.pose.error_to(truth)[3:]).max() < 0.03)


@pytest.mark.parametrize("aside", [False, True], ids=["inline", "aside"])
def test_a_lidar_that_is_first_to_speak_cannot_keep_the_camera_from_looking(telescope_model, aside):
    pipeline, askew = pipeline_of(telescope_model, LIDAR), Pose.from_rotation_vector((0, 0.7, 0), (0, 0, 0))
    for index in range(5):
        truth = truth_at(telescope_model, index / 5)
        points = (LIDAR.chaser_from_sensor.inverse() @ askew @ LIDAR.chaser_from_sensor).apply(
            reading_of(telescope_model, LIDAR, truth, index)
        )
        frame = Frame(
            frame_of(telescope_model, truth, seed=index) if index > 1 else None, index / 5, readings={"lidar": points}
        )
        if (answer := pipeline.process(frame, not aside)).wants_search:
            pipeline.join_search(pipeline.search(frame), frame.time_s)
    assert answer.measurement.reason is Reason.DISPUTED and len(answer.measurement.rivals) == 2


def test_an_outvoted_sensor_is_not_believed_once_it_is_alone(telescope_model):
    pipeline = pipeline_of(telescope_model, LIDAR)
    for index, (frame, _) in enumerate(lying_frames(telescope_model, (LIDAR,), "lidar", "misaligned", 6, 22)):
        found = pipeline.process(frame if index < 8 else replace(frame, image=None)).measurement
        assert found.valid == (index < 8)


def test_a_range_finder_s_dispute_holds_between_its_readings(telescope_model):
    pipeline, valid = (
        pipeline_of(telescope_model, FINDER, camera=Camera.centred(CAMERA.width, CAMERA.height, 1.1 * CAMERA.fx)),
        [],
    )
    for index in range(16):
        frame = frame_with(
            telescope_model, [FINDER] * (index % 2 == 0), truth_at(telescope_model, index / 2, 0.2), index / 2
        )
        valid.append(pipeline.process(frame).measurement.valid)
    assert valid[:10] == [True] * 10 and valid[12:] == [False] * 4


def test_after_a_dispute_a_camera_that_finds_the_target_again_shows_a_long_lens_where_to_look(telescope_model):
    narrow = Sensor("narrow", "camera", camera=Camera.centred(CAMERA.width, CAMERA.height, 3 * CAMERA.fx))
    pipeline, answers = pipeline_of(telescope_model, narrow), []
    dark = np.zeros((CAMERA.height, CAMERA.width), np.uint8)
    for index in range(22):
        # The target turns back while it cannot be seen, so the filter's forecast is far out.
        truth = truth_at(telescope_model, min(index, 16 - index), 3)
        seen = [truth, truth]
        if 5 <= index < 8:
            seen = [Pose.from_rotation_vector((0, way * 0.012, 0), (0, 0, 0)) @ truth for way in (1, -1)]
        image = dark if 8 <= index < 17 else frame_of(telescope_model, seen[0], seed=index)
        fine = dark if 8 <= index < 18 else reading_of(telescope_model, narrow, seen[1], index)
        frame = Frame(image, float(index), motion=STILL, readings={"narrow": fine})
        answers.append(pipeline.process(frame, search=index in (0, 17)).measurement)
    assert answers[4].sensors_used == ("image", "narrow") and answers[7].reason is Reason.DISPUTED
    assert all(each.valid for each in answers[19:]) and errors(answers[-1].pose, truth)[0] < 1


def answers_in_turn(model, step_s, turns_rad, motion=STILL):
    """The camera and the lidar are read by turns. Each frame has its turn of the lidar on its mounting."""
    pipeline, mounting = pipeline_of(model, LIDAR), LIDAR.chaser_from_sensor
    for index, turn_rad in enumerate(turns_rad):
        truth, askew = truth_at(model, index * step_s, 1), Pose.from_rotation_vector((0, turn_rad, 0), (0, 0, 0))
        if index % 2:
            points = (mounting.inverse() @ askew @ mounting).apply(reading_of(model, LIDAR, truth, index))
            frame = Frame(None, index * step_s, motion=motion, readings={"lidar": points})
        else:
            frame = Frame(frame_of(model, truth, seed=index), index * step_s, motion=motion)
        yield pipeline.process(frame).measurement, truth


def test_sensors_too_far_apart_in_time_to_vote_still_catch_a_gross_lie(telescope_model):
    answers = list(answers_in_turn(telescope_model, 0.2, [0.3] * 10 + [0.0] * 10, None))
    assert all(is_near(found, truth) for found, truth in answers if found.valid)
    assert answers[9][0].reason is Reason.DISPUTED and set(answers[9][0].sensor_faults) == {"image", "lidar"}
    assert all(found.valid and not found.sensor_faults for found, _ in answers[-2:])


def test_slow_sensors_that_agree_again_after_a_dispute_are_believed_again(telescope_model):
    answers = [found for found, _ in answers_in_turn(telescope_model, 0.7, [0.1] * 8 + [0.0] * 22)]
    assert answers[7].reason is Reason.DISPUTED
    assert all(found.valid and not found.sensor_faults for found in answers[-2:])


@pytest.mark.parametrize("turn_rad", [0.0, 0.3], ids=["honest", "turned"])
def test_slow_sensors_that_are_read_in_turn_are_believed_if_they_agree(telescope_model, turn_rad):
    answers = list(answers_in_turn(telescope_model, 1.5, [turn_rad] * 8))
    assert all(is_near(found, truth) for found, truth in answers if found.valid)
    assert [found.valid for found, _ in answers[4:]] == [not turn_rad] * 4


@pytest.mark.parametrize("degrees", [5, 90])
def test_points_check_an_old_search_s_pose_as_they_would_a_new_one(telescope_model, degrees):
    pipeline, truth = pipeline_of(telescope_model, LIDAR), truth_at(telescope_model, 0)
    then = spun(telescope_model, truth, degrees, truth.rotation[:, 0])
    pipeline.process(Frame(None, 0.0, motion=STILL), search=False)
    pipeline.join_search(Measurement(True, Reason.NONE, 1.0, then, 1e-6 * np.eye(6)), 0.0)
    frame = Frame(None, 10.0, motion=STILL, readings={"lidar": reading_of(telescope_model, LIDAR, truth, 6)})
    answer = pipeline.process(frame, search=False)
    assert is_near(answer.measurement, truth) or (degrees == 90 and answer.wants_search)


@pytest.mark.parametrize("frozen", [False, True], ids=["live", "frozen"])
@pytest.mark.parametrize("background_m", [0.0, 200.0], ids=["misses", "the furthest depth"])
def test_a_depth_image_is_frozen_only_if_a_small_target_s_pixels_repeat(telescope_model, background_m, frozen):
    wide = replace(DEPTH, camera=Camera(160, 120, 60.0, 60.0, 90.0, 60.0))
    pipeline, reasons = pipeline_of(telescope_model, wide), []
    for index in range(7):
        truth = spun(telescope_model, pose_of(telescope_model, radii=7, aside=(0.0, 0.0)), 3 * index)
        if index < 5 or not frozen:
            depths = np.nan_to_num(reading_of(telescope_model, wide, truth, index))
            depths[depths == 0] = background_m
        frame = Frame(frame_of(telescope_model, truth, seed=index), index / 2, motion=STILL, readings={"depth": depths})
        reasons.append(pipeline.process(frame).measurement.sensor_faults.get("depth"))
    assert [each == "frozen" for each in reasons] == [False] * 5 + [frozen] * 2


@pytest.mark.parametrize("degrees", [40, 70])
def test_a_return_from_a_wing_that_has_turned_teaches_no_wrong_scale(hinged_model, degrees):
    truth, mesh = pose_of(hinged_model, radii=3), hinged_model.linkage.mesh_at(np.radians([degrees]))
    wing = mesh.vertices[np.unique(mesh.faces[hinged_model.hinges[0].leaves[0].faces])]
    spot = truth.apply((wing.mean(axis=0) + wing[2]) / 2)
    finder = replace(FINDER, chaser_from_sensor=Pose(np.eye(3), spot * (1, 1, 0)))
    pipeline = pipeline_of(hinged_model, finder, uncertainty=Uncertainty(focal_share=0.02))
    for index in range(3):
        image = hinged_frame(hinged_model, truth, degrees, seed=index)
        readings = {"finder": reading_of(hinged_model, finder, truth, index, mesh)}
        found = pipeline.process(Frame(image, float(index), motion=STILL, readings=readings)).measurement
        assert is_near(found, truth, share=0.005) and nees(found, truth) < 4 and not found.sensor_faults
