"""Filling the kernels' cache from a second process, since one process compiles on only one core."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.sphere import view_pose
from berthsight.models.distance_field import build_distance_field
from berthsight.rendering.synthetic_camera import Earth, Scene, SyntheticCamera
from berthsight.training.telescope import telescope
from berthsight.warm_up import warm_up_pilot


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Around a training. If the other process fails or is late, this one compiles what it needs by itself."""
    quiet = subprocess.DEVNULL
    with subprocess.Popen([sys.executable, "-P", "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet) as process:
        try:
            yield
        finally:
            process.kill()


def _compile() -> None:
    """What a training needs last, and then what only a flight needs."""
    mesh = telescope().mesh
    distance_field = build_distance_field(mesh)
    pose = view_pose(mesh, np.array([0.6, 0.0, 0.8]), 4 * mesh.radius)
    SyntheticCamera(mesh, Camera.centred(64, 48, 70)).render(pose, Scene(background=Earth(0)))
    warm_up_pilot(mesh, distance_field)


if __name__ == "__main__":
    _compile()
