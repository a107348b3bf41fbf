"""The synthetic camera's time for a 640x480 frame, and how much of a large mesh's outline simplifying changes.

    BERTHSIGHT_DATA=... python benchmarks/rendering.py

Without the reference data it times the built-in telescope alone.
"""

import os
import time
from pathlib import Path

import cv2
import numpy as np

from berthsight.cad.formats.reader import read_cad
from berthsight.cad.mesh_edits import joined, tidied
from berthsight.cad.simplify import simplified
from berthsight.cad.target_file import load_target
from berthsight.geometry.camera import Camera
from berthsight.models.target import Target
from berthsight.rendering.render_shots import SetPlan, shots
from berthsight.rendering.synthetic_camera import SyntheticCamera
from berthsight.training.telescope import telescope

CAMERA = Camera.centred(640, 480, 700)
PLANS = {
    "black sky": SetPlan(count=30),
    "Earth": SetPlan(count=30, earth=True),
    "1 to 2 m from the port": SetPlan("approach", 30, range_m=(1, 2)),
}


def time_frames(target: Target) -> None:
    synthetic, blank = SyntheticCamera(target.mesh, CAMERA), np.zeros((480, 640), np.float32)
    for name, plan in PLANS.items():
        times = []
        for shot in shots(target.mesh, CAMERA, plan, next(iter(target.ports), None)):
            start = time.thread_time()
            synthetic.render(shot.camera_from_body, shot.scene)
            middle = time.thread_time()
            cv2.GaussianBlur(blank, (7, 7), 1.5)
            times.append((middle - start, time.thread_time() - middle))
        frame, unit = np.median(times, axis=0)
        mean = np.mean(times, axis=0)[0]
        print(f"{target.name}, {name}: median {frame / unit:.1f} blurs ({1000 * frame:.1f} ms), mean {mean / unit:.1f}")


def compare_outlines(path: Path) -> None:
    whole = tidied(joined([piece.mesh for piece in read_cad(path).pieces]))
    few = simplified(whole)
    cameras, changes = [SyntheticCamera(mesh, CAMERA) for mesh in (whole, few)], []
    for shot in shots(whole, CAMERA, SetPlan(count=10)):
        before, after = (camera.layer(shot.camera_from_body, shot.scene.light).coverage for camera in cameras)
        changes.append(np.abs(after - before).sum() / before.sum())
    print(f"{path.name}: {len(whole.faces):,} to {len(few.faces):,} faces; {np.mean(changes):.1%} of its area changes")


if __name__ == "__main__":
    cv2.setNumThreads(1)
    time_frames(telescope())
    if data := os.environ.get("BERTHSIGHT_DATA"):
        time_frames(load_target(Path(data, "cad", "hubble.glb")))
        compare_outlines(Path(data, "cad", "iss.glb"))
        compare_outlines(Path(data, "cad", "ssl1300.glb"))
