"""Dock from a drawing: train on plain shapes with a stated tolerance, then fly against the craft as it was built.

    python examples/from_drawing.py [DRAWING.toml AS_BUILT] [--tolerance METRES] [-o MODEL]

With no files, the drawing is berthsight/training/telescope_drawing.toml and the craft is the built-in telescope.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import berthsight

DRAWING = Path(berthsight.__file__).parent / "training" / "telescope_drawing.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("drawing", nargs="?", type=Path, default=DRAWING, help="a target file that has a port")
    parser.add_argument("as_built", nargs="?", help="a mesh or a target file, in the same body frame")
    parser.add_argument("--tolerance", type=float, metavar="METRES", help="in place of the drawing's own")
    parser.add_argument("-o", "--output", type=Path, default=Path("drawing.model"))
    arguments = parser.parse_args()
    if arguments.drawing != DRAWING and not arguments.as_built:
        parser.error("give the craft as built too")

    model = berthsight.train(arguments.drawing, tolerance_m=arguments.tolerance, progress=True)
    berthsight.save(model, arguments.output)

    flags = ["--model", str(arguments.output), "--as-built", arguments.as_built or "telescope", "--json"]
    flown = subprocess.run(
        [sys.executable, "-m", "berthsight", "simulate", "vbar", *flags], stdout=subprocess.PIPE, check=False
    )
    if flown.returncode:
        sys.exit(flown.returncode)
    run = json.loads(flown.stdout)
    print(f"{run['valid_frames']} of {run['frames']} frames were valid, {run['false_valid_frames']} of them falsely.")
    if run["outcome"] != "captured":
        sys.exit(f"The chaser did not dock. The outcome was: {run['outcome']}.")
    print(f"Captured, {1000 * run['contact']['lateral_offset_m']:.0f} mm from the middle of the true port.")


if __name__ == "__main__":
    try:
        main()
    except berthsight.InputError as error:
        sys.exit(f"error: {error}")
