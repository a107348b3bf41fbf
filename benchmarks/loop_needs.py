"""What frame rate, latency and attitude bandwidth a docking needs: the Basilisk example, with one changed at a time.

python benchmarks/loop_needs.py MODEL [--seeds 3]
"""

import argparse
import math
import sys
from pathlib import Path

import berthsight

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from basilisk_docking import dock, inside_limits

CHANGES = {"fps": (2, 1, 0.5, 0.25), "latency_s": (1, 2, 4, 8), "bandwidth_rad_s": (0.3, 0.1, 0.03, 0.01)}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("model")
parser.add_argument("--seeds", type=int, default=3)
arguments = parser.parse_args()
model = berthsight.load(arguments.model)
with berthsight.Server([model]) as server:
    client = berthsight.Client(server.address, timeout_s=600)
    for name, values in CHANGES.items():
        for value in values:
            flights = [dock(model, client, seed, **{name: value}) for seed in range(arguments.seeds)]
            contacts = [contact for contact in flights if contact]
            worst = {key: max(contact[key] for contact in contacts) for key in (contacts or [{}])[0]}
            docked = sum(map(inside_limits, flights))
            line = f"{name} {value:g}: {docked} docked, {len(flights) - len(contacts)} with no contact"
            if worst:
                line += f"; worst {1000 * worst['lateral_offset_m']:.1f} mm aside"
                line += f", pitch and yaw {math.degrees(worst['pitch_yaw_rad']):.2f} deg"
                line += f" at {math.degrees(worst['pitch_yaw_rate_rad_s']):.3f} deg/s"
            print(line, flush=True)
