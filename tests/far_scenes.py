"""Frames of a far target among stars, from a chaser that keeps its attitude in the orbit's frame."""

import numpy as np

from berthsight import Camera, ChaserMotion, Frame, Hints, Pose
from berthsight.geometry.rotations import exp_rotation
from berthsight.rendering.synthetic_camera import Light, Scene, Sky, SyntheticCamera

RATE = 0.00113
CAMERA = Camera.centred(320, 240, 560.0)
ALONG_TRACK = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])
"""`orbit_from_camera` of a camera that looks forwards, with the Earth below."""


class FarScene:
    """The chaser's frame is the camera's. `place_m` is the middle of the target in it."""

    def __init__(self, mesh, place_m, seed=0, camera=CAMERA, orbit_from_camera=ALONG_TRACK, sun=(0.4, -0.5, -0.7)):
        self.mesh, self.place_m, self.seed, self.camera = mesh, np.array(place_m, float), seed, camera
        self.orbit_from_camera, self.light = orbit_from_camera, Light(sun)
        self.attitude = exp_rotation(np.random.default_rng(seed).normal(size=3))
        self.eye = SyntheticCamera(mesh, camera)

    @property
    def pixel(self):
        return self.camera.project(self.place_m)[0]

    def motion(self, time_s):
        orbit = exp_rotation(np.array([0, -RATE * time_s, 0]))
        return ChaserMotion(orbit @ self.orbit_from_camera, -RATE * self.orbit_from_camera[1], np.zeros(3), orbit)

    def image(self, time_s, shown=True, background=None, stars=3000):
        sky = Sky(self.motion(time_s).inertial_from_chaser.T, stars, cosmic_rays=3, hot_pixels=30, seed=self.seed)
        pose = Pose(self.attitude, self.place_m - self.attitude @ self.mesh.centre) if shown else None
        return self.eye.render(pose, Scene(self.light, background, sky=sky), 1000 * self.seed + round(time_s))

    def frame(self, time_s, **options):
        """With the ground's word on the range."""
        hints = Hints(range_m=tuple(np.linalg.norm(self.place_m) * np.array([0.85, 1.25])))
        return Frame(self.image(time_s, **options), time_s, hints, self.motion(time_s))
