"""The whole table of closed-loop figures: dispersed runs through pixels and gRPC, with and without faults.

Each run without a fault is flown again on perfect navigation, for the propellant figure. The whole takes about half an
hour of one core; `--every 7` flies a seventh of it, evenly over the scenarios.

The rows `random` and `random-earth` are 300 runs whose faults are drawn at random. They wait for a resume at each hold
point. To be quick they start close in, with a camera of 320x240; few have the Earth behind, which slows every search.
"""

import argparse
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import numpy as np

from berthsight.evaluation.parallel import ordered_map
from berthsight.models.model import TargetModel
from berthsight.models.model_file import load_model
from berthsight.simulation.built_in import telescope_model
from berthsight.simulation.campaign import Campaign
from berthsight.simulation.scenario import FaultKind, FaultTable, PortTable, Scenario, load_scenario

MAIN = ("vbar", "rbar", "spiral", "spinning")
# Hubble's model has no port, so one is put on its aft bulkhead.
HUBBLE_PORT = PortTable(position_m=[0, -6.1, 0], axis=[0, -1, 0], up=[0, 0, 1])
RANDOM = {"random": ("vbar", "spinning") * 140, "random-earth": ("rbar",) * 20}
SMALL_CAMERA, HOLD_M = {"width": 320, "height": 240, "focal_px": 280.0}, 4.0
FAULTS = (
    {"kind": "lost-frames", "share": 0.3},
    {"kind": "frozen-frames", "phase": "final_approach", "after_s": 5, "duration_s": 6},
    {"kind": "glare", "phase": "approach", "after_s": 10, "duration_s": 15},
    {"kind": "weak-thruster", "share": 0.5},
    {"kind": "dropped-connection", "phase": "final_approach", "after_s": 5, "duration_s": 8},
)
KILLS = (
    {"kind": "server-killed", "phase": "final_approach", "after_s": 6},
    {"kind": "server-killed", "range_m": 0.5, "duration_s": 1},
)


@dataclass(frozen=True)
class Run:
    row: str
    scenario: Scenario
    on_hubble: bool
    number: int


def random_fault(rng: np.random.Generator) -> list[dict]:
    """One mishap that a docking can outlast, at any stage. A frozen camera may also have a clock burnt in."""
    kind = str(rng.choice([kind for kind in get_args(FaultKind) if kind != "stuck-thruster"]))
    start = [
        {"after_s": rng.uniform(0, 20)},
        {"phase": "hold", "range_m": 1.2 * HOLD_M, "after_s": rng.uniform(0, 8)},
        {"phase": "hold", "range_m": 2.0, "after_s": rng.uniform(0, 8)},
        {"range_m": rng.uniform(0.3, 1.3)},
    ][rng.integers(4)]
    lasting = {"duration_s": np.exp(rng.uniform(np.log(1), np.log(40)))}
    offset = {"offset_s": rng.choice([-86_400, -60, -3, 5, 60, 86_400])}
    direction = rng.normal(size=3)
    keys = {
        "lost-frames": lasting | {"share": rng.choice([0.3, 0.7, 1])},
        "frozen-frames": lasting | {"buffers": rng.integers(1, 4)},
        "weak-thruster": {"share": rng.uniform(0.3, 0.8)},
        "push": {"delta_v_m_s": rng.uniform(0.01, 0.05) * direction / np.linalg.norm(direction)},
        "surround": {"radius_px": rng.uniform(100, 160)},
        "burnt-in-clock": {},
        # A frame of noise takes a whole search, so long outages are left to the black frames.
        "darkness": {"duration_s": min(lasting["duration_s"], 5.0)},
        "clock-step": offset,
        "wrong-times": offset | {"duration_s": rng.choice([0.4, 0.9, 3])},
        "wrong-attitude": {"duration_s": rng.uniform(0.5, 4)},
    }.get(kind, lasting)
    fault = {key: np.asarray(value).tolist() for key, value in ({"kind": kind} | start | keys).items()}
    return [fault, {"kind": "burnt-in-clock"}] if kind == "frozen-frames" and rng.uniform() < 0.5 else [fault]


def random_scenario(name: str, seed: int, number: int) -> Scenario:
    """With one to three mishaps."""
    rng = np.random.default_rng([seed, number])
    document = load_scenario(name).model_dump()
    document["start"]["range_lengths"] = 2.0
    document["camera"] |= SMALL_CAMERA | {"fps": float(rng.integers(1, 3))}
    document["plan"] |= {"hold_points_m": [HOLD_M], "wait_for_resume": True}
    document["operator"] = {"resumes_after_s": rng.uniform(2, 12)}
    document["fault"] = [fault for _ in range(rng.integers(1, 4)) for fault in random_fault(rng)]
    return Scenario.model_validate(document | {"time_limit_s": 400.0})


