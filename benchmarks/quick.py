"""Every benchmark that takes a few minutes or less, one after another, under its heading in docs/figures.md.

    BERTHSIGHT_DATA=... python benchmarks/quick.py MODELS [--only HEADING ...]

It takes about a quarter of an hour once the models are trained. Time nothing else on the machine meanwhile.
"""

import subprocess
import sys
import time
from pathlib import Path

from reference import CRAFT, model, parser

# Each command is a script of this folder and its arguments, in which {} is the folder of models.
SECTIONS = {
    "Real images": ("accuracy {} --parts public",),
    "Path-traced images": (
        "accuracy {} --parts rendered absent",
        "integrity {}",
        "end_on {}",
        "spin {}/hubble.model {}/sentinel6.model",
    ),
    "From a drawing": ("as_built {}",),
    "Further sensors and markers": ("sensors {}",),
    "From far off": ("rendezvous sighting stars speed model",),
    "Laboratory tools": ("alignment {}", "explanations {}"),
    "Speed": ("speed {} --parts track search",),
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), metavar="HEADING")
    options, failed = arguments.parse_args(), []
    for craft in CRAFT:
        model(options.models, craft)
    for heading in options.only:
        print(f"\n## {heading}", flush=True)
        for command in SECTIONS[heading]:
            script, *words = (word.replace("{}", str(options.models)) for word in command.split())
            print(f"\n$ python benchmarks/{script}.py", *words, flush=True)
            started = time.perf_counter()
            if subprocess.run([sys.executable, Path(__file__).with_name(f"{script}.py"), *words]).returncode:
                failed.append(script)
            print(f"({time.perf_counter() - started:.0f} s)", flush=True)
    if failed:
        sys.exit(f"these benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
