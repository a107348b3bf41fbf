"""Every figure of accuracy and safety on the reference data, with one set of defaults.

    BERTHSIGHT_DATA=... python benchmarks/accuracy.py MODELS [--parts rendered signature absent public video painted]

`video` and `painted` each write an overlay of a cube's sequence into the models' folder, to be judged by eye.
"""

import logging
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cv2
import numpy as np
from reference import CRAFT, data, errors, frames, model, parser, rendered

import berthsight
from berthsight import Frame, Hints, Pose
from berthsight.geometry.edges import edge_pixels
from berthsight.vision.estimator import Estimator
from berthsight.vision.signature.method import measure_by_signature

STILLS, SEQUENCES = ("lit", "shadow", "earth"), ("tumble", "tumble-earth", "dropout", "approach")


def show(label: str, result: berthsight.Evaluation) -> None:
    s = result.summary
    line = f"{label:26} correct {s.correct:3}/{s.target_frames - s.missing_images:<3} false valid {s.false_valid}"
    if s.valid:
        near = sum(frame.valid and frame.within(10, 0.1) for frame in result.frames)
        line += f"  within 10 deg {near:3}  median {s.median_attitude_error_deg:.2f} deg"
        line += f" {s.median_position_error_share:.2%}  score {s.score:.4f}  NEES {s.mean_nees:.2f}"
    print(line, flush=True)


def rendered_sets(models: Path) -> None:
    for craft in CRAFT:
        target = model(models, craft)
        print(f"{craft}: tree accuracy {target.trees.accuracy.mean():.1%}, at most {target.trees.deepest_path} bins")
        for name in (name for name in STILLS + SEQUENCES if rendered(craft, name).is_dir()):
            result = berthsight.evaluate(target, rendered(craft, name), sequence=name in SEQUENCES)
            show(f"{craft} {name}", result)
            if name == "dropout":
                back = max(i for i, frame in enumerate(result.frames) if not frame.target_visible) + 1
                print(f"  correct {[f.outcome for f in result.frames[back:]].index('correct')} frames after the return")
            if name == "approach":
                at_the_port(result, np.array(frames(rendered(craft, name))[3][0]["port_body_m"]))


def at_the_port(result: berthsight.Evaluation, port: np.ndarray) -> None:
    near = [frame for frame in result.frames if np.linalg.norm(frame.label.apply(port)) < 2]
    misses = [np.linalg.norm(f.pose.apply(port) - f.label.apply(port)) if f.valid else np.inf for f in near]
    good = sum(miss <= 0.005 and frame.within(0.3, 1) for miss, frame in zip(misses, near, strict=True))
    print(f"  within 2 m: {good}/{len(near)} inside 5 mm and 0.3 deg; median {1e3 * np.median(misses):.1f} mm")


def signature(models: Path) -> None:
    for craft in CRAFT:
        target = model(models, craft)
        for name in (name for name in (*STILLS, "tumble") if rendered(craft, name).is_dir()):
            result = berthsight.evaluate(target, rendered(craft, name), method="signature", sequence=name == "tumble")
            show(f"{craft} {name}, signature", result)
        camera, images, truths, _ = frames(rendered(craft, "lit"))
        for label, switches in (("whole", {}), ("no trees", {"trees": False}), ("no simplex", {"simplex": False})):
            rows = []
            for image, truth in zip(images, truths, strict=True):
                image.flags.writeable = False
                started = time.thread_time()
                found = measure_by_signature(target, image, camera, None, **switches)
                rows.append(
                    (time.thread_time() - started, found.valid, errors(found.pose, truth)[0] if found.pose else 180)
                )
            seconds, valid, degrees = np.array(rows).T
            spent = np.median(seconds)
            print(
                f"  lit, {label:10}: within 10 deg {(degrees < 10).sum()}/{len(rows)}, and valid"
                f" {int(valid @ (degrees < 10))}; median {np.median(degrees):.2f} deg, {1e3 * spent:.0f} ms"
            )


def absent(models: Path, every: int = 5) -> None:
    """Frames with no target in them, or with another craft."""
    rng = np.random.default_rng(0)
    photographs = [berthsight.read_image(path) for path in sorted((data() / "earth").glob("*.jpg"))]
    empty = [cv2.resize(image, (640, 480), interpolation=cv2.INTER_AREA) for image in photographs]
    empty += [np.full((480, 640), level, np.uint8) for level in (0, 128, 255)]
    empty += [
        np.clip(rng.normal(mean, spread, (480, 640)), 0, 255).astype(np.uint8) for mean, spread in ((8, 3), (128, 60))
    ]
    stills = {craft: [frames(rendered(craft, name)) for name in STILLS] for craft in CRAFT}
    for craft in CRAFT:
        estimator = Estimator(model(models, craft), stills[craft][0][0])
        others = [image for other in CRAFT if other != craft for each in stills[other] for image in each[1][::every]]
        with ThreadPoolExecutor(2) as pool:
            for label, images in (("other craft", others), ("Earth, blank, noise", empty)):
                found = list(pool.map(estimator.estimate, images))
                valid, highest = sum(each.valid for each in found), max(each.probability for each in found)
                print(f"{craft} on {label}: {valid}/{len(found)} valid; highest probability {highest:.2f}", flush=True)


def public(models: Path) -> None:
    for name, folder in (
        ("tango", "speedplus/synthetic"),
        ("tango", "speedplus/lightbox"),
        ("cubesat", "speed_ue_cube"),
    ):
        show(folder, berthsight.evaluate(model(models, name), data() / folder))


def overlaid(models: Path, name: str, camera: berthsight.Camera, shots: Iterable[Frame]) -> None:
    target, found = model(models, name), []
    pipeline, path = berthsight.Pipeline(target, camera), models / f"{name}.avi"
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"MJPG"), 25, (camera.width, camera.height))
    for frame in shots:
        found.append(pipeline.process(frame).measurement)
        picture = cv2.cvtColor(frame.image, cv2.COLOR_GRAY2BGR)
        if found[-1].valid:
            columns, rows = np.rint(edge_pixels(target.mesh, target.edges, camera, found[-1].pose)).astype(int).T
            picture[rows, columns] = 0, 255, 0
        writer.write(picture)
    writer.release()
    print(f"{name}: {sum(each.valid for each in found)}/{len(found)} valid; see {path}")


def video(models: Path) -> None:
    folder = data() / "visp_cube"
    first = np.loadtxt(folder / "cube.0.pos")
    prior = Hints(Pose.from_rotation_vector(first[3:], first[:3]))
    shots = (
        Frame(berthsight.read_image(path), index / 25, Hints() if index else prior)
        for index, path in enumerate(sorted((folder / "images").iterdir()))
    )
    overlaid(models, "cube", berthsight.load_camera(folder / "camera.json"), shots)


def painted(models: Path) -> None:
    film = cv2.VideoCapture(str((folder := data() / "cube_video") / "cube.mp4"))
    pictures = (film.read()[1] for _ in range(int(film.get(cv2.CAP_PROP_FRAME_COUNT))))
    shots = (
        Frame(cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY), index / film.get(cv2.CAP_PROP_FPS))
        for index, picture in enumerate(pictures)
    )
    overlaid(models, "painted", berthsight.load_camera(folder / "camera.yaml"), shots)


PARTS = {
    "rendered": rendered_sets,
    "signature": signature,
    "absent": absent,
    "public": public,
    "video": video,
    "painted": painted,
}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = arguments.parse_args()
    logging.getLogger("berthsight").setLevel(logging.ERROR)
    for part in options.parts:
        PARTS[part](options.models)
