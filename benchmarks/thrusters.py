"""Flights with a thruster that is dead or stuck on. Nothing is rendered.

python benchmarks/thrusters.py dead|stuck|late|sound [--runs N] [--report measured|commanded|none] [--scenario FILE]

`dead` and `stuck` fail each of the twelve thrusters in turn, from the start. `late` kills a braking thruster at each of
several ranges, and commands an abort at that moment. `sound` fails none, and counts false alarms.

With `--report measured` guidance is handed the truth. The other two need the filter, which is given the truth with
made-up noise: the chaser reports the burns that it commanded, or nothing at all.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from berthsight.guidance.advice import Cause
from berthsight.simulation.contact import Outcome
from berthsight.simulation.flight_log import FlightLog
from berthsight.simulation.scenario import NAMES
from berthsight.simulation.vehicles import THRUSTERS

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from flights import fly, mission_like

REPORTS = {
    "measured": {},
    "commanded": {"chaser": {"burns": "commanded"}},
    "none": {"chaser": {"reports_motion": False}, "plan": {"path": "port_axis"}},
}
BRAKES, LATE_M = (2, 3), (8.0, 4.0, 2.0, 1.3, 1.0, 0.8, 0.7, 0.6, 0.5)
TOUCHED = (Outcome.CAPTURED, Outcome.MISSED, Outcome.COLLIDED)
NOISE_PX, TIME_LIMIT_S = 0.2, 400.0


def cases(kind: str, scenario: str, runs: int, ranges_m: list[float]) -> dict[str, list[tuple[str, dict]]]:
    """For each row of the table, each run's scenario and the changes to it."""
    dead = {"kind": "weak-thruster", "share": 0.0}
    if kind == "sound":
        return {name: [(name, {})] * runs for name in NAMES if name not in ("blackout", "rendezvous")}
    if kind == "late":
        return {
            f"at {range_m:g} m": [
                (
                    scenario,
                    {
                        "fault": [dead | {"thruster": BRAKES[run % 2], "range_m": range_m}],
                        "command": [{"kind": "abort", "range_m": range_m}],
                    },
                )
                for run in range(runs)
            ]
            for range_m in ranges_m
        }
    fault = dead if kind == "dead" else {"kind": "stuck-thruster"}
    return {f"thruster {n}": [(scenario, {"fault": [fault | {"thruster": n}]})] * runs for n in range(THRUSTERS)}


def summary(logs: list[FlightLog]) -> str:
    outcomes = ", ".join(f"{count} {name}" for name, count in Counter(log.outcome for log in logs).most_common())
    parts = [f"{len(logs)} runs: {outcomes}", f"{sum(log.outcome in TOUCHED for log in logs)} touched"]
    parts.append(f"ports no nearer than {min(sample.distance_m for log in logs for sample in log.samples):.2f} m")
    delays_s = []
    for log in logs:
        if said := [sample.time_s for sample in log.samples if sample.cause is Cause.THRUST_FAULT]:
            delays_s.append(said[0] - (log.faults[0][1] if log.faults else 0.0))
    parts.append(f"thrust_fault in {len(delays_s)}")
    if delays_s:
        parts[-1] += f", a median of {np.median(delays_s):.1f} s and at most {max(delays_s):.1f} s after the failure"
    parts.append(f"{sum(log.hold_points_passed_without_leave for log in logs)} hold points passed without leave")
    return "; ".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=("dead", "stuck", "late", "sound"))
    parser.add_argument("--runs", type=int, default=20, help="for each row")
    parser.add_argument("--first-run", type=int, default=0, metavar="N")
    parser.add_argument("--report", choices=REPORTS, default="measured")
    parser.add_argument("--scenario", default="vbar", help="a name or a file, with a built-in target")
    parser.add_argument("--ranges", type=float, nargs="+", default=LATE_M, metavar="METRES", help="for `late`")
    options = parser.parse_args()
    everything = []
    for row, runs in cases(options.kind, options.scenario, options.runs, options.ranges).items():
        logs = []
        for run, (scenario, changes) in enumerate(runs, options.first_run):
            mission = mission_like(scenario, time_limit_s=TIME_LIMIT_S, **REPORTS[options.report], **changes)
            logs.append(fly(mission, run, perfect=options.report == "measured", noise_px=NOISE_PX))
        print(f"{row}: {summary(logs)}", flush=True)
        everything += logs
    print(f"all: {summary(everything)}")


if __name__ == "__main__":
    main()
