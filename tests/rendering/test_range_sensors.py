import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from berthsight.cad import primitives
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.rendering.range_sensors import Returns, range_reading
from berthsight.sensors.readings import checked_readings
from berthsight.sensors.sensor import Sensor

WALL, LENS = primitives.box((40.0, 40.0, 1e-6)), Camera(80, 60, 90, 85, 41.2, 28.7)
POSE = Pose(Rotation.from_rotvec([0.3, -0.2, 0]).as_matrix(), np.array([0.0, 0, 5]))
NORMAL = POSE.rotation[:, 2]


def errors_m(points):
    """Along each beam, beyond the wall."""
    return np.linalg.norm(points, axis=1) * (1 - 5 * NORMAL[2] / (points @ NORMAL))


def test_a_lidar_has_its_field_noise_dropouts_and_ghosts():
    lidar = Sensor("lidar", "lidar", noise_m=0.02)
    points = range_reading(WALL, lidar, POSE, 1, Returns(0.25, 0.1, beams=10_000, field_rad=math.radians(40)))
    errors = errors_m(checked_readings((lidar,), {"lidar": points})["lidar"])
    assert len(points) == pytest.approx(7500, rel=0.03) and np.mean(errors > 0.1) == pytest.approx(0.1, abs=0.015)
    assert (errors[errors < 0.1].mean(), errors[errors < 0.1].std()) == pytest.approx((0, 0.02), abs=0.001)
    assert np.degrees(np.arctan(np.abs(points[:, :2] / points[:, 2:]).max())) == pytest.approx(20, abs=0.4)


@pytest.mark.parametrize("lens", [LENS, replace(LENS, distortion=(-0.2, 0.05, 0.002, 0))])
def test_a_depth_image_lies_on_the_wall_through_any_lens(lens):
    depths = range_reading(WALL, Sensor("depth", "depth", camera=lens, noise_m=0), POSE)
    rows, columns = np.indices(depths.shape)
    assert np.abs(errors_m(lens.unproject(np.dstack((columns, rows))) * depths.reshape(-1, 1))).max() < 1e-3


def test_a_range_finder_reads_along_its_axis_and_misses_aside_or_beyond_its_reach():
    finder = Sensor("finder", "range", noise_m=0)
    assert range_reading(WALL, finder, Pose(POSE.rotation, np.array([0, 0, 2000.0]))) == pytest.approx(2000, abs=1e-3)
    assert math.isnan(range_reading(WALL, finder, Pose(POSE.rotation, np.array([30, 0, 50.0]))))
    assert math.isnan(range_reading(WALL, finder, POSE, returns=Returns(reach_m=4)))
