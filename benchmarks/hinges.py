"""Targets whose arrays turn: stills, tumbles, a hinge that nobody declared, and a tracked frame's time.

    python benchmarks/hinges.py HINGED.model [--rigid RIGID.model] [--count 50] [--only stills,tumbles,undeclared]

RIGID.model is the same craft trained with no free hinge. Frames come from the built-in synthetic camera.
"""

import argparse
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

import berthsight
from berthsight.evaluation.measures import CORRECT_DEG, CORRECT_SHARE, FALSE_DEG, FALSE_SHARE
from berthsight.geometry.hinges import HingedPose
from berthsight.geometry.mesh import Mesh
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.rendering.render_shots import SetPlan, Shot, shots
from berthsight.rendering.synthetic_camera import SyntheticCamera
from berthsight.vision.measurement import Measurement
from berthsight.warm_up import warm_up

CAMERA = berthsight.Camera.centred(640, 480, 700)
TUMBLE_FRAMES = 80
_STILLS: tuple[tuple[Literal["lit", "shadow"], bool], ...] = (("lit", False), ("shadow", False), ("lit", True))


@dataclass
class Seen:
    shot: Shot
    measurement: Measurement
    seconds: float


def frames(model: TargetModel, plan: SetPlan) -> Iterator[tuple[Shot, Array]]:
    camera = SyntheticCamera(model.mesh, CAMERA, hinges=model.hinges)
    for shot in shots(model.mesh, CAMERA, plan, None, model.hinges):
        yield shot, camera.render(shot.camera_from_body, shot.scene, shot.index)


def run(model: TargetModel, shown: list[tuple[Shot, Array]]) -> list[Seen]:
    pipeline, seen = berthsight.Pipeline(model, CAMERA), []
    for shot, image in shown:
        frame, start = berthsight.Frame(image, shot.time_s or 0.0), time.thread_time()
        found = pipeline.search(frame) if shot.time_s is None else pipeline.process(frame).measurement
        seen.append(Seen(shot, found, time.thread_time() - start))
    return seen


def report(name: str, seen: list[Seen]) -> None:
    correct = false = 0
    nees, misses, scaled = [], [], []
    for each in seen:
        found, truth = each.measurement, each.shot.camera_from_body
        if not found.valid or found.pose is None or found.covariance is None:
            continue
        error = found.pose.error_to(truth)
        turn, shift = math.degrees(math.hypot(*error[:3])), math.hypot(*error[3:]) / truth.range_m
        correct += turn < CORRECT_DEG and shift < CORRECT_SHARE
        false += turn > FALSE_DEG or shift > FALSE_SHARE
        nees.append(error @ np.linalg.solve(found.covariance, error) / 6)
        angles = truth.angles_rad if isinstance(truth, HingedPose) else ()
        for (hinge, angle), true in zip(found.hinge_angles_rad.items(), angles, strict=False):
            # A flat wing looks alike at half a turn.
            misses.append(math.nan if angle is None else abs(math.remainder(angle - true, math.pi)))
            scaled.append(misses[-1] / (found.hinge_deviations_rad[hinge] or 1.0))
    text = f"{name:34} {len(seen):4} frames, {correct / len(seen):6.1%} correct, {false} false valid"
    if nees:
        text += f", NEES {np.mean(nees):.1f} (median {np.median(nees):.1f})"
    if np.isfinite(misses).any():
        median, tail, worst = np.degrees(np.nanquantile(misses, (0.5, 0.95, 1)))
        text += f"; {np.isfinite(misses).mean():.0%} of angles given, off by {median:.2f} deg (95%: {tail:.1f}, worst "
        text += f"{worst:.0f}), {np.mean(np.array(scaled) > 3):.1%} by over 3 deviations"
    print(f"{text}; {1000 * np.mean([each.seconds for each in seen]):.1f} ms", flush=True)


