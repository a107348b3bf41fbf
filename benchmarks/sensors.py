"""What further sensors and markers give: points alone, real depth, a real tag, a handover, and the cost of a lidar.

BERTHSIGHT_DATA=... python benchmarks/sensors.py MODELS [--parts points desk tag handover speed] [--seed N]
"""

import json
import math
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from reference import CRAFT, blur_sample_s, data, errors, frames, model, parser, rendered
from scipy.spatial.transform import Rotation

import berthsight
from berthsight import Camera, ChaserMotion, Frame, Pipeline, Pose, Sensor, Settings, Uncertainty
from berthsight.geometry.mesh import Mesh
from berthsight.rendering.range_sensors import Returns, range_reading
from berthsight.rendering.synthetic_camera import Light, Scene, SyntheticCamera
from berthsight.warm_up import warm_up

WIDE = Camera.centred(640, 480, 700)
LIDAR, RETURNS = Sensor("lidar", "lidar", noise_m=0.02), Returns(0.1, 0.02, beams=4000, field_rad=math.radians(53))
TAG = """
part = [{ shape = "box", size_m = [0.06, 0.06, 0.002], position_m = [0, 0, -0.001] }]
[[marker]]
family = "apriltag_36h11"
id = 10
side_m = 0.048
position_m = [0, 0, 0]
axis = [0, 0, 1]
up = [0, 1, 0]
"""


def verdict(found: berthsight.Measurement, truth: Pose) -> str:
    if not found.valid:
        return found.reason.value
    degrees, share = errors(found.pose, truth)
    return "correct" if degrees < 5 and share < 0.05 else "FALSE" if degrees > 10 or share > 0.1 else "rough"


def placed(mesh: Mesh, rotation: np.ndarray, middle: np.ndarray) -> Pose:
    return Pose(rotation, middle - rotation @ mesh.centre)


def points(models: Path, seed: int, count: int = 60) -> None:
    """Random attitudes at 2 to 4.5 radii; then each other craft, scaled to the target's size, in its place."""
    targets = {name: model(models, name) for name in CRAFT}
    for name, target in targets.items():
        rng, radius_m = np.random.default_rng(seed), target.mesh.radius
        pipeline, tally, absent, seconds = Pipeline(target, WIDE, Settings(sensors=(LIDAR,))), Counter(), Counter(), []
        others = [each.mesh for each in targets.values() if each is not target]
        others = [Mesh.untextured(each.vertices * radius_m / each.radius, each.faces) for each in others]
        for index in range(count + count // 3):
            mesh = target.mesh if index < count else others[index % 2]
            middle = radius_m * rng.uniform(2, 4.5) * np.append(rng.uniform(-0.1, 0.1, 2), 1)
            truth = placed(mesh, Rotation.random(rng=rng).as_matrix(), middle)
            frame = Frame(time_s=0.0, readings={"lidar": range_reading(mesh, LIDAR, truth, index, RETURNS)})
            started = time.process_time()
            found = pipeline.search(frame)
            seconds.append(time.process_time() - started)
            if index < count:
                tally[verdict(found, truth)] += 1
            else:
                absent["FALSE" if found.valid else "refused"] += 1
        print(
            f"{name:10} {dict(tally)}; another craft {dict(absent)}; median {1e3 * np.median(seconds):.0f} ms",
            flush=True,
        )


def desk(models: Path, _: int) -> None:
    """The labels' first pose is some degrees off, so only the motion since then is scored."""
    folder, target = data() / "desk_rgbd", model(models, "dragon")
    camera, labels = berthsight.load_camera(folder / "camera.yaml"), json.loads((folder / "labels.json").read_text())
    truths = [Pose.from_quaternion_wxyz(each["q_vbs2tango_true"], each["r_Vo2To_vbs_true"]) for each in labels]
    for title, lit in (("with depth", len(labels)), ("dark after ten", 10)):
        pipeline, rows, first = (
            Pipeline(target, camera, Settings(sensors=(Sensor("depth", "depth", camera=camera),))),
            [],
            None,
        )
        for index, (label, truth) in enumerate(zip(labels, truths, strict=True)):
            image = berthsight.read_image(folder / "images" / label["filename"]) * np.uint8(index < lit)
            depths = (
                cv2.imread(str(folder / "depth" / f"{Path(label['filename']).stem}.png"), cv2.IMREAD_UNCHANGED) / 1000
            )
            found = pipeline.process(Frame(image, index / 15, readings={"depth": depths})).measurement
            if found.valid:
                first = first or truth.inverse() @ found.pose
                expected, centre = truth @ first, target.mesh.centre
                rows.append(
                    (errors(found.pose, expected)[0], 1e3 * math.dist(found.pose.apply(centre), expected.apply(centre)))
                )
        (degrees, millimetres), (worst_deg, worst_mm) = (
            np.median(rows or [[math.nan] * 2], 0),
            np.max(rows or [[math.nan] * 2], 0),
        )
        print(
            f"{title:15} valid {len(rows)} of {len(labels)}; motion {degrees:.2f} degrees and {millimetres:.1f} mm "
            f"in the median, {worst_deg:.2f} and {worst_mm:.1f} at worst"
        )


def tag(models: Path, _: int) -> None:
    if not (path := models / "tag.model").exists():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "tag.toml").write_text(TAG)
            berthsight.save(berthsight.train(Path(folder, "tag.toml")), path)
    folder, target = data() / "arm_tag", berthsight.load(path)
    camera, tally, gaps = berthsight.load_camera(folder / "camera.yaml"), Counter(), []
    for label in json.loads((folder / "labels.json").read_text()):
        found = berthsight.estimate(target, camera, berthsight.read_image(folder / "images" / label["filename"]))
        truth = Pose.from_quaternion_wxyz(label["q_vbs2tango_true"], label["r_Vo2To_vbs_true"])
        tally[verdict(found, truth)] += 1
        gaps += [errors(found.pose, truth)] if found.pose else []
    print(f"arm_tag {dict(tally)}; at worst {np.max(gaps, 0)[0]:.1f} degrees and {np.max(gaps, 0)[1]:.1%} of range")


