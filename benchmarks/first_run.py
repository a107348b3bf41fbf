"""With no cached kernel: from the start of `berthsight serve` to a tracked frame, or the whole of `berthsight demo`."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from reference import blur_s
from serving import SETTINGS, Footage, parser, serving

from berthsight import Stage


def to_a_tracked_frame(model: Path, workers: int, tumble: Footage) -> float:
    started = time.perf_counter()
    with serving(model, workers) as (client, _), client.stream("", tumble.camera, SETTINGS) as stream:
        for index in range(30):
            found = stream.step(tumble.frame(index)).measurement
            if found.valid and found.stage is Stage.TRACK:
                return time.perf_counter() - started
    sys.exit("no frame was tracked")


def to_the_end_of_the_demo(folder: str) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "berthsight", "demo", "-o", folder], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--demo", action="store_true", help="time the demo, which trains a model of its own")
    options, tumble = arguments.parse_args(), Footage("tumble")
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(NUMBA_CACHE_DIR=f"{folder}/kernels", XDG_CACHE_HOME=f"{folder}/cache")
        unit_s = blur_s()
        wall_s = (
            to_the_end_of_the_demo(f"{folder}/demo")
            if options.demo
            else to_a_tracked_frame(options.model, options.workers, tumble)
        )
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"{wall_s:.1f} s, or {wall_s / unit_s:,.0f} blurs; {used.ru_utime + used.ru_stime:.0f} s of processor time")


if __name__ == "__main__":
    main()
