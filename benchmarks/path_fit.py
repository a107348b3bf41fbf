"""A drifting chaser returns to its plan on the path fit's velocity changes alone, on rendered flights of each shape.

The chaser is pushed sideways and told nothing of it. From then on it flies only what the simplex fit gives, about once
a second, or for comparison nothing. The drift is the truth's, from the path of the same run with no push.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.spatial import KDTree

from berthsight.models.model_file import load_model
from berthsight.rendering.synthetic_camera import SyntheticCamera
from berthsight.simulation.built_in import telescope_model
from berthsight.simulation.campaign import Campaign
from berthsight.simulation.flight import Flight
from berthsight.simulation.link import ServiceLink
from berthsight.simulation.scenario import FaultTable, StartTable, load_scenario

PUSH_S, END_S, PUSH_M_S = 20.0, 80.0, 0.1
# Starts that leave a minute of each shape after the push, and a push out of each path's plane.
FLIGHTS = {
    "vbar": (StartTable(range_lengths=7.0, range_spread=0, angle_spread_deg=0), [0, PUSH_M_S, 0]),
    "circular": (StartTable(range_spread=0, angle_spread_deg=0), [0, PUSH_M_S, 0]),
    "spiral": (StartTable(direction=[0.8, 0.6, 0], range_spread=0, angle_spread_deg=0), [0, 0, PUSH_M_S]),
}


class PathFitLink(ServiceLink):
    """After the push, the service's attitude commands stand, and its velocity changes give way to the path fit's."""

    follows, flown = True, None

    def step(self, frame, faults):
        answer = super().step(frame, faults)
        self.flown = super().manoeuvre()
        if frame.time_s >= PUSH_S:
            path = answer.advice.path
            fitted = self.follows and path is not None and path.time_s == self.flown.time_s
            self.flown = replace(self.flown, delta_v_chaser_m_s=path.delta_v_chaser_m_s if fitted else np.zeros(3))
        return answer

    def manoeuvre(self):
        return self.flown


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", type=Path, help="a model with a port; by default the built-in telescope")
    path = parser.parse_args().model
    model = load_model(path) if path else telescope_model()
    print(f"Metres from the plan, along a push of {PUSH_M_S} m/s, up to {END_S - PUSH_S:.0f} s after it.")
    print(f"{'':10}{'most':>8}{'reported':>10}{'at the end':>12}{'left alone':>12}")
    for name, (start, push) in FLIGHTS.items():
        scenario = load_scenario(name).model_copy(update={"start": start, "time_limit_s": END_S})
        plan = np.array(
            [sample.offset_orbit_m for sample in Campaign(scenario, model).on_perfect_navigation(0).samples]
        )
        fault = FaultTable(kind="push", delta_v_m_s=push, after_s=PUSH_S)
        mission = Campaign(scenario.model_copy(update={"fault": [fault]}), model).mission
        camera, drifts, reported = SyntheticCamera(model.mesh, mission.camera), [], []
        for follows in (True, False):
            flight = Flight(mission, camera)
            link = PathFitLink(model, mission, flight.clock)
            link.follows = follows
            samples = [sample for sample in flight.fly(link).samples if sample.time_s > PUSH_S]
            places = np.array([sample.offset_orbit_m for sample in samples])
            drifts.append(np.abs((places - plan[KDTree(plan).query(places)[1]]) @ push) / PUSH_M_S)
            reported.append(np.nanmax([sample.drift_m for sample in samples]))
        print(
            f"{name:10}{drifts[0].max():8.2f}{reported[0]:10.2f}{drifts[0][-1]:12.2f}{drifts[1][-1]:12.2f}", flush=True
        )


if __name__ == "__main__":
    # These flights pass over the corrections, which guidance would rightly take for thrusters that have failed.
    with patch("berthsight.guidance.thrust_monitor.ThrustMonitor.watch"):
        main()
