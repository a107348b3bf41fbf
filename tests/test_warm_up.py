"""After the warm-up, no frame waits for a kernel."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from numba.core.dispatcher import Dispatcher
from scenes import CAMERA, LIT, OVER_EARTH, frame_of, spun, streaked, turning

import berthsight
from berthsight import ChaserMotion, Frame, Pipeline
from berthsight.rendering.synthetic_camera import Sensor
from berthsight.warm_up import warm_up

FOLDER = Path(__file__).parent


def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("berthsight.")]
    kernels = {each for module in modules for each in vars(module).values() if isinstance(each, Dispatcher)}
    return {f"{each.__module__}.{each.__name__}{types}" for each in kernels for types in each.signatures}


def late_kernels(path):
    """Those that hard frames load after the warm-up. It needs a process in which no other test has run."""
    model = berthsight.load(path)
    warm_up(model)
    warm, poses = loaded(), [turning(model, index / 5)[1] for index in range(12)]
    images = [frame_of(model, pose, OVER_EARTH if index else LIT, index) for index, pose in enumerate(poses)]
    images[4] = streaked(model, poses[4], 16, 55)
    images[5] = frame_of(model, poses[5], replace(LIT, sensor=Sensor(blur_px=2)))
    images[6], images[8] = frame_of(model, None), frame_of(model, spun(model, poses[8], 60))
    # The synthetic camera has kernels of its own.
    rendering, still = loaded() - warm, ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3))
    for camera, motion in ((CAMERA, None), (CAMERA.masked(np.tri(360, 480, 350)), still)):
        pipeline = Pipeline(model, camera)
        for index, image in enumerate(images):
            found = pipeline.process(Frame(image, index / 5, motion=motion), search=index != 6).measurement
            pipeline.prepare()
        assert found.valid
    return sorted(loaded() - warm - rendering)


def test_no_kernel_is_left_for_a_streak_a_blur_a_gap_a_jump_or_a_mask_to_load():
    program = "import sys, test_warm_up; print(test_warm_up.late_kernels(sys.argv[1]))"
    command = [sys.executable, "-c", program, FOLDER / "fixtures" / "model_v2.model"]
    assert subprocess.run(command, cwd=FOLDER, stdout=subprocess.PIPE, text=True, check=True).stdout == "[]\n"
