"""What the filter and guidance add to a frame, on one core, between real tracked frames of a simulated flight."""

import argparse
import time
from pathlib import Path

import cv2
import numpy as np
from reference import blur_s

from berthsight.models.model_file import load_model
from berthsight.pipeline import Pipeline
from berthsight.simulation.built_in import telescope_model
from berthsight.simulation.campaign import Campaign
from berthsight.simulation.scenario import load_scenario

REPLAYS = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", type=Path, help="a model with a port; by default the built-in telescope")
    path = parser.parse_args().model
    campaign, frames = Campaign(load_scenario("spiral"), load_model(path) if path else telescope_model()), []
    campaign(0, lambda frame, answer, sample: frames.append(frame))
    cv2.setNumThreads(1)
    rows, units_s = [], []
    for _ in range(REPLAYS):
        units_s.append(blur_s())
        pipeline = Pipeline(campaign.model, campaign.mission.camera, campaign.mission.settings, clock=time.thread_time)
        for frame in frames:
            answer = pipeline.process(frame)
            if answer.state is not None:
                fitted = answer.advice.path is not None and answer.advice.path.time_s == answer.state.time_s
                rows.append((*vars(answer.elapsed).values(), fitted))
    vision, navigation, guidance, fitted = np.array(rows).T
    unit_s = float(np.median(units_s))
    print(f"{len(rows)} frames, with the chaser's motion, an orbit and latency. A blur is {1e3 * unit_s:.2f} ms.")
    print(f"{'':32}{'median, ms':>12}{'mean, ms':>10}{'99%, ms':>10}{'median, blurs':>15}{'mean, blurs':>13}")
    for name, times in (
        ("vision", vision),
        ("filter", navigation),
        ("guidance", guidance[fitted == 0]),
        ("guidance with a simplex fit", guidance[fitted == 1]),
        ("filter and guidance, all frames", navigation + guidance),
    ):
        median, tail = np.percentile(times, (50, 99))
        milliseconds = f"{1e3 * median:12.3f}{1e3 * times.mean():10.3f}{1e3 * tail:10.3f}"
        print(f"{name:32}{milliseconds}{median / unit_s:15.2f}{times.mean() / unit_s:13.2f}")


if __name__ == "__main__":
    main()
