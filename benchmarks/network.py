"""The figures of models that have a network, with no prior and no crop.

    BERTHSIGHT_DATA=... python benchmarks/network.py MODELS [--parts real photographs ...] [--crops N]

A model that is missing is trained, in some minutes, and its time and memory are printed. `photographs` writes overlays
into the models' folder, to be judged by eye.
"""

import argparse
import itertools
import logging
import math
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import cv2
import numpy as np
import reference
from accuracy import SEQUENCES, STILLS, show
from reference import CRAFT, blur_s, data, frames, parser, rendered

import berthsight
from berthsight import Camera
from berthsight.geometry.edges import edge_pixels
from berthsight.models.model import without_network
from berthsight.models.network import INPUT
from berthsight.training.network.options import DEFAULT_CROPS
from berthsight.vision.estimator import Estimator
from berthsight.vision.network.runtime import Runtime, onnx_graph
from berthsight.vision.network.stretch import network_input

TARGETS = ("tango", "cubesat", "cat", "hubble", "rosetta", "cassini", "drill")
BINS = (0, 0.1, 0.5, 0.9, 0.99, 1.001)
# The photographs are crops with no known focal length. This many widths serves, but for one that is nearer the second.
PHOTOGRAPH_PX, FOCAL_WIDTHS, KNOWN_FOCAL_PX = 800, 2.5, {"hubble_sm4_black": 12_700}
options = argparse.Namespace()


@cache
def model(name: str) -> berthsight.TargetModel:
    path = options.models / f"{name}-{options.crops}.model"
    if not path.exists():
        started, checkpoint = time.perf_counter(), path.with_suffix(".checkpoint")
        plain = reference.model(options.models, name)
        berthsight.save(berthsight.train(plain, network=True, crops=options.crops, checkpoint=checkpoint), path)
        checkpoint.unlink()
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{name}: trained in {(time.perf_counter() - started) / 60:.1f} min, with a peak of {peak_gb:.1f} GB")
    return berthsight.load(path)


def evaluated(name: str, folder: object, **more: object) -> list[berthsight.FrameResult]:
    """Print a row without the network and one with it, each with its best guesses."""
    for label, target in (("without", without_network(model(name))), ("with", model(name)))[options.only_with :]:
        result = berthsight.evaluate(target, folder, jobs=options.jobs, **more)
        show(f"{name} {folder.name}, {label}", result)
        # A frame with no pose at all is as wrong as any can be.
        misses = [
            reference.errors(each.pose, each.label) if each.pose else (180, 1) for each in result.frames if each.label
        ]
        degrees, shares = np.array(misses).T
        print(
            f"  best guesses: {(degrees < 10).sum()} within 10 deg, score {np.mean(np.radians(degrees) + shares):.3f}"
        )
    return result.frames


def reliability(label: str, results: list[berthsight.FrameResult]) -> None:
    posed = [each for each in results if each.pose and each.label]
    print(f"Reliability, {label}: probability, frames, mean probability, within 5 deg and 5%, within 10 deg and 10%")
    for low, high in itertools.pairwise(BINS):
        if inside := [each for each in posed if low <= each.probability < high]:
            right, near = (sum(each.within(limit, limit / 100) for each in inside) for limit in (5, 10))
            mean = np.mean([each.probability for each in inside])
            print(f"  {low:g} to {min(high, 1):g} | {len(inside)} | {mean:.2f} | {right} | {near}")


def wanted(*names: str) -> list[str]:
    return [name for name in names if name in options.targets]


def real() -> None:
    for name in wanted("tango"):
        reliability("lightbox", evaluated(name, data() / "speedplus/lightbox"))
        evaluated(name, data() / "speedplus/synthetic")
    for name in wanted("cubesat"):
        evaluated(name, data() / "speed_ue_cube")
    for name in wanted("cat"):
        evaluated(name, data() / "cat_video", sequence=True, fps=30)
    for name in wanted("drill"):
        reliability("the drill", evaluated(name, data() / "bop_lmo_100", object_id=8))


def photographs() -> None:
    for path in sorted((data() / "orbit_photographs").glob("hubble*")) if wanted("hubble") else ():
        target, image = model("hubble"), berthsight.read_image(path)
        height, width = image.shape
        focal_px = KNOWN_FOCAL_PX.get(path.stem, FOCAL_WIDTHS * width)
        camera = Camera.centred(width, height, focal_px).scaled(PHOTOGRAPH_PX / width)
        image = cv2.resize(image, (camera.width, camera.height), interpolation=cv2.INTER_AREA)
        found, picture = berthsight.estimate(target, camera, image), cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)
        if found.pose:
            columns, rows = np.rint(edge_pixels(target.mesh, target.edges, camera, found.pose)).astype(int).T
            picture[rows, columns] = (0, 255, 0) if found.valid else (0, 0, 255)
        cv2.imwrite(str(options.models / f"{path.stem}.png"), picture)
        print(f"{path.stem}: valid {found.valid}, probability {found.probability:.2f}, {found.stage}, {found.reason}")


