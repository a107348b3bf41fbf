"""A target too small for a pose, through the whole pipeline."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from far_scenes import CAMERA, RATE, FarScene

from berthsight import Camera, Frame, Hints, InputError, Pipeline, RelativeMotion, Sensor, Settings
from berthsight.rendering.synthetic_camera import Earth
from berthsight.reporting.overlay import draw_overlay
from berthsight.service.v1 import service_pb2, vision_pb2
from berthsight.service.wire import conversion
from berthsight.service.wire.messages import StreamAnswer

IN_ORBIT = Settings(orbit_rate_rad_s=RATE)


def answers_to(model, frames, settings=IN_ORBIT):
    pipeline = Pipeline(model, CAMERA, settings)
    return [pipeline.process(frame, search=False) for frame in frames]


def pixels_of(answers):
    """Of those that have a bearing."""
    bearings = [a.sighting.bearing_camera for a in answers if a.sighting and a.sighting.bearing_camera is not None]
    return CAMERA.project(np.reshape(bearings, (-1, 3)))


@pytest.mark.parametrize("range_m", [2000, 200])
def test_the_target_is_told_from_stars_hot_pixels_and_cosmic_rays(telescope_model, range_m):
    scene = FarScene(telescope_model.mesh, np.array([0.05, -0.03, 1]) * range_m)
    answers = answers_to(telescope_model, map(scene.frame, range(20)))
    first, last = answers[0], answers[-1]
    assert first.sighting.bearing_camera is None and len(first.sighting.candidates_px) > 5 and first.relative is None
    assert len(pixels_of(answers)) > 5
    assert np.abs(pixels_of(answers) - scene.pixel).max() < 0.4 + 1.2 * CAMERA.fx / range_m
    assert not any(answer.measurement.valid or answer.wants_search for answer in answers)
    assert last.measurement.reason == "too_small"
    assert last.sighting.size_rad is None if range_m > 1000 else 3 < last.sighting.size_rad * range_m < 7
    error = last.relative.position_m + scene.orbit_from_camera @ scene.place_m
    assert error @ np.linalg.solve(last.relative.covariance[:3, :3], error) < 14


def test_a_sky_with_no_target_gives_no_bearing(telescope_model):
    scene = FarScene(telescope_model.mesh, (0, 0, 2000), seed=1)
    answers = answers_to(telescope_model, (scene.frame(time_s, shown=False, stars=12000) for time_s in range(40)))
    assert not len(pixels_of(answers)) and answers[-1].relative is None


def test_hot_pixels_that_lie_together_are_no_target(telescope_model):
    scene = FarScene(telescope_model.mesh, (0, 0, 2000))
    frames = [scene.frame(time_s, shown=False, stars=0) for time_s in range(15)]
    for frame in frames:
        frame.image[(100, 101, 50, 50), (90, 93, 200, 201)] = 120
    assert not len(pixels_of(answers_to(telescope_model, frames)))
    assert answers_to(telescope_model, frames[:4])[-1].sighting is None


def test_a_star_that_crosses_as_the_target_goes_dark_is_not_followed(telescope_model):
    scene = FarScene(telescope_model.mesh, (0, 0, 2000))
    stars = scene.motion(14).inertial_from_chaser[:, 2]

    def frame(time_s):
        seen = scene.frame(time_s, shown=not 14 <= time_s < 34)
        (x, y), (rows, columns) = CAMERA.project(stars @ seen.motion.inertial_from_chaser)[0], np.indices((240, 320))
        star = np.uint8(60 * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 1.6))
        return replace(seen, image=np.maximum(seen.image, star))

    answers = answers_to(telescope_model, map(frame, range(44)))
    assert np.abs(pixels_of(answers) - scene.pixel).max() < 2.5
    assert not len(pixels_of(answers[19:34])) and answers[33].relative.age_s > 14
    assert answers[-1].relative.age_s == 0


def test_two_things_that_move_alike_stay_candidates(telescope_model):
    one, other = (FarScene(telescope_model.mesh, (x, 0, 1000)) for x in (-100, 100))
    frames = (replace(one.frame(t), image=np.maximum(one.image(t), other.image(t))) for t in range(15))
    answers = answers_to(telescope_model, frames)
    assert not len(pixels_of(answers))
    assert np.sort(answers[-1].sighting.candidates_px[:, 0]) == pytest.approx([one.pixel[0], other.pixel[0]], abs=1)


def test_the_grounds_estimate_picks_one_of_two_and_stands_until_then(telescope_model):
    one, other = (FarScene(telescope_model.mesh, (x, 0, 1000)) for x in (-100, 100))
    told = RelativeMotion(np.array([-950, -110, 5]), np.zeros(3), np.diag([100, 15, 15, 0.02, 0.02, 0.02]) ** 2)
    frames = (
        Frame(np.maximum(one.image(t), other.image(t)), t, Hints(relative=told), one.motion(t)) for t in range(15)
    )
    answers = answers_to(telescope_model, frames)
    assert answers[0].relative.age_s is None and answers[0].relative.position_m == pytest.approx(told.position_m)
    assert pixels_of(answers)[-1] == pytest.approx(other.pixel, abs=1)
    # It was given fifteen times, and counts once.
    assert np.sqrt(answers[-1].relative.covariance[0, 0]) > 50


@pytest.mark.parametrize("shown", [True, False])
def test_the_ground_is_not_taken_for_the_target(telescope_model, shown):
    pitch = np.radians(32)
    downwards = np.array([[0, -np.sin(pitch), np.cos(pitch)], [1, 0, 0], [0, np.cos(pitch), np.sin(pitch)]])
    scene = FarScene(telescope_model.mesh, (0, 10, 250), orbit_from_camera=downwards)

    def frame(time_s):
        earth = Earth(3, downwards[2], 400e3, downwards[0], 6.371e6 * RATE * time_s, daylight=0.15)
        return scene.frame(time_s, shown=shown, background=earth)

    pixels = pixels_of(answers_to(telescope_model, map(frame, range(20))))
    assert len(pixels) > 3 and np.abs(pixels - scene.pixel).max() < 4 if shown else not len(pixels)


def test_with_no_motion_only_a_resolved_target_has_a_bearing(telescope_model):
    near, far = (FarScene(telescope_model.mesh, (5, 0, range_m)) for range_m in (150, 2000))
    seen = [answers_to(telescope_model, [Frame(each.image(0), 0.0)], Settings())[0] for each in (near, far)]
    assert pixels_of(seen[:1])[0] == pytest.approx(near.pixel, abs=4)
    assert seen[1].sighting.bearing_camera is None and seen[0].relative is None


def test_a_second_camera_and_a_range_finder_give_bearing_and_range(telescope_model):
    narrow = Camera.centred(160, 120, 2000.0)
    wide, fine = (FarScene(telescope_model.mesh, (1, 0.5, 1500), camera=each) for each in (CAMERA, narrow))
    sensors = Sensor("narrow", "camera", camera=narrow), Sensor("finder", "range", noise_m=0.05)
    frames = (replace(wide.frame(t), readings={"narrow": fine.image(t), "finder": 1498.0}) for t in range(14))
    last = answers_to(telescope_model, frames, replace(IN_ORBIT, sensors=sensors))[-1]
    assert last.sighting.sensor == "narrow" and last.sighting.candidates_px[0] == pytest.approx(fine.pixel, abs=1.5)
    assert last.relative.position_m[0] == pytest.approx(-1500, abs=3) and last.relative.covariance[0, 0] < 9


def test_a_frozen_camera_gives_no_sighting(telescope_model):
    scene = FarScene(telescope_model.mesh, (0, 0, 1000))
    answers = answers_to(telescope_model, (replace(scene.frame(t), image=scene.image(min(t, 15))) for t in range(20)))
    assert answers[15].relative.age_s == 0 and answers[-1].relative.age_s == 4


def test_a_sighting_crosses_the_wire_and_is_ringed_on_an_overlay(telescope_model):
    scene = FarScene(telescope_model.mesh, (20, 0, 400))
    answer = answers_to(telescope_model, map(scene.frame, range(14)))[-1]
    back = conversion.decode(conversion.encode(service_pb2.Answer, StreamAnswer(**vars(answer))))
    assert np.array_equal(back.sighting.bearing_covariance, answer.sighting.bearing_covariance)
    assert back.sighting.size_rad == answer.sighting.size_rad and back.relative.age_s == 0
    hints = conversion.decode(conversion.encode(vision_pb2.Hints, Hints(relative=answer.relative)))
    assert np.array_equal(hints.relative.covariance, answer.relative.covariance)
    picture = draw_overlay(scene.image(13), telescope_model, CAMERA, back.measurement, sighting=back.sighting)
    ring = cv2.moments(np.uint8(picture[60:, :, 1] > picture[60:, :, 0] + 100.0))
    assert (ring["m10"] / ring["m00"], 60 + ring["m01"] / ring["m00"]) == pytest.approx(scene.pixel, abs=2)


@pytest.mark.parametrize(
    ("position", "covariance", "named"),
    [
        ((0, 0, 0), np.eye(6), "is zero"),
        ((np.nan, 0, 0), np.eye(6), "relative position"),
        ((900, 0, 0), np.eye(3), "6x6"),
        ((900, 0, 0), np.zeros((6, 6)), "above zero"),
        ((900, 0, 0), 2 - np.eye(6), "eigenvalue"),
    ],
)
def test_an_estimate_that_cannot_be_is_refused_by_name(position, covariance, named):
    with pytest.raises(InputError, match=named):
        Hints(relative=RelativeMotion(np.array(position, float), np.zeros(3), covariance))


def test_a_range_finder_s_own_frames_do_not_use_up_the_camera_s_searches(telescope_model):
    camera, range_m = Camera.centred(320, 240, 2000.0), 35 * telescope_model.mesh.radius
    scene = FarScene(telescope_model.mesh, (0, 0, range_m), camera=camera)
    pipeline = Pipeline(telescope_model, camera, replace(IN_ORBIT, port="aft", sensors=(Sensor("finder", "range"),)))
    frame = scene.frame(1.0)
    for time_s in np.arange(0.1, 0.95, 0.1):
        pipeline.process(Frame(None, time_s, frame.hints, scene.motion(time_s), readings={"finder": range_m - 1}))
    assert pipeline.process(frame).measurement.valid
