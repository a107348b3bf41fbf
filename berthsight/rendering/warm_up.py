"""Compiling, or loading from the cache, the synthetic camera's kernels."""

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.sphere import view_pose
from berthsight.rendering.synthetic_camera import Earth, Scene, SyntheticCamera


def warm_up_rendering(mesh: Mesh) -> None:
    pose = view_pose(mesh, np.array([0.6, 0.0, 0.8]), 4 * mesh.radius)
    SyntheticCamera(mesh, Camera.centred(64, 48, 70)).render(pose, Scene(background=Earth(0)))
