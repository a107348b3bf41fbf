"""The filter's spin error with the inertia not given: on the reference tumbles, or on new ones from some seeds."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from reference import rendered

from berthsight.datasets.camera_files import load_camera
from berthsight.datasets.images import read_image
from berthsight.frame import Frame
from berthsight.models.model import TargetModel
from berthsight.models.model_file import load_model
from berthsight.pipeline import Pipeline
from berthsight.settings import Settings
from berthsight.vision.measurement import Method

SETS = (("tumble", Method.AUTO), ("tumble-earth", Method.AUTO), ("tumble", Method.SIGNATURE))


def measure(label: str, model: TargetModel, folder: Path, method: Method = Method.AUTO) -> None:
    pipeline, rows = Pipeline(model, load_camera(folder / "camera.json"), Settings(method)), []
    for truth in json.loads((folder / "labels.json").read_text()):
        state = pipeline.process(Frame(read_image(folder / "images" / truth["filename"]), truth["time_s"])).state
        error, sigma = np.inf, 0.0
        if state is not None:
            error = np.linalg.norm(state.angular_velocity_body_rad_s - truth["angular_velocity_body_rad_s"])
            sigma = np.sqrt(state.covariance[6:9, 6:9].trace())
        rows.append((truth["time_s"], np.degrees(error), error <= 3 * sigma))
    times, errors, inside = np.array(rows).T
    early, late = (np.median(errors[times >= start]) for start in (10, 15))
    print(f"{label:36}{early:12.3f}{late:12.3f}{inside[times >= 10].mean():16.0%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path, help="each named after its craft, such as hubble.model")
    parser.add_argument("--seeds", nargs="+", type=int, help="render a tumble for each: lit if odd, else in shadow")
    options = parser.parse_args()
    print("Median error in degrees a second. A frame with no spin counts as infinitely wrong.")
    print(f"{'':36}{'after 10 s':>12}{'after 15 s':>12}{'within 3 sigma':>16}")
    for path in options.models:
        model = load_model(path)
        for name, method in () if options.seeds else SETS:
            if (folder := rendered(path.stem, name)).is_dir():
                measure(f"{path.stem} {name}, {method}", model, folder, method)
        for seed in options.seeds or ():
            light = "lit" if seed % 2 else "shadow"
            with tempfile.TemporaryDirectory() as scratch:
                flags = f"--kind tumble --focal-px 700 --light {light} --seed {seed} --jobs 1".split()
                command = [sys.executable, "-m", "berthsight", "render", path, "-o", f"{scratch}/set", *flags]
                subprocess.run(command, check=True, capture_output=True)
                measure(f"{path.stem} seed {seed}, {light}", model, Path(scratch, "set"))


if __name__ == "__main__":
    main()
