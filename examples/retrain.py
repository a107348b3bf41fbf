"""Train a model of a new target, render a test set of it, and evaluate the one on the other.

    python examples/retrain.py [MESH|TARGET.toml] [-o MODEL] [--units mm]

With no file it uses probe.toml, beside this program.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import berthsight


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", nargs="?", type=Path, default=Path(__file__).with_name("probe.toml"))
    parser.add_argument("-o", "--output", type=Path, default=Path("retrained.model"))
    parser.add_argument("--units", choices=["m", "cm", "mm", "in"])
    arguments = parser.parse_args()

    model = berthsight.train(arguments.source, units=arguments.units)
    berthsight.save(model, arguments.output)
    print(f"{arguments.output}: {2 * model.mesh.radius:.2f} m across, tree accuracy {model.trees.accuracy.mean():.1%}")

    with tempfile.TemporaryDirectory() as folder:
        render = ["render", str(arguments.output), "-o", folder, "--count", "10"]
        subprocess.run([sys.executable, "-m", "berthsight", *render], check=True, stdout=subprocess.DEVNULL)
        summary = berthsight.evaluate(model, folder).summary
    print(f"On 10 rendered frames: {summary.correct_share:.0%} correct, {summary.false_valid_share:.0%} false valid")
    if not summary.correct_share:
        sys.exit("No frame was recognised; `berthsight inspect --report` shows whether the target is symmetric.")


if __name__ == "__main__":
    try:
        main()
    except berthsight.InputError as error:
        sys.exit(f"error: {error}")
