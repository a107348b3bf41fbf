"""What the vision benchmarks share: where the reference data is, its models, and the unit of speed."""

import argparse
import json
import os
import sys
import time
from pathlib import Path

import cv2
import numpy as np

import berthsight
from berthsight import Pose

CRAFT = ("hubble", "sentinel6", "landsat8")
# Each mesh, and metres in its unit where the file does not say.
MESHES = {
    **{name: (f"cad/{name}.glb", None) for name in (*CRAFT, "iss", "cassini")},
    "tango": ("speedplus/tango.obj", None),
    "cubesat": ("speed_ue_cube/cubesat.stl", 0.01),
    "cube": ("visp_cube/cube.obj", None),
    "painted": ("cube_video/cube.obj", None),
    "dragon": ("desk_rgbd/dragon.obj", None),
    "cat": ("cat_video/cat.ply", None),
    "drill": ("bop_lmo_100/models/obj_000008.ply", 0.001),
    # A model for printing. The real one spans 32 m.
    "rosetta": ("cad/Rosetta.stl", 1 / 3),
}
_BLUR_FRAME = np.random.default_rng(0).random((480, 640), np.float32)


def data() -> Path:
    if "BERTHSIGHT_DATA" not in os.environ:
        sys.exit("set BERTHSIGHT_DATA to the folder of reference data")
    return Path(os.environ["BERTHSIGHT_DATA"])


def parser(description: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    result.add_argument("models", type=Path, help="a folder of models, NAME.model; those that are missing are trained")
    return result


def model(folder: Path, name: str) -> berthsight.TargetModel:
    path = folder / f"{name}.model"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        berthsight.save(berthsight.train(data() / MESHES[name][0], scale=MESHES[name][1]), path)
    return berthsight.load(path)


def rendered(craft: str, name: str) -> Path:
    return data() / "rendered" / craft / name


def frames(folder: Path) -> tuple[berthsight.Camera, list[np.ndarray], list[Pose], list[dict]]:
    """A rendered set's camera, images, true poses and whole labels."""
    labels = json.loads((folder / "labels.json").read_text())
    images = [berthsight.read_image(folder / "images" / label["filename"]) for label in labels]
    poses = [Pose.from_quaternion_wxyz(label["q_vbs2tango_true"], label["r_Vo2To_vbs_true"]) for label in labels]
    return berthsight.load_camera(folder / "camera.json"), images, poses, labels


def errors(pose: Pose, truth: Pose) -> tuple[float, float]:
    """Degrees, and the share of the range."""
    error = pose.error_to(truth)
    return float(np.degrees(np.linalg.norm(error[:3]))), float(np.linalg.norm(error[3:]) / truth.range_m)


def blur_sample_s() -> float:
    """One reading of the blur, the unit of speed in docs/figures.md. Take the median of many, between frames."""
    cv2.setNumThreads(1)
    started = time.perf_counter()
    cv2.GaussianBlur(_BLUR_FRAME, (7, 7), 1.5)
    return time.perf_counter() - started


def blur_s() -> float:
    return float(np.median([blur_sample_s() for _ in range(100)]))
