"""Synthetic frames with known poses, for the tests of vision and tracking."""

import math
from functools import cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.pipeline import Pipeline
from berthsight.rendering.synthetic_camera import Earth, Light, Scene, Sensor, SyntheticCamera

CAMERA = Camera.centred(480, 360, 520)
LIT = Scene(Light(fill=0.08))
NOISELESS = Scene(LIT.light, sensor=Sensor(noise_levels=0))
OVER_EARTH = Scene(Light(sun=(0.6, -0.3, -0.7), fill=0.08), Earth(4, daylight=0.7))


def pose_of(model, rotation_vector=(0.9, -0.5, 0.4), radii=4.2, aside=(0.04, -0.03)):
    rotation = Rotation.from_rotvec(rotation_vector).as_matrix()
    return Pose(rotation, np.array([*aside, 1]) * radii * model.mesh.radius - rotation @ model.mesh.centre)


def spun(model, pose, degrees, axis=(0.3, 0.9, 0.3)):
    """The pose turned about the target's centre."""
    turn = Rotation.from_rotvec(np.radians(degrees) * np.array(axis) / np.linalg.norm(axis)).as_matrix()
    centre = pose.apply(model.mesh.centre)
    return Pose(turn, centre - turn @ centre) @ pose


def frame_of(model, pose, scene=LIT, seed=0, camera=CAMERA):
    return _lens(model.mesh, camera).render(pose, scene, seed)


def streaked(model, pose, length_px, degrees, seed=0):
    """The mean light of an exposure through which the picture slides, and then the sensor's noise."""
    light, slide = (frame_of(model, pose, NOISELESS) / np.float32(255)) ** 2.2, np.zeros((25, 25), np.float32)
    way = math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
    np.add.at(slide, tuple(np.rint(12 + np.outer(way, np.linspace(-0.5, 0.5, 200) * length_px)).astype(int)), 1)
    grey = 255 * np.maximum(cv2.filter2D(light, -1, slide / 200), 0) ** (1 / 2.2)
    return np.clip(np.rint(np.random.default_rng(seed).normal(grey, 1.5)), 0, 255).astype(np.uint8)


@cache
def turning(model, time_s, rate_deg_s=6):
    """The frame and the true pose at a time in a steady tumble."""
    truth = spun(model, pose_of(model), rate_deg_s * time_s)
    image = frame_of(model, truth, seed=round(100 * time_s))
    image.setflags(write=False)
    return image, truth


def tracking(model, frames=6, camera=CAMERA):
    """A pipeline that has followed that tumble for so many frames, five a second."""
    pipeline = Pipeline(model, camera)
    for index in range(frames):
        image, truth = turning(model, index / 5)
        assert is_near(pipeline.process(Frame(image, index / 5)).measurement, truth)
    return pipeline


def errors(pose, truth):
    """Degrees, and the share of the range."""
    turn = Rotation.from_matrix(pose.rotation @ truth.rotation.T).magnitude()
    return np.degrees(turn), np.linalg.norm(pose.translation - truth.translation) / truth.range_m


def nees(found, truth):
    error = found.pose.error_to(truth)
    return error @ np.linalg.solve(found.covariance, error) / 6


def is_near(measurement, truth, degrees=1.5, share=0.015):
    return measurement.valid and all(np.less(errors(measurement.pose, truth), (degrees, share)))


@cache
def _lens(mesh, camera):
    return SyntheticCamera(mesh, camera)
