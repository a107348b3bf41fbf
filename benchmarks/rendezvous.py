"""The figures of a rendezvous from far off.

    python benchmarks/rendezvous.py sighting stars speed flights model

`sighting`, `stars` and `speed` use rendered frames. `flights` uses none: its sightings and poses are made up from the
truth, as in the tests, so it measures the filter and guidance alone.
"""

import argparse
import math
import sys
import time
from itertools import groupby
from pathlib import Path

import numpy as np
from reference import blur_sample_s

from berthsight import Camera, Pipeline, Plan, Settings
from berthsight.models.model import TargetModel
from berthsight.models.model_file import load_model
from berthsight.navigation.drift import transitions
from berthsight.simulation.built_in import telescope_model

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import far_flights
from far_scenes import RATE, FarScene

FULL_SIZE = Camera.centred(640, 480, 700.0)


def scene_of(model: TargetModel, run: int, range_m: float, camera: Camera = FULL_SIZE) -> FarScene:
    """At any attitude, with the Sun anywhere within 110 degrees of the camera's back."""
    rng = np.random.default_rng([run, round(range_m)])
    cosine, bearing = rng.uniform(math.cos(math.radians(110)), 1), rng.uniform(0, math.tau)
    sun = *(math.sqrt(1 - cosine**2) * np.array([math.cos(bearing), math.sin(bearing)])), -cosine
    return FarScene(model.mesh, np.append(rng.uniform(-0.1, 0.1, 2), 1) * range_m, run, camera, sun=sun)