def handover(models: Path, seed: int) -> None:
    """A slow tumble from 32 radii to 5. The narrow camera's mounting and both lenses err as much as is stated."""
    for name in CRAFT:
        target, rng, narrow = model(models, name), np.random.default_rng(seed), Camera.centred(640, 480, 3000)
        mesh, stated = target.mesh, Uncertainty(focal_share=0.005, mounting_rad=math.radians(0.1))
        mounting = Pose(np.eye(3), np.array([0.25, 0, 0]))
        actual = mounting.perturbed(np.append(rng.normal(size=3) * stated.mounting_rad, np.zeros(3))).inverse()
        lenses = [
            SyntheticCamera(mesh, Camera.centred(640, 480, each.fx * rng.normal(1, stated.focal_share)))
            for each in (WIDE, narrow)
        ]
        settings = Settings(
            uncertainty=Uncertainty(focal_share=stated.focal_share),
            sensors=(Sensor("narrow", "camera", mounting, narrow, uncertainty=stated),),
        )
        pipeline, start, rows, used = Pipeline(target, WIDE, settings), Rotation.random(rng=rng), [], []
        spin, velocity = np.radians([0, 0, 0.5]), np.array([0, 0, -0.2 * mesh.radius])
        for second in range(136):
            turned = (Rotation.from_rotvec(spin * second) * start).as_matrix()
            truth = placed(mesh, turned, np.array([0, 0, 32 * mesh.radius]) + second * velocity)
            scene, motion = Scene(Light(fill=0.08)), ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3))
            readings = {"narrow": lenses[1].render(actual @ truth, scene, second)} if second < 100 else {}
            answer = pipeline.process(
                Frame(lenses[0].render(truth, scene, second), second, motion=motion, readings=readings)
            )
            used.append("+".join(answer.measurement.sensors_used) or "none")
            if (state := answer.state) and second >= 10:
                spin_error = spin - state.pose.rotation @ state.angular_velocity_body_rad_s
                origin = velocity - np.cross(spin, turned @ mesh.centre)
                error = np.concatenate((state.pose.error_to(truth), spin_error, origin - state.velocity_camera_m_s))
                rows.append((*abs(error) / np.sqrt(state.covariance.diagonal()), np.linalg.norm(error[9:])))
        sigmas, speeds = np.array(rows)[:, :12], 1e3 * np.array(rows)[:, 12]
        print(
            f"{name:10} {dict(Counter(used))}; within 3 deviations {(sigmas < 3).mean():.1%}, "
            f"worst {sigmas.max():.1f}; velocity off by {speeds[80:90].mean():.0f} mm/s "
            f"before the narrow camera stops, {speeds[90:].max():.0f} at worst after",
            flush=True,
        )


def speed(models: Path, _: int) -> None:
    """Hubble's path-traced tumble, each frame taken in turn by a camera alone and with 4,000 lidar returns."""
    target, (camera, images, truths, _labels) = model(models, "hubble"), frames(rendered("hubble", "tumble"))
    warm_up(target)
    dense, rng = replace(RETURNS, beams=250_000), np.random.default_rng(0)
    scans = [range_reading(target.mesh, LIDAR, truth, index, dense) for index, truth in enumerate(truths)]
    scans = [each[rng.permutation(len(each))[:4000]] for each in scans]
    pipelines, seconds, units = (
        [Pipeline(target, camera), Pipeline(target, camera, Settings(sensors=(LIDAR,)))],
        ([], []),
        [],
    )
    for index, (image, scan) in enumerate(zip(images, scans, strict=True)):
        for pipeline, readings, rows in zip(pipelines, ({}, {"lidar": scan}), seconds, strict=True):
            started = time.thread_time()
            pipeline.process(Frame(image, index / 5, readings=readings))
            answered = time.thread_time()
            pipeline.prepare()
            rows += [(answered - started, time.thread_time() - started)] * (index > 5)
        units.append(blur_sample_s())
    for column, title in enumerate(("to the answer", "all work")):
        alone, both = (np.array(each)[:, column] / np.median(units) for each in seconds)
        measures = ("median", np.median), ("mean", np.mean), ("99%", lambda each: np.percentile(each, 99))
        print(
            f"{title:14}",
            "; ".join(f"{name} {of(both):.1f} blurs, {of(both) / of(alone):.1f} times" for name, of in measures),
        )


PARTS = {each.__name__: each for each in (points, desk, tag, handover, speed)}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options.add_argument("--seed", type=int, default=1)
    arguments = options.parse_args()
    for part in arguments.parts:
        PARTS[part](arguments.models, arguments.seed)
