"""How `berthsight evaluate` grows from 500 images to 5,000: time at most elevenfold, peak memory by under a fifth.

    python benchmarks/scaling.py MODEL SET [--images 500] [--method auto]

SET is a set in the SPEED+ layout, whose images are linked under new names until there are enough. Each size is one
whole command, with its CSV and its report.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from berthsight.datasets.image_sets.layouts import find_camera, load_image_set

GROWTH, MOST_TIME, MOST_MEMORY = 10, 11.0, 1.2


def repeated(source: Path, count: int, folder: Path) -> None:
    image_set, labels = load_image_set(source), []
    camera = find_camera(image_set)
    (folder / "images").mkdir()
    usable = [sample for sample in image_set.samples if sample.path and sample.labels]
    for index, sample in zip(range(count), itertools.cycle(usable)):
        image, pose = Path(sample.path).resolve(), sample.labels[0]
        name = f"{index:06d}{image.suffix}"
        (folder / "images" / name).symlink_to(image)
        labels.append(
            {
                "filename": name,
                "q_vbs2tango_true": list(pose.quaternion_wxyz),
                "r_Vo2To_vbs_true": list(pose.translation),
            }
        )
    (folder / "labels.json").write_text(json.dumps(labels))
    fields = {"K": camera.matrix.tolist(), "D": camera.distortion, "lens": camera.lens}
    (folder / "camera.json").write_text(json.dumps(fields))


def measure(model: Path, source: Path, count: int, method: str) -> tuple[float, float, float]:
    """Seconds on the clock, seconds of CPU and peak megabytes of one evaluation, whose workers are its threads."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        repeated(source, count, folder)
        outputs = ["--csv", folder / "frames.csv", "--report", folder / "report.html"]
        command = [
            sys.executable,
            "-m",
            "berthsight",
            "evaluate",
            model,
            folder,
            "--method",
            method,
            "--json",
            *outputs,
        ]
        start = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        if status or json.loads(output)["frames"] != count:
            sys.exit(f"the evaluation of {count} images failed")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("set", type=Path)
    parser.add_argument("--images", type=int, default=500, help="the smaller size")
    parser.add_argument("--method", default="auto")
    arguments = parser.parse_args()

    measure(arguments.model, arguments.set, 2, arguments.method)  # Compiling would flatter both ratios.
    print(f"{'images':>8} {'time s':>9} {'CPU s':>9} {'peak MB':>9}")
    runs = []
    for count in (arguments.images, GROWTH * arguments.images):
        runs.append(measure(arguments.model, arguments.set, count, arguments.method))
        print(f"{count:8d}", *(f"{value:9.1f}" for value in runs[-1]), flush=True)
    clock, cpu, memory = (large / small for small, large in zip(*runs, strict=True))
    print(f"{'ratio':>8} {clock:9.2f} {cpu:9.2f} {memory:9.2f}")
    print(f"time at most {MOST_TIME:g} times: {'met' if clock <= MOST_TIME else 'MISSED'}")
    print(f"memory under {MOST_MEMORY:g} times: {'met' if memory < MOST_MEMORY else 'MISSED'}")


if __name__ == "__main__":
    main()