def planned(with_hubble: bool, seed: int) -> list[Run]:
    runs = []
    for name in MAIN:
        scenario = load_scenario(name)
        on_hubble = scenario.model_copy(update={"target": scenario.target.model_copy(update={"new_port": HUBBLE_PORT})})
        runs += [Run("dispersed", scenario, False, number) for number in range(20)]
        runs += [Run("dispersed", on_hubble, True, number) for number in range(20, 25) if with_hubble]
    for name in ("berthing", "circular", "free-flyer", "blackout"):
        runs += [Run(name, load_scenario(name), False, number) for number in range(5)]
    for row, faults in (("faults", FAULTS), ("server killed", KILLS)):
        for name in MAIN:
            for fault in faults:
                scenario = load_scenario(name).model_copy(update={"fault": [FaultTable(**fault)]})
                runs.append(Run(row, scenario, False, len(runs)))
    for number, (row, name) in enumerate((row, name) for row, names in RANDOM.items() for name in names):
        runs.append(Run(row, random_scenario(name, seed, number), False, number))
    return runs


@dataclass
class Flyer:
    telescope: TargetModel
    hubble: TargetModel | None
    seed: int

    def __call__(self, run: Run) -> dict:
        campaign = Campaign(run.scenario, self.hubble if run.on_hubble else self.telescope, self.seed)
        started = time.process_time()
        log = campaign(run.number)
        line = log.line() | {"cpu_s": time.process_time() - started}
        line["nearest_m"] = min(sample.distance_m for sample in log.samples)
        if not run.scenario.fault:
            line["propellant_ratio"] = log.propellant_kg / campaign.on_perfect_navigation(run.number).propellant_kg
        return line


def summary(lines: list[dict]) -> str:
    outcomes = ", ".join(f"{count} {name}" for name, count in Counter(line["outcome"] for line in lines).most_common())
    parts = [f"{len(lines)} runs: {outcomes}"]
    if offsets := [1000 * line["contact"]["lateral_offset_m"] for line in lines if line["contact"]]:
        parts.append(f"offset median {np.median(offsets):.1f} mm, most {max(offsets):.1f} mm")
    if ratios := [line["propellant_ratio"] for line in lines if "propellant_ratio" in line]:
        parts.append(f"propellant over perfect navigation's mean {np.mean(ratios):.2f}, most {max(ratios):.2f}")
    if stops := [line["nearest_m"] for line in lines if line["outcome"] == "aborted"]:
        parts.append(f"aborts came no nearer than {min(stops):.2f} m")
    frames, valid, wrong = (
        sum(line[key] for line in lines) for key in ("frames", "valid_frames", "false_valid_frames")
    )
    parts.append(f"{valid / frames:.1%} of {frames} frames valid, {wrong} falsely")
    if passed := sum(line["hold_points_passed_without_leave"] for line in lines):
        parts.append(f"{passed} hold points passed without leave")
    parts.append(f"median {np.median([line['cpu_s'] for line in lines]):.0f} s of CPU a run")
    return "; ".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hubble", type=Path, help="a model trained from cad/hubble.glb; without it, no Hubble runs")
    parser.add_argument("--telescope", type=Path, help="a model of the built-in telescope, to save training it")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="fly only every Nth run")
    parser.add_argument("--row", action="append", help="fly only this row of the table, such as faults")
    parser.add_argument("--first-run", type=int, default=0, metavar="N", help="pass over runs with lower numbers")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--cluster", metavar="ADDRESS")
    options = parser.parse_args()
    telescope = load_model(options.telescope) if options.telescope else telescope_model()
    flyer = Flyer(telescope, options.hubble and load_model(options.hubble), options.seed)
    runs = [run for run in planned(bool(options.hubble), options.seed) if run.row in (options.row or [run.row])][
        :: options.every
    ]
    runs = [run for run in runs if run.number >= options.first_run]
    rows: dict[str, list[dict]] = {}
    for run, line in zip(runs, ordered_map(flyer, runs, jobs=options.jobs, cluster=options.cluster), strict=True):
        name = run.scenario.name + " on Hubble" * run.on_hubble
        faults = "".join(f", {fault.kind}" for fault in run.scenario.fault)
        print(f"{name}{faults}, run {run.number}: {summary([line]).removeprefix('1 runs: 1 ')}", flush=True)
        for row in (run.row, f"dispersed: {name}") if run.row == "dispersed" else (run.row,):
            rows.setdefault(row, []).append(line)
    print()
    for row, lines in sorted(rows.items()):
        print(f"{row}\n    {summary(lines)}")


if __name__ == "__main__":
    # Workers must find this file's classes under a name other than __main__.
    import campaign

    campaign.main()
