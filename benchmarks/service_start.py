"""From the start of `berthsight serve` to SERVING with the kernels cached, its memory, and the time of `--help`."""

import subprocess
import sys
import time

import numpy as np
from reference import blur_s
from serving import SETTINGS, Footage, megabytes, parser, serving

RUNS = 3


def main() -> None:
    options, tumble, stills = parser(__doc__).parse_args(), Footage("tumble"), Footage("earth")
    rows = []
    for _ in range(1 + RUNS):
        unit_s, started = blur_s(), time.perf_counter()
        with serving(options.model, options.workers) as (client, server):
            start_s, idle_mb = time.perf_counter() - started, megabytes(server)
            client.estimate("", stills.camera, stills.frame(0).image)
            with client.stream("", tumble.camera, SETTINGS) as stream:
                for index in range(30):
                    stream.step(tumble.frame(index))
            busy_mb = megabytes(server)
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "berthsight", "--help"], check=True, capture_output=True)
        rows.append((start_s, start_s / unit_s, idle_mb, busy_mb, time.perf_counter() - started))
    start_s, units, idle_mb, busy_mb, help_s = np.median(rows[1:], axis=0)  # The first run may have compiled.
    print(f"start to SERVING {start_s:.2f} s, or {units:.0f} blurs")
    print(f"memory {idle_mb:.0f} MB at the start, and {busy_mb:.0f} MB after a search and a track")
    print(f"--help {help_s:.2f} s")


if __name__ == "__main__":
    main()
