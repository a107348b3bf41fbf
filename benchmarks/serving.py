"""What the service's benchmarks share: a server in a process of its own, on loopback, and Hubble's frames."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
import psutil
from reference import rendered

from berthsight import CameraFrame, CameraImage, Client, Encoding
from berthsight.datasets.camera_files import load_camera
from berthsight.datasets.images import list_images, read_image
from berthsight.frame import Frame
from berthsight.guidance.settings import Plan
from berthsight.models.target import Port
from berthsight.settings import Settings

# The point that Hubble's `approach` set flies to. With a port, every frame runs guidance too.
PORT = Port("hull", np.array([0, -6.068, 0]), np.array([0, -1.0, 0]), np.array([0, 0, 1.0]))
SETTINGS = Settings(port=PORT, plan=Plan(advisory=True, match_roll=False))
SET_PERIOD_S = 0.2


def parser(description: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("model", type=Path, help="trained from cad/hubble.glb of the reference data")
    result.add_argument("--workers", type=int, default=0, help="as for `berthsight serve`")
    return result


class Footage:
    """One of Hubble's sets, played forwards and backwards for ever: as raw pixels, or as its JPEG files."""

    def __init__(self, name: str, jpeg: bool = False) -> None:
        folder = rendered("hubble", name)
        self.camera = load_camera(folder / "camera.json")
        images = [
            CameraImage(path.read_bytes(), Encoding.JPEG) if jpeg else read_image(path) for path in list_images(folder)
        ]
        # The same pixels would be taken for a frozen camera, so they come back a grey level off.
        back = [read_image(path) ^ 1 for path in list_images(folder)[-2:0:-1]]
        files = (CameraImage(cv2.imencode(".jpg", image)[1].tobytes(), Encoding.JPEG) for image in back)
        self._images, self._kind = [*images, *(files if jpeg else back)], CameraFrame if jpeg else Frame

    def frame(self, index: int) -> Frame:
        return self._kind(self._images[index % len(self._images)], index * SET_PERIOD_S)


@contextmanager
def serving(model: Path, workers: int) -> Iterator[tuple[Client, psutil.Process]]:
    """A client of a server that is SERVING, and that server's process."""
    with tempfile.NamedTemporaryFile("w+") as log:
        command = [sys.executable, "-m", "berthsight", "serve", str(model), "--listen", "127.0.0.1:0"]
        process = subprocess.Popen([*command, "--workers", str(workers)], stderr=log)
        try:
            while '"started"' not in (text := Path(log.name).read_text()):
                if process.poll() is not None:
                    sys.exit(text)
                time.sleep(0.01)
            client = Client(next(json.loads(line)["address"] for line in text.splitlines() if '"listening"' in line))
            client.wait_until_serving()
            yield client, psutil.Process(process.pid)
        finally:
            process.terminate()
            process.wait()


def megabytes(process: psutil.Process) -> float:
    return sum(each.memory_info().rss for each in (process, *process.children())) / 1e6


def processor_s(process: psutil.Process) -> float:
    return sum(sum(each.cpu_times()[:2]) for each in (process, *process.children()))
