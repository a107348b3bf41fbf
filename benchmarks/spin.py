"""The filter's spin error on the reference tumbles, with the inertia not given."""

import argparse
import json
from pathlib import Path

import numpy as np
from reference import rendered

from berthsight.datasets.camera_files import load_camera
from berthsight.datasets.images import read_image
from berthsight.models.model_file import load_model
from berthsight.pipeline import Frame, Pipeline, Settings
from berthsight.vision.measurement import Method

SETS = (("tumble", Method.AUTO), ("tumble-earth", Method.AUTO), ("tumble", Method.SIGNATURE))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path, help="each named after its craft, such as hubble.model")
    paths = parser.parse_args().models
    print("Median error in degrees a second. A frame with no spin counts as infinitely wrong.")
    print(f"{'':36}{'after 10 s':>12}{'after 15 s':>12}{'within 3 sigma':>16}")
    for path in paths:
        model = load_model(path)
        for name, method in SETS:
            folder = rendered(path.stem, name)
            if not folder.is_dir():
                continue
            pipeline, rows = Pipeline(model, load_camera(folder / "camera.json"), Settings(method)), []
            for label in json.loads((folder / "labels.json").read_text()):
                state = pipeline.process(
                    Frame(read_image(folder / "images" / label["filename"]), label["time_s"])
                ).state
                error, sigma = np.inf, 0.0
                if state is not None:
                    error = np.linalg.norm(state.angular_velocity_body_rad_s - label["angular_velocity_body_rad_s"])
                    sigma = np.sqrt(state.covariance[6:9, 6:9].trace())
                rows.append((label["time_s"], np.degrees(error), error <= 3 * sigma))
            times, errors, inside = np.array(rows).T
            early, late = (np.median(errors[times >= start]) for start in (10, 15))
            print(
                f"{f'{path.stem} {name}, {method}':36}{early:12.3f}{late:12.3f}{inside[times >= 10].mean():16.0%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
