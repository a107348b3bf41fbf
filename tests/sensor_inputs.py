"""A rig of each kind of sensor beside the camera of `served`, and what it reads of the approach there."""

import numpy as np
from served import CAMERA, FPS, true_pose

from berthsight import Camera, Frame, Pose, Sensor
from berthsight.rendering.multisample import inverse_depths
from berthsight.rendering.synthetic_camera import Light, Scene, SyntheticCamera

COARSE = Camera.centred(161, 121, 175.0)
RIG = (
    Sensor("side", "camera", Pose.from_rotation_vector([0, -0.02, 0], [0.5, 0, 0]), CAMERA),
    Sensor("tof", "depth", Pose.from_rotation_vector([0, 0, 0], [0, 0.2, 0]), COARSE, 0.01),
    Sensor("lidar", "lidar", Pose.from_rotation_vector([0, 0, 1.5], [-0.3, 0, 0]), noise_m=0.01),
    Sensor("finder", "range", Pose.from_rotation_vector([0, 0, 0], [0.3, -0.2, 0]), noise_m=0.01),
)


def reading_of(model, sensor, time_s):
    pose, seed = sensor.chaser_from_sensor.inverse() @ true_pose(time_s), round(1000 * time_s)
    if sensor.kind == "camera":
        return SyntheticCamera(model.mesh, sensor.camera).render(pose, Scene(Light(sun=(0.2, -0.3, -1.0))), seed)
    inverse = inverse_depths(model.mesh, COARSE, pose)
    noise = np.random.default_rng(seed).normal(0, 0.005, inverse.shape)
    depth = np.where(inverse > 0, 1 / np.maximum(inverse, 1e-9) + noise, 0).astype(np.float32)
    if sensor.kind == "lidar":
        rows, columns = np.nonzero(depth)
        return (COARSE.unproject(np.column_stack((columns, rows))) * depth[rows, columns, None]).astype(np.float32)
    return depth if sensor.kind == "depth" else float(depth[60, 80])


def rig_frames(model, count, rig=RIG):
    """Every sensor is read with every image."""
    own, times_s = Sensor("own", "camera", camera=CAMERA), [index / FPS for index in range(count)]
    return [
        Frame(reading_of(model, own, time_s), time_s, readings={s.name: reading_of(model, s, time_s) for s in rig})
        for time_s in times_s
    ]
