"""A sensor or a reading that cannot be right is refused by name, and the track goes on."""

import math

import numpy as np
import pytest
from scenes import CAMERA, is_near, turning

from berthsight import Camera, Frame, InputError, Pipeline, Sensor, Settings, Uncertainty
from berthsight.sensors.readings import MOST_POINTS, checked_readings

SMALL = Camera.centred(32, 24, 30)
SENSORS = (
    Sensor("side", "camera", camera=SMALL),
    Sensor("depth", "depth", camera=SMALL),
    Sensor("lidar", "lidar"),
    Sensor("finder", "range"),
)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Sensor("a", "sonar"), "camera, depth, lidar, range"),
        (lambda: Sensor("image", "lidar"), "own camera"),
        (lambda: Sensor("a b", "lidar"), "name"),
        (lambda: Sensor("a", "depth"), "needs its calibration"),
        (lambda: Sensor("a", "lidar", camera=SMALL), "has no lens"),
        (lambda: Sensor("a", "camera", camera=SMALL, noise_m=0.1), "measures no distance"),
        (lambda: Sensor("a", "lidar", noise_m=20), "in metres"),
        (lambda: Sensor("a", "lidar", np.eye(4)), "must be a Pose"),
        (lambda: Sensor("a", "lidar", uncertainty=Uncertainty(delta_v_share=0.1)), "delta_v_share"),
        (lambda: Settings(sensors=(Sensor("a", "lidar"), Sensor("a", "range"))), "two sensors are named 'a'"),
        (lambda: Settings(sensors=[Sensor(f"a{index}", "range") for index in range(9)]), "the most is 8"),
    ],
)
def test_a_sensor_that_cannot_be_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()


@pytest.mark.parametrize(
    ("name", "reading", "words"),
    [
        ("sonar", 1.0, "no sensor of that name; they have 'side'"),
        ("side", np.zeros((24, 32, 3), np.uint8), "grey uint8"),
        ("side", np.zeros((32, 24), np.uint8), "is 24x32, but the calibration is for 32x24"),
        ("depth", np.full((24, 32), 800, np.uint16), "divide millimetres by 1000"),
        ("depth", np.full((24, 32), 2500.0), "millimetres"),
        ("lidar", np.zeros((3, 100)), r"\(n, 3\)"),
        ("lidar", np.full((100, 3), 30_000.0), "millimetres"),
        ("lidar", np.broadcast_to(np.float32(1), (MOST_POINTS + 1, 3)), "thin them"),
        ("finder", -2.0, "must be metres"),
        ("finder", [1.0, 2.0], "one number"),
        ("finder", "12", "one number"),
    ],
)
def test_a_reading_of_the_wrong_name_shape_or_unit_is_refused(name, reading, words):
    with pytest.raises(InputError, match=words):
        checked_readings(SENSORS, {name: reading})


@pytest.mark.parametrize("miss", [0.0, math.nan, math.inf, None])
def test_a_range_that_missed_is_no_reading(miss):
    assert checked_readings(SENSORS, {"finder": miss}) == {}


def test_a_refused_frame_costs_the_track_nothing(telescope_model):
    pipeline = Pipeline(telescope_model, CAMERA, Settings(sensors=SENSORS))
    assert pipeline.process(Frame(turning(telescope_model, 0.0)[0], 0.0)).measurement.valid
    image, truth = turning(telescope_model, 0.2)
    with pytest.raises(InputError, match="lidar"):
        pipeline.process(Frame(image, 0.2, readings={"lidar": np.zeros(5)}))
    assert is_near(pipeline.process(Frame(image, 0.2), search=False).measurement, truth)


@pytest.mark.parametrize(
    "points",
    [np.empty((0, 3)), np.zeros((50, 3)), np.full((50, 3), np.nan), np.ones((50, 3)), np.full((50, 3), np.inf)],
)
def test_points_that_show_nothing_give_no_pose(telescope_model, points):
    pipeline = Pipeline(telescope_model, CAMERA, Settings(sensors=SENSORS))
    image, truth = turning(telescope_model, 0.0)
    assert not pipeline.process(Frame(time_s=-0.2, readings={"lidar": points})).measurement.valid
    found = pipeline.process(Frame(image, 0.0, readings={"lidar": points + 0, "depth": np.zeros((24, 32))})).measurement
    assert is_near(found, truth) and found.sensors_used == ("image",)


def test_one_camera_cannot_do_without_its_image(telescope_model):
    with pytest.raises(InputError, match="has no image"):
        Pipeline(telescope_model, CAMERA).process(Frame(None, 0.0))
