"""Whether `track` answers a bag exactly as it does the same frames in a folder.

    python benchmarks/bag_answers.py MODEL FOLDER [--fps 5]

The folder holds camera.json and JPEG files in images/.
"""

import argparse
import contextlib
import io
import json
import sys
import tempfile
from pathlib import Path

import berthsight
from berthsight.cli.main import main
from berthsight.datasets.images import list_images

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from bags import write_bag


def answers(*flags):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main(["track", arguments.model, *map(str, flags), "--json"])
    lines = map(json.loads, out.getvalue().splitlines())
    return [{key: line[key] for key in line.keys() - {"image", "time_s", "elapsed_ms"}} for line in lines]


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("model")
parser.add_argument("folder", type=Path)
parser.add_argument("--fps", type=float, default=5.0)
arguments = parser.parse_args()
calibration, files = arguments.folder / "camera.json", list_images(arguments.folder)
expected = answers(arguments.folder, "--camera", calibration, "--fps", arguments.fps)
print(f"the folder: {len(expected)} frames, {sum(line['valid'] for line in expected)} valid")
for kind, read in (("ros1", berthsight.read_image), ("mcap", Path.read_bytes), ("sqlite3", berthsight.read_image)):
    with tempfile.TemporaryDirectory() as folder:
        camera, interval_ns = berthsight.load_camera(calibration), round(1e9 / arguments.fps)
        found = answers(write_bag(Path(folder), kind, camera, map(read, files), interval_ns))
    same = sum(mine == theirs for mine, theirs in zip(found, expected, strict=True))
    print(
        f"{kind}, {'compressed' if read is Path.read_bytes else 'raw'}: {same} of {len(expected)} the same", flush=True
    )
