"""A chaser's further sensors, and what they read, for the tests of fusion."""

import math

import numpy as np
from scenes import CAMERA, frame_of

from berthsight import Camera, ChaserMotion, Frame, Pose, Sensor
from berthsight.rendering.range_sensors import Returns, range_reading

RETURNS = Returns(dropouts=0.1, ghosts=0.02, beams=4000, field_rad=math.radians(40))
STILL = ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3))
# The lidar's x is forward, as ROS has it.
LIDAR = Sensor(
    "lidar", "lidar", Pose(np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]]), np.array([0.2, 0, 0])), noise_m=0.01
)
DEPTH = Sensor("depth", "depth", camera=Camera.centred(160, 120, 180), noise_m=0.005)
SIDE = Sensor("side", "camera", Pose.from_rotation_vector((0, -0.05, 0), (1.0, 0, 0)), CAMERA)
FINDER = Sensor("finder", "range", Pose(np.eye(3), np.array([0.0, 0.1, 0])), noise_m=0.01)


def reading_of(model, sensor, truth, seed=0, mesh=None):
    mesh, seen = mesh or model.mesh, sensor.chaser_from_sensor.inverse() @ truth
    if sensor.kind == "camera":
        return frame_of(model, seen, seed=seed + 500, camera=sensor.camera)
    if sensor.kind != "lidar":
        return range_reading(mesh, sensor, seen, seed, RETURNS if sensor.camera else None)
    ahead = Pose(sensor.chaser_from_sensor.rotation, np.zeros(3))
    return ahead.inverse().apply(range_reading(mesh, sensor, ahead @ seen, seed, RETURNS))


def frame_with(model, sensors, truth, time_s, image=True):
    seed = round(100 * time_s)
    readings = {each.name: reading_of(model, each, truth, seed) for each in sensors}
    return Frame(frame_of(model, truth, seed=seed) if image else None, time_s, motion=STILL, readings=readings)
