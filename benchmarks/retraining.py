"""Train published CAD files through the commands, with time and peak memory, and evaluate three on rendered sets.

    BERTHSIGHT_DATA=... python benchmarks/retraining.py [NAME ...] [--count 100] [--keep FOLDER]

With no name it takes every file in the data's cad folder, each in about the time of one training.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from reference import data

# The files that are not in metres. Rosetta is a model for printing, and the real one spans 32 m.
SCALES = {"tess": 0.1, "ssl1300": 0.1, "hubble_A_meshopt": 0.0254, "Rosetta": 1 / 3}
EVALUATED = ("grace", "tess", "Rosetta")
SETS = {"lit": [], "shadow": ["--light", "shadow"], "earth": ["--background", "earth"], "tumble": ["--kind", "tumble"]}
COMMAND = [sys.executable, "-m", "berthsight"]


def output_of(*arguments: object) -> dict:
    printed = subprocess.run([*COMMAND, *map(str, arguments)], check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(printed.splitlines()[-1]) if "--json" in arguments else {}


def train(mesh: Path, model: Path) -> bool:
    """Print a row. Memory is that of the command and its workers together."""
    scale = ["--scale", str(SCALES[mesh.stem])] if mesh.stem in SCALES else []
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen([*COMMAND, "train", mesh, "-o", model, *scale], stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
            time.sleep(0.1)
        seconds = time.perf_counter() - start
        if process.returncode:
            log.seek(0)
            print(f"| {mesh.name} | exit {process.returncode}: {log.read().splitlines()[-1]} |", flush=True)
            return False
    facts = output_of("inspect", model, "--json")
    print(
        f"| {mesh.name} | {max(facts['size_m']):.3g} | {facts['faces']:,} | {seconds:.0f} | {peak / 1e9:.2f} | "
        f"{facts['tree_accuracy']:.1%} | {len(facts['symmetries'])} |",
        flush=True,
    )
    return True


def evaluate(model: Path, count: int) -> None:
    for seed, (name, flags) in enumerate(SETS.items()):
        folder = model.with_name(f"{model.stem}-{name}-{count}")
        output_of("render", model, "-o", folder, "--count", count, "--seed", seed, *flags)
        found = output_of("evaluate", model, folder, "--json", *(["--sequence"] if name == "tumble" else []))
        score = "none" if found["score"] is None else f"{found['score']:.4f}"
        shares = f"{found['correct_share']:.0%} | {found['false_valid_share']:.1%}"
        print(f"| {model.stem} | {name} | {shares} | {score} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="file names without their suffix, such as iss")
    parser.add_argument("--count", type=int, default=100, help="frames in each rendered set")
    parser.add_argument("--keep", type=Path, help="a folder to leave the models and sets in")
    arguments = parser.parse_args()
    files = {file.stem: file for file in sorted((data() / "cad").iterdir()) if file.suffix != ".license"}
    if unknown := set(arguments.names) - set(files):
        parser.error(f"no mesh is named {min(unknown)}; choose from {', '.join(files)}")

    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        print("| File | Size, m | Faces | Seconds | Peak GB | Tree accuracy | Symmetries |\n" + "|---" * 7 + "|")
        trained = [name for name in arguments.names or files if train(files[name], folder / f"{name}.model")]
        if evaluated := [name for name in trained if name in EVALUATED]:
            print("\n| Target | Set | Correct | False valid | Score |\n" + "|---" * 5 + "|")
            for name in evaluated:
                evaluate(folder / f"{name}.model", arguments.count)


if __name__ == "__main__":
    main()
