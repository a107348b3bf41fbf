"""Approaches to a craft whose model was trained on a mesh that is not quite the craft.

    BERTHSIGHT_DATA=... python benchmarks/as_built.py [MODELS] [--model FILE ... --craft hubble]

The frames are the reference approaches, path-traced from the true meshes. The models in MODELS are trained on a
roughened copy of each: unpainted, without its small pieces, and with each other piece out of place. One model is told
the tolerance and one is not. The work is that of `process` and `prepare`, on one core, with no guidance.
"""

import argparse
import math
import time
from pathlib import Path

import numpy as np
from reference import MESHES, blur_sample_s, data, errors, frames, rendered

import berthsight
from berthsight import Frame, Pipeline, TargetModel
from berthsight.cad.target_file import load_target
from berthsight.evaluation.measures import CORRECT_DEG, CORRECT_SHARE, FALSE_DEG, FALSE_SHARE, nees
from berthsight.fitting.edges.tolerance import connected_parts
from berthsight.geometry.mesh import Mesh
from berthsight.models.target import Target
from berthsight.training.trainer import train
from berthsight.warm_up import warm_up

CRAFT = ("hubble", "sentinel6")
# The deviation of each piece's offset along each axis.
TOLERANCE_M = 0.02
# A piece whose box has a diagonal under this share of the craft's radius is left out.
SMALL_RADII = 0.05
NEAR_M = 2.0


def roughened(mesh: Mesh) -> Mesh:
    pieces = connected_parts(mesh)
    low, high = np.full((pieces.max() + 1, 3), math.inf), np.full((pieces.max() + 1, 3), -math.inf)
    np.minimum.at(low, pieces, mesh.vertices)
    np.maximum.at(high, pieces, mesh.vertices)
    large = np.linalg.norm(high - low, axis=1) >= SMALL_RADII * mesh.radius
    offsets = np.random.default_rng(0).normal(0, TOLERANCE_M, low.shape)
    return Mesh.untextured(mesh.vertices + offsets[pieces], mesh.faces).with_faces(large[pieces[mesh.faces[:, 0]]])


def rough_model(folder: Path, craft: str, stated: bool) -> Path:
    path = folder / f"{craft}_rough_{'stated' if stated else 'unstated'}.model"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        mesh = roughened(load_target(data() / MESHES[craft][0]).mesh)
        tolerances_m = np.full(len(mesh.faces), TOLERANCE_M, np.float32) if stated else None
        berthsight.save(train(Target(path.stem, mesh, tolerances_m=tolerances_m)), path)
    return path


def follow(name: str, target: TargetModel, craft: str) -> None:
    camera, images, truths, labels = frames(rendered(craft, "approach"))
    warm_up(target)
    pipeline, port, valid, seconds, units = Pipeline(target, camera), np.array(labels[0]["port_body_m"]), [], [], []
    for image, truth, label in zip(images, truths, labels, strict=True):
        started = time.perf_counter()
        found = pipeline.process(Frame(image, label["time_s"])).measurement
        pipeline.prepare()
        if found.landmarks_px is not None:
            seconds.append(time.perf_counter() - started)
        if found.valid:
            valid.append((found, truth))
        units.append(blur_sample_s())
    degrees, shares = np.reshape([errors(found.pose, truth) for found, truth in valid], (-1, 2)).T
    correct = ((degrees <= CORRECT_DEG) & (shares <= CORRECT_SHARE)).sum()
    false_valid = ((degrees > FALSE_DEG) | (shares > FALSE_SHARE)).sum()
    scores = [nees(found.pose.error_to(truth), found.covariance) for found, truth in valid]
    mean = np.mean([math.inf if each is None else each for each in scores]) if valid else math.nan
    ports = [(found.pose.apply(port), truth.apply(port)) for found, truth in valid]
    misses = [math.dist(seen, true) for seen, true in ports if math.hypot(*true) < NEAR_M]
    port_mm = 1e3 * np.median(misses) if misses else math.nan
    blurs = np.mean(seconds) / np.median(units) if seconds else math.nan
    counts = f"{f'{correct}/{len(images)}':>9}{correct / len(images):8.1%}{false_valid:13}"
    print(f"{name:28}{counts}{mean:8.1f}{port_mm:22.0f}{len(seconds):16}{blurs:13.1f}", flush=True)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("models", type=Path, nargs="?", help="a folder of models; those missing are trained")
    arguments.add_argument("--model", type=Path, action="append", default=[], help="a further model; may be repeated")
    arguments.add_argument("--craft", choices=CRAFT, help="the craft that the further models are of")
    options = arguments.parse_args()
    if not (options.models or options.model):
        arguments.error("give a folder of models, or --model with --craft")
    if bool(options.model) != bool(options.craft):
        arguments.error("--model and --craft go together")
    kinds = [(craft, stated) for craft in CRAFT for stated in (True, False)] if options.models else []
    runs = [(rough_model(options.models, craft, stated), craft) for craft, stated in kinds]
    port = f"port within {NEAR_M:g} m, mm"
    print(f"{'':28}{'correct':>17}{'false valid':>13}{'NEES':>8}{port:>22}{'with landmarks':>16}{'their blurs':>13}")
    for path, craft in runs + [(path, options.craft) for path in options.model]:
        follow(path.stem, berthsight.load(path), craft)


if __name__ == "__main__":
    main()