def sighting(model: TargetModel, runs: int) -> None:
    for range_m in (5000, 2000, 1000, 300):
        errors, scores, firsts = [], [], []
        for run in range(runs // 3):
            scene = scene_of(model, run, range_m)
            pipeline, seen = Pipeline(model, scene.camera, Settings(orbit_rate_rad_s=RATE)), []
            for time_s in range(24):
                found = pipeline.process(scene.frame(time_s), search=False).sighting
                if found and found.bearing_camera is not None:
                    error = found.bearing_camera - scene.place_m / np.linalg.norm(scene.place_m)
                    errors.append(found.candidates_px[0] - scene.pixel)
                    scores.append(error @ np.linalg.pinv(found.bearing_covariance, 1e-3) @ error / 2)
                    seen.append(time_s)
            firsts += seen[:1]
        lengths = np.linalg.norm(errors, axis=1) if errors else [math.nan]
        print(
            f"{range_m} m: sighted in {len(firsts)} of {runs // 3} runs, after {np.median(firsts):.0f} s; from the "
            f"middle {np.median(lengths):.2f} px in the median, {max(lengths):.2f} at most; NEES {np.mean(scores):.2f}"
        )


def stars(model: TargetModel, runs: int) -> None:
    """The target is lit in every other run, for its first 20 s. Any later bearing is false."""
    frames = false = longest = 0
    for run in range(runs // 3):
        scene = scene_of(model, run, 2000, Camera.centred(320, 240, 700.0))
        pipeline, followed = Pipeline(model, scene.camera, Settings(orbit_rate_rad_s=RATE)), []
        for time_s in range(240):
            shown = run % 2 == 1 and time_s < 20
            found = pipeline.process(scene.frame(time_s, shown=shown, stars=12000), search=False).sighting
            followed += [] if shown else [bool(found and found.bearing_camera is not None)]
        frames, false = frames + len(followed), false + sum(followed)
        longest = max(longest, *(len(list(group)) * key for key, group in groupby(followed)))
    print(f"{false} false bearings in {frames} frames with no target; the longest run of them lasted {longest} s")


def speed(model: TargetModel, runs: int) -> None:
    settings = Settings(port=model.ports[0], plan=Plan(path="vbar"), orbit_rate_rad_s=RATE)
    scene, pipeline, spent, blurs = scene_of(model, 0, 2000), Pipeline(model, FULL_SIZE, settings), [], []
    for time_s in range(30 + 4 * runs):
        frame, started = scene.frame(time_s), time.thread_time()
        pipeline.process(frame)
        spent.append(time.thread_time() - started)
        blurs.append(blur_sample_s())
    ratios = np.array(spent[30:]) / np.median(blurs)
    print(f"a far frame takes {np.median(ratios):.1f} blurs in the median, {ratios.mean():.1f} in the mean")


def flights(_: TargetModel, runs: int) -> None:
    """From 1 to 5 km, with the Sun anywhere within 50 degrees of the orbit's plane. One in three has no hint."""
    captured, shares, scores, rows_of = 0, [], [], []
    for run in range(runs):
        rng = np.random.default_rng([11, run])
        range_m, along, out = rng.uniform(1000, 5000), rng.uniform(0, math.tau), rng.uniform(-0.87, 0.87)
        place = range_m * np.array([1 if run % 5 == 4 else -1, *(rng.normal(size=2) * (0.01, 0.003))])
        sun = math.cos(along) * math.cos(out), math.sin(out), math.sin(along) * math.cos(out)
        told = rng.uniform(0.85, 1.2) if run % 3 else None
        flight = far_flights.FarFlight((*place, *rng.normal(size=3) * 0.015), run, sun=sun, told=told)
        flight.until(lambda row: row.phase.startswith("abort"), seconds=1e5)
        far = [row for row in flight.rows if row.advice.least_distance_m is not None]
        hops = [row for row in far if row.phase == "hop"]
        flown = [row for row in far if row.time_s >= hops[0].time_s]
        for row in flown:
            if row.sighted and row.state is None and row.time_s > hops[0].time_s + math.pi / far_flights.RATE:
                sight = row.relative.position_m / np.linalg.norm(row.relative.position_m)
                error_m = np.linalg.norm(row.relative.position_m) - row.range_m
                shares.append(abs(error_m) / row.range_m)
                scores.append(abs(error_m) / math.sqrt(sight @ row.relative.covariance[:3, :3] @ sight))
        captured += flight.outcome == "captured"
        fastest = max(np.linalg.norm(row.motion[3:]) for row in flown)
        rows_of.append((flight.time_s / 3600, flight.burnt_m_s, flight.closest_drift_m(far), fastest))
        print(
            f"run {run} from {place[0]:.0f} m: {flight.outcome or flight.rows[-1].phase}; "
            "{:.1f} h, {:.2f} m/s, closest drift {:.1f} m, fastest {:.3f} m/s".format(*rows_of[-1]),
            f"least advised {min(row.advice.least_distance_m for row in flown):.1f} m",
            flush=True,
        )
    print(f"captured {captured} of {runs}; the keep-out radius is {flight.keep_out_m:.1f} m")
    for name, values in zip(("hours", "m/s", "closest drift, m", "fastest, m/s"), np.transpose(rows_of), strict=True):
        print(f"{name}: least {values.min():.2f}, median {np.median(values):.2f}, most {values.max():.2f}")
    print(
        f"range after the first half orbit of hopping: median error {np.median(shares):.1%}, "
        f"{np.mean(np.less(shares, 0.05)):.1%} within 5%, {np.mean(np.less(scores, 3)):.1%} within three deviations"
    )


def model(_: TargetModel, runs: int) -> None:
    """The greatest error of the circular model in two orbits of a hop's free drift, against one with J2."""
    times_s = np.arange(1, 231) * 50.0
    for range_m, eccentricity in ((200, 0), (1000, 0), (5000, 0), (1000, 0.001), (1000, 0.01)):
        errors = []
        for inclination_deg in (28.5, 51.6, 98):
            motion = np.array([-range_m, 40, 0, 0, 0, min(0.23, range_m * far_flights.RATE / 8)])
            orbits = far_flights.Orbits(motion, far_flights.RATE, inclination_deg, eccentricity)
            for predicted in transitions(far_flights.RATE, times_s) @ motion:
                for _ in range(5):
                    orbits.fly(10.0)
                errors.append(abs(predicted - orbits.motion)[:3])
        print(
            f"from {range_m} m, eccentricity {eccentricity}: along, across and down",
            np.max(errors, axis=0).round(1),
            "m",
        )


def main() -> None:
    parts = {each.__name__: each for each in (sighting, stars, speed, flights, model)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--model", help="the built-in telescope's, to save training it")
    parser.add_argument("--runs", type=int, default=30)
    args = parser.parse_args()
    target = load_model(args.model) if args.model else telescope_model()
    for name in args.parts:
        parts[name](target, args.runs)


if __name__ == "__main__":
    main()