def off_angles(model: TargetModel, rng: np.random.Generator) -> dict[str, float]:
    """All hinges alike, 10 to 90 degrees either way from where the CAD has them."""
    off = rng.choice((-1, 1)) * rng.uniform(10, 90)
    return {hinge.name: math.degrees(hinge.angle_rad) + off for hinge in model.hinges}


def damaged(model: TargetModel) -> Iterator[tuple[str, Mesh]]:
    """The craft with the first wing gone, and with it folded to a fifth of its span."""
    mesh, leaf = model.mesh, model.linkage.leaves[0]
    along = (mesh.vertices - mesh.with_faces(model.linkage.face_parts == 0).centre) @ leaf.axis
    wing = (model.linkage.vertex_parts == 1) & (along > 0)
    yield "a wing missing", mesh.with_faces(~wing[mesh.faces].all(axis=1))
    root = along[wing].min()
    yield "a wing stowed", replace(mesh, vertices=mesh.vertices - 0.8 * np.outer(wing * (along - root), leaf.axis))


def tumble(seed: int) -> SetPlan:
    plan = SetPlan("tumble", TUMBLE_FRAMES, seed, "shadow" if seed % 2 else "lit")
    return replace(plan, hinge_deg="random", hinge_rate_deg_s="random")


def compare_times(model: TargetModel, rigid: TargetModel, seeds: range) -> None:
    """Each on the same tumbles: the rigid one with its wings as stored."""
    times: tuple[list[float], list[float]] = [], []
    for seed in seeds:
        plans = tumble(seed), replace(tumble(seed), hinge_deg=None, hinge_rate_deg_s=None)
        for kept, each, plan in zip(times, (model, rigid), plans, strict=True):
            kept += [seen.seconds for seen in run(each, list(frames(model, plan))) if seen.measurement.stage == "track"]
    hinged, plain = (np.array([np.median(each), np.mean(each), np.quantile(each, 0.99)]) for each in times)
    print(
        "tracked frame over a rigid one's: median {:.2f}, mean {:.2f}, 99th percentile {:.2f}".format(*hinged / plain)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("--rigid")
    parser.add_argument("--count", type=int, default=50, help="stills of each kind; there is a tumble for every 10")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="stills,tumbles,undeclared,missing,time")
    options = parser.parse_args()
    model, rigid = berthsight.load(options.model), berthsight.load(options.rigid) if options.rigid else None
    seeds, rng = range(options.seed, options.seed + max(options.count // 10, 1)), np.random.default_rng(options.seed)
    warm_up(model)
    if "stills" in options.only:
        for index, (light, earth) in enumerate(_STILLS):
            plan = SetPlan("stills", options.count, options.seed + index, light, earth=earth, hinge_deg="random")
            report(f"stills, {light}" + ", over the Earth" * earth, run(model, list(frames(model, plan))))
    if "tumbles" in options.only:
        report("tumbles", [seen for seed in seeds for seen in run(model, list(frames(model, tumble(seed))))])
    if rigid and "undeclared" in options.only:
        plans = [
            SetPlan(
                "stills",
                1,
                1000 * options.seed + index,
                "shadow" if index % 2 else "lit",
                hinge_deg=off_angles(model, rng),
            )
            for index in range(2 * options.count)
        ]
        report("undeclared, stills", run(rigid, [shown for plan in plans for shown in frames(model, plan)]))
        plans = [
            replace(tumble(seed), count=30, hinge_deg=off_angles(model, rng), hinge_rate_deg_s=None) for seed in seeds
        ]
        report("undeclared, tumbles", [seen for plan in plans for seen in run(rigid, list(frames(model, plan)))])
    if rigid and "missing" in options.only:
        plan = SetPlan("stills", options.count, options.seed)
        for name, mesh in damaged(model):
            camera = SyntheticCamera(mesh, CAMERA)
            shown = [(x, camera.render(x.camera_from_body, x.scene, x.index)) for x in shots(model.mesh, CAMERA, plan)]
            report(f"undeclared, {name}", run(rigid, shown))
    if rigid and "time" in options.only:
        compare_times(model, rigid, seeds)


if __name__ == "__main__":
    main()
