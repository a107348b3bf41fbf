"""Further sensors, their lies, the lamp and markers."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from flights import mission_like, watched

from berthsight.errors import InputError
from berthsight.geometry.nearest_faces import face_distances
from berthsight.models.target import Marker
from berthsight.sensors.readings import checked_readings
from berthsight.simulation.flight import Flight

SMALL = {"width": 160, "height": 120, "focal_px": 140.0}
AHEAD = {"range_lengths": 1.5, "range_spread": 0.0, "angle_spread_deg": 0.0}
PUSH = {"kind": "push", "delta_v_m_s": [0.2, 0.0, 0.0]}
FINDER = {"name": "finder", "kind": "range", "noise_m": 0.001}


def mission_with(*sensors, faults=(), seconds=2.0, **changes):
    keys = {"start": AHEAD, "camera": SMALL, "sensor": list(sensors), "fault": list(faults), "time_limit_s": seconds}
    return mission_like("vbar", **keys | changes)


def test_each_sensor_comes_at_its_own_rate_and_a_frame_may_have_no_image():
    depth = {"name": "depth", "kind": "depth", "fps": 1.0, **SMALL}
    mission = mission_with(depth, {"name": "side", "kind": "camera", **SMALL}, FINDER | {"fps": 1.0, "offset_s": 0.2})
    log, frames = watched(mission, drawn=True)
    assert [(round(f.time_s, 6), f.image is not None, set(f.readings)) for f in frames[:4]] == [
        (0, True, {"depth", "side"}),
        (0.2, False, {"finder"}),
        (0.5, True, {"side"}),
        (1, True, {"depth", "side"}),
    ]
    assert all(checked_readings(mission.settings.sensors, f.readings).keys() == f.readings.keys() for f in frames)
    assert {name: each["readings"] for name, each in log.sensors().items()} == dict(image=4, depth=2, side=4, finder=2)


def test_lidar_points_lie_on_the_craft_by_the_mounting_that_the_service_is_told():
    lidar = {"name": "lidar", "kind": "lidar", "position_m": [0.4, 0.3, 0.2], "quaternion_wxyz": [0.6, 0.4, 0.5, 0.5]}
    mission = mission_with(lidar | {"noise_m": 0.0})
    points, told = watched(mission)[1][0].readings["lidar"], mission.settings.sensors[0].chaser_from_sensor
    on_craft = (Flight(mission, None).world.body_from_chaser @ told).apply(points[::20].astype(float))
    assert len(on_craft) > 10 and max(face_distances(mission.mesh, point).min() for point in on_craft) < 1e-3


def test_each_lie_starts_at_its_time_and_leaves_the_other_sensors_alone():
    def ranges(*lie):
        faults = [PUSH, *(each | {"sensor": "finder", "after_s": 1.9} for each in lie)]
        _, frames = watched(mission_with(FINDER, FINDER | {"name": "other"}, faults=faults, seconds=4.0))
        return np.array([[frame.readings[name] for frame in frames] for name in ("finder", "other")])

    true, other = ranges()
    frozen, stuck, late = (
        ranges(lie)
        for lie in ({"kind": "frozen-sensor"}, {"kind": "stuck-sensor"}, {"kind": "late-sensor", "late_s": 1.0})
    )
    assert all(
        np.array_equal(each[1], other) and np.array_equal(each[0, :4], true[:4]) for each in (frozen, stuck, late)
    )
    assert true[3] - true[-1] > 0.3 and set(frozen[0, 3:]) == {true[3]}
    assert stuck[0, 4:] == pytest.approx(true[3], abs=0.005) and len(set(stuck[0, 4:])) == 4
    assert late[0, 4:] == pytest.approx(true[2:-2], abs=0.005)


def test_a_turned_camera_sees_the_target_that_far_aside():
    def middle(*faults):
        image = watched(mission_with(faults=faults, seconds=0.3), drawn=True)[1][0].image[:90]
        return np.array(np.nonzero(image > 60)).mean(axis=1)

    moved_px = np.linalg.norm(middle({"kind": "turned-sensor", "sensor": "image", "turn_deg": 2.0}) - middle())
    assert np.degrees(moved_px / 140) == pytest.approx(2, abs=0.3)


def test_darkness_blinds_every_camera_but_no_lidar_and_a_lamp_lights_it():
    sensors = {"name": "side", "kind": "camera", **SMALL}, {"name": "lidar", "kind": "lidar"}
    dark, lit, short = (
        watched(mission_with(*sensors, faults=[{"kind": "darkness"}], seconds=0.3, **lamp), drawn=True)[1][0]
        for lamp in ({}, {"lamp": {}}, {"lamp": {"reach_m": 0.5}})
    )
    assert max(dark.image.max(), dark.readings["side"].max()) < 15 and len(dark.readings["lidar"]) > 200
    assert min(lit.image.max(), lit.readings["side"].max()) > 150 and 15 < short.image.max() < 40


def test_the_chasers_camera_sees_the_targets_markers():
    mission = mission_with(seconds=0.3, camera={"width": 320, "height": 240, "focal_px": 1000.0})
    marker = Marker("apriltag_36h11", 5, 0.3, np.array([-2.4, 0, 0]), np.array([-1.0, 0, 0]), np.array([0, 0, 1.0]))
    image = watched(replace(mission, craft=replace(mission.craft, markers=(marker,))), drawn=True)[1][0].image
    detector = cv2.aruco.ArucoDetector(cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11))
    assert detector.detectMarkers(image)[1].ravel().tolist() == [5]


@pytest.mark.parametrize(
    ("sensors", "faults", "words"),
    [
        ([{"name": "a"}], [], "'a' needs a kind"),
        ([FINDER, FINDER], [], "two sensors are named"),
        ([FINDER], [{"kind": "late-sensor", "sensor": "lidar"}], "no sensor named 'lidar'; it has 'image', 'finder'"),
    ],
)
def test_a_rig_that_cannot_be_is_refused(sensors, faults, words):
    with pytest.raises(InputError, match=words):
        mission_with(*sensors, faults=faults)
