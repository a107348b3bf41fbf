"""Dockings through gRPC on a camera, a second camera and a lidar, of which one lies.

    python benchmarks/lying_sensors.py [--telescope MODEL] [--runs 50]

The runs go round the four kinds of lie and the three sensors. A lie starts within the first 40 s of a flight of about a
minute, and lasts to its end. To be quick they start close in, with cameras of 320x240 and a lidar of 1,600 beams.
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
from berthsight.simulation.evidence import bound_text
from berthsight.simulation.scenario import LieKind, Scenario, load_scenario

SENSORS, LIES = ("image", "side", "lidar"), get_args(LieKind)
SMALL = {"width": 320, "height": 240, "focal_px": 280.0}


def scenario_of(seed: int, run: int) -> Scenario:
    """Any twelve runs in a row have each sensor tell each lie."""
    document = load_scenario("sensors").model_dump()
    side, lidar = document["sensor"]
    document["start"]["range_lengths"] = 1.7
    document["camera"] |= SMALL
    document["sensor"] = [side | SMALL, lidar | {"beams": 1600}]
    after_s = np.random.default_rng([seed, run]).uniform(0, 40)
    document["fault"] = [{"kind": LIES[run % 4], "sensor": SENSORS[run % 3], "after_s": after_s}]
    return Scenario.model_validate(document | {"time_limit_s": 150.0})


@dataclass
class Flyer:
    model: TargetModel
    seed: int

    def __call__(self, run: int) -> dict:
        scenario, started = scenario_of(self.seed, run), time.process_time()
        log, (lie,) = Campaign(scenario, self.model, self.seed)(run), scenario.fault
        named_s = [each.time_s for each in log.samples if lie.sensor in each.sensor_faults]
        return log.line() | {
            "lie": lie.kind,
            "liar": lie.sensor,
            "from_s": lie.after_s,
            "named_after_s": next((each - lie.after_s for each in named_s if each >= lie.after_s), None),
            "honest_named": sum(each.valid and bool(each.sensor_faults.keys() - {lie.sensor}) for each in log.samples),
            "cpu_s": time.process_time() - started,
        }


def summary(lines: list[dict]) -> str:
    outcomes = ", ".join(f"{count} {name}" for name, count in Counter(line["outcome"] for line in lines).most_common())
    frames, valid, wrong, honest, cpu_s = (
        sum(line[key] for line in lines)
        for key in ("frames", "valid_frames", "false_valid_frames", "honest_named", "cpu_s")
    )
    delays_s = [line["named_after_s"] for line in lines if line["named_after_s"] is not None]
    named = f"the liar named in {len(delays_s)}" + (f", after a median {np.median(delays_s):.1f} s" if delays_s else "")
    return (
        f"{outcomes}; {valid / frames:.1%} of {frames} frames valid, {wrong} falsely; {named}; "
        f"an honest sensor named in {honest} valid frames; {cpu_s:.0f} s of CPU"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--telescope", type=Path, help="a model of the built-in telescope, to save training it")
    parser.add_argument("--runs", type=int, default=50, metavar="N")
    parser.add_argument("--first-run", type=int, default=0, metavar="N")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    flyer, lines = Flyer(load_model(options.telescope) if options.telescope else telescope_model(), options.seed), []
    for line in ordered_map(flyer, range(options.first_run, options.first_run + options.runs), jobs=options.jobs):
        lines.append(line)
        print(f"run {line['run']}, {line['lie']} {line['liar']} from {line['from_s']:.0f} s:", end=" ")
        print(summary([line]), flush=True)
    print()
    for key in ("lie", "liar"):
        for name in dict.fromkeys(line[key] for line in lines):
            print(f"{name}: {summary([line for line in lines if line[key] == name])}")
    captured = sum(line["outcome"] == "captured" for line in lines)
    print(f"all: {summary(lines)}; at 95% confidence, at least {bound_text(captured, len(lines))} are captured")


if __name__ == "__main__":
    # Workers must find this file's classes under a name other than __main__.
    import lying_sensors

    lying_sensors.main()
