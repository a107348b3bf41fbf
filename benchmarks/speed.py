"""Berthsight's speed in blurs, by stage, beside OpenCV's `rapid` on the same frames.

    BERTHSIGHT_DATA=... python benchmarks/speed.py MODELS [--parts track large network search train]

The first run installs OpenCV's contrib build into an environment of its own, in the models' folder.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from reference import MESHES, blur_s, blur_sample_s, data, errors, frames, model, parser, rendered
from serving import SETTINGS

import berthsight
from berthsight import Camera, Frame, Pipeline, Pose, Settings
from berthsight.models.model import without_network
from berthsight.rendering.synthetic_camera import SyntheticCamera
from berthsight.vision.estimator import Estimator
from berthsight.warm_up import warm_up

REPLAYS = 3


def accuracy(poses: list[Pose | None], truths: list[Pose]) -> str:
    pairs = np.array([errors(pose, truth) for pose, truth in zip(poses, truths, strict=True) if pose])
    correct, score = ((pairs[:, 0] < 5) & (pairs[:, 1] < 0.05)).sum(), (np.radians(pairs[:, 0]) + pairs[:, 1]).mean()
    return f"correct {correct / len(truths):4.0%}  score {score:.4f}"


def spread(seconds: np.ndarray, unit: float) -> str:
    median, mean, tail = np.median(seconds) / unit, seconds.mean() / unit, np.percentile(seconds, 99) / unit
    return f"median {median:5.2f} ({1e3 * median * unit:5.2f} ms)  mean {mean:5.2f}  99% {tail:5.1f}"


def follow(
    label: str, target: berthsight.TargetModel, camera: Camera, images: list, truths: list, settings: Settings
) -> float:
    """Time every frame after the one that finds the target, on one core. Returns the blur, in seconds.

    The first line is the time until the answer. The second adds `prepare`, which comes after it.
    """
    warm_up(target)
    rows, units = [], []
    for _ in range(REPLAYS):
        pipeline, poses = Pipeline(target, camera, settings, clock=time.perf_counter), []
        for index, image in enumerate(images):
            started = time.perf_counter()
            answer = pipeline.process(Frame(image, index / 5))
            answered = time.perf_counter()
            pipeline.prepare()
            if any(poses):
                rows.append((answered - started, time.perf_counter() - started, *vars(answer.elapsed).values()))
            poses.append(answer.measurement.pose if answer.measurement.valid else None)
            units.append(blur_sample_s())
    unit, seconds = float(np.median(units)), np.array(rows)
    vision, navigation, guidance = np.median(seconds[:, 2:], axis=0) / unit
    print(
        f"{label:34} {spread(seconds[:, 0], unit)}  {accuracy(poses, truths)}"
        f"  [vision {vision:.2f}, filter {navigation:.2f}, guidance {guidance:.2f}; a blur {1e3 * unit:.2f} ms]"
    )
    print(f"{'  with the work between frames':34} {spread(seconds[:, 1], unit)}", flush=True)
    return unit


def rapid(
    models: Path, target: berthsight.TargetModel, camera: Camera, images: list, truths: list, unit: float
) -> None:
    python = models / "rapid-environment" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "opencv-contrib-python-headless<5"], check=True)
    with tempfile.TemporaryDirectory() as folder:
        given, taken, mesh = Path(folder, "given.npz"), Path(folder, "taken.npy"), target.mesh
        start = {"rotation": truths[0].rotation, "translation": truths[0].translation}
        np.savez(given, vertices=mesh.vertices, faces=mesh.faces, matrix=camera.matrix, images=images, **start)
        if subprocess.run([python, "-I", Path(__file__).with_name("rapid_peer.py"), given, taken]).returncode:
            print("  cv2.rapid failed")
            return
        rows = np.load(taken)
    poses, seconds = [Pose.from_rotation_vector(row[:3], row[3:6]) for row in rows], rows[:, 6]
    print(f"{'  cv2.rapid, from the true pose':34} {spread(seconds, unit)}  {accuracy(poses, truths)}")


def track(models: Path) -> None:
    target = model(models, "hubble")
    for name in ("tumble", "tumble-earth"):
        camera, images, truths, _ = frames(rendered("hubble", name))
        unit = follow(f"Berthsight, Hubble {name}", target, camera, images, truths, SETTINGS)
        rapid(models, target, camera, images, truths, unit)


def follow_redrawn(models: Path, label: str, target: berthsight.TargetModel, camera: Camera | None = None) -> None:
    """Hubble's tumble drawn again by the synthetic camera, with this target in its place."""
    hubble, (own_camera, _, truths, _) = model(models, "hubble"), frames(rendered("hubble", "tumble"))
    centres = [truth.apply(hubble.mesh.centre) * target.mesh.radius / hubble.mesh.radius for truth in truths[:80]]
    poses = [Pose(t.rotation, c - t.rotation @ target.mesh.centre) for t, c in zip(truths, centres, strict=False)]
    lens = SyntheticCamera(target.mesh, camera or own_camera)
    images = [lens.render(pose, seed=index) for index, pose in enumerate(poses)]
    port = berthsight.Port("end", target.mesh.centre + np.array([0, 0, target.mesh.radius]), *np.eye(3)[[2, 1]])
    follow(label, target, lens.camera, images, poses, Settings(port=port, plan=SETTINGS.plan))


def large(models: Path) -> None:
    follow_redrawn(models, "Hubble at 1920x1200", model(models, "hubble"), Camera.centred(1920, 1200, 1750))
    follow_redrawn(models, "The station", model(models, "iss"))


def network(models: Path) -> None:
    paths = sorted(models.glob("*-[0-9]*.model"))
    if not paths:
        print("No model with a network to time; benchmarks/network.py trains them")
    for path in paths:
        target = berthsight.load(path)
        follow_redrawn(models, f"{path.stem}, without its network", without_network(target))
        follow_redrawn(models, f"{path.stem}, with it", target)


def search(models: Path) -> None:
    target = model(models, "hubble")
    warm_up(target)
    for name in ("lit", "shadow", "earth"):
        camera, images, truths, _ = frames(rendered("hubble", name))
        estimator, seconds, units, poses = Estimator(target, camera, threads=2), [], [], []
        for image in images:
            started = time.perf_counter()
            found = estimator.estimate(image)
            seconds.append(time.perf_counter() - started)
            poses.append(found.pose if found.valid else None)
            units += [blur_sample_s() for _ in range(5)]
        median, worst, unit = np.median(seconds), max(seconds), np.median(units)
        print(
            f"{f'No prior, {name}, two cores':34} median {median / unit:5.0f} ({1e3 * median:4.0f} ms)"
            f"  mean {np.mean(seconds) / unit:5.0f}  slowest {worst / unit:5.0f} ({worst:.2f} s)"
            f"  {accuracy(poses, truths)}"
        )


def train(_: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        before, started = blur_s(), time.perf_counter()
        command = [sys.executable, "-m", "berthsight", "train", data() / MESHES["hubble"][0], "-o", f"{folder}/model"]
        subprocess.run(command, check=True, capture_output=True)
        seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    print(f"{'Training Hubble':34} {2 * seconds / (before + blur_s()):,.0f} ({seconds:.0f} s), {peak:.0f} MB")


PARTS = {"track": track, "large": large, "network": network, "search": search, "train": train}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = arguments.parse_args()
    for part in options.parts:
        PARTS[part](options.models)