def thin() -> None:
    """On the synthetic camera's frames of the Earth, as `retraining.py` renders them."""
    results = []
    for name in wanted("rosetta", "cassini"):
        folder, plain = options.models / f"{name}-earth", options.models / f"{name}.model"
        reference.model(options.models, name)
        if not folder.exists():
            flags = ["-o", folder, "--count", "50", "--seed", "2", "--background", "earth"]
            subprocess.run([sys.executable, "-m", "berthsight", "render", plain, *flags], check=True)
        results += evaluated(name, folder)
    reliability("thin craft", results)


def rendered_sets() -> None:
    for craft in wanted(*CRAFT):
        for name in (name for name in STILLS + SEQUENCES if rendered(craft, name).is_dir()):
            result = berthsight.evaluate(
                model(craft), rendered(craft, name), sequence=name in SEQUENCES, jobs=options.jobs
            )
            show(f"{craft} {name}", result)


def absent() -> None:
    """Each model on photographs of the Earth, and on its own draw of other craft and of a crowded table."""
    camera, table = Camera.centred(640, 480, 700), data() / "bop_lmo_100"
    earth = [berthsight.read_image(path) for path in sorted((data() / "earth").glob("*.jpg"))]
    shots = [("earth", camera, cv2.resize(image, (640, 480), interpolation=cv2.INTER_AREA)) for image in earth]
    shots += [
        ("drill", berthsight.load_camera(table / "camera.json"), berthsight.read_image(path))
        for path in sorted(table.rglob("*.jpg"))
    ]
    for craft in CRAFT:
        for own_camera, images, _, _ in (frames(rendered(craft, name)) for name in STILLS):
            shots += [(craft, own_camera, image) for image in images]
    for name in wanted(*TARGETS):
        others = [shot for shot in shots[len(earth) :] if shot[0] != name]
        order = np.random.default_rng(TARGETS.index(name)).permutation(len(others))[: options.absent - len(earth)]
        chosen, target = shots[: len(earth)] + [others[index] for index in order], model(name)
        with ThreadPoolExecutor(options.jobs or 2) as pool:
            found = list(pool.map(lambda shot, target=target: Estimator(target, shot[1]).estimate(shot[2]), chosen))
        highest = sorted(
            ((round(each.probability, 2), shot[0]) for each, shot in zip(found, chosen, strict=True)), reverse=True
        )
        print(f"{name}: {sum(each.valid for each in found)}/{len(found)} valid; highest {highest[:3]}", flush=True)


def speed() -> None:
    """Models and runtimes take each frame in turn, so their ratios hold on a busy machine."""
    target, folder = model("tango"), data() / "speedplus"
    camera, paths = berthsight.load_camera(folder / "camera.json"), sorted((folder / "lightbox").rglob("*.jpg"))
    estimators = [Estimator(each, camera, threads=options.jobs or 2) for each in (without_network(target), target)]
    seconds = [
        [timed(each.estimate, image) for each in estimators] for image in map(berthsight.read_image, paths[:1] + paths)
    ]
    for label, times in zip(("without", "with"), np.array(seconds[1:]).T, strict=True):
        median, mean, worst = np.array([np.median(times), times.mean(), times.max()]) / blur_s()
        print(
            f"lightbox, {label}: median {median:.0f}, mean {mean:.0f}, slowest {worst:.0f} blurs ({times.mean():.2f} s)"
        )
    crop, runtime = np.zeros((128, 128), np.uint8), Runtime(target.network)
    other = cv2.dnn.readNetFromONNX(np.frombuffer(onnx_graph(target.network), np.uint8))
    other.setInput(network_input(crop[None]), INPUT)
    ours, theirs = np.median([[timed(runtime.probabilities, crop), timed(other.forward)] for _ in range(30)], axis=0)
    print(f"One crop: {ours / blur_s():.0f} blurs in ONNX Runtime; cv2.dnn takes {theirs / ours:.1f} times as long")


def timed(work: object, *arguments: object) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


PARTS = {each.__name__.removesuffix("_sets"): each for each in (real, photographs, thin, rendered_sets, absent, speed)}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments.add_argument("--targets", nargs="+", choices=sorted({*TARGETS, *CRAFT}), default=TARGETS)
    arguments.add_argument("--crops", type=int, default=DEFAULT_CROPS)
    arguments.add_argument("--absent", type=int, default=math.ceil(1000 / len(TARGETS)), help="frames for each model")
    arguments.add_argument("--only-with", action="store_true", help="leave out the rows without the network")
    arguments.add_argument("--jobs", type=int)
    arguments.parse_args(namespace=options)
    logging.getLogger("berthsight").setLevel(logging.ERROR)
    for part in options.parts:
        PARTS[part]()
