"""Small labelled sets of a model, drawn by the synthetic camera, and a way to run commands on them."""

import json

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from berthsight.cli.main import main
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.rendering.synthetic_camera import Light, Scene, SyntheticCamera

CAMERA = Camera.centred(640, 480, 700)
SCENE = Scene(Light(sun=(0.3, -0.3, -1)))


def poses_of(model, count, seed=0):
    """Random attitudes, with the whole target in view and off the axis."""
    random = np.random.default_rng(seed)
    centres = np.column_stack((random.uniform(-0.13, 0.13, (count, 2)), np.ones(count)))
    centres *= random.uniform(4.5, 6, (count, 1)) * model.mesh.radius
    rotations = Rotation.random(count, random).as_matrix()
    return [Pose(each, centre - each @ model.mesh.centre) for each, centre in zip(rotations, centres, strict=True)]


def write_set(folder, model, poses, names=None, extras=None):
    """In the SPEED+ layout. `extras` are further keys for each label."""
    (folder / "images").mkdir(parents=True)
    renderer, labels = SyntheticCamera(model.mesh, CAMERA), []
    for index, pose in enumerate(poses):
        name = names[index] if names else f"frame{index}.png"
        (folder / "images" / name).write_bytes(cv2.imencode(".png", renderer.render(pose, SCENE, index))[1].tobytes())
        quaternion = Rotation.from_matrix(pose.rotation).as_quat(scalar_first=True)
        label = {"filename": name, "q_vbs2tango_true": list(quaternion), "r_Vo2To_vbs_true": list(pose.translation)}
        labels.append(label | (extras[index] if extras else {}))
    (folder / "labels.json").write_text(json.dumps(labels))
    (folder / "camera.json").write_text(json.dumps({"Nu": 640, "Nv": 480, "cameraMatrix": CAMERA.matrix.tolist()}))
    return folder


def run(capsys, *arguments):
    """A command's exit status, standard output and standard error."""
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    return stopped.value.code or 0, *capsys.readouterr()
