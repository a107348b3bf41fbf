"""What the service's tests share: a short rendered approach, a bare gRPC stream, and a server in its own process."""

import json
import os
import queue
import select
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager, suppress

import grpc
import numpy as np
import psutil
from prometheus_client.parser import text_string_to_metric_families

from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.guidance.settings import Plan
from berthsight.rendering.synthetic_camera import Light, Scene, SyntheticCamera
from berthsight.service.access import Address
from berthsight.service.client.channel import Endpoint
from berthsight.service.v1 import service_pb2
from berthsight.service.wire import conversion
from berthsight.service.wire.images import CameraImage
from berthsight.settings import Settings

CAMERA = Camera.centred(640, 480, 700.0)
GUIDED = Settings(port="aft", plan=Plan(advisory=True))
FPS = 5
# Only a hang lasts this long, however loaded the machine.
PATIENCE_S = 300


def true_pose(time_s):
    """The telescope's port faces the camera, a little askew, as it turns and comes nearer."""
    facing = Pose(np.array([[0, -1, 0], [0, 0, -1], [1, 0, 0.0]]), np.zeros(3))
    return Pose.from_rotation_vector([0.35, 0.5, 0.02 * time_s], [0.3, -0.2, 19 - 0.1 * time_s]) @ facing


def render_approach(model, count):
    camera, scene = SyntheticCamera(model.mesh, CAMERA), Scene(Light(sun=(0.2, -0.3, -1.0)))
    return [Frame(camera.render(true_pose(index / FPS), scene, index), index / FPS) for index in range(count)]


def eventually(condition):
    """Wait until `condition()` is true, and return it."""
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return result


def metric(server, name, **labels):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    text = opener.open(f"http://{server.metrics_address}/metrics").read().decode()
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    return sum(sample.value for sample in samples if sample.name == name and labels.items() <= sample.labels.items())


def workers_of(pid=None):
    found = []
    for child in psutil.Process(pid).children():
        with suppress(psutil.Error):
            found += [child] if "berthsight.service.workers.worker" in child.cmdline() else []
    return found


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def open_request(**fields):
    return service_pb2.TrackRequest(open=conversion.compose(service_pb2.Open, **{"camera": CAMERA, **fields}))


def frame_request(frame):
    fields = {**vars(frame), "image": CameraImage.of(frame.image)}
    return service_pb2.TrackRequest(frame=conversion.compose(service_pb2.Frame, **fields))


class BareStream:
    """The Track call with none of the client's care. It sends messages or plain bytes."""

    def __init__(self, address, *requests, timeout_s=PATIENCE_S):
        self._requests, self._channel = queue.SimpleQueue(), Endpoint(address).connect()
        method = self._channel.stream_stream("/berthsight.v1.Berthsight/Track")
        self.call = method(iter(self._requests.get, None), timeout=timeout_s)
        self.send(*requests)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._requests.put(None)
        self._channel.close()

    def send(self, *requests):
        for request in requests:
            self._requests.put(request if isinstance(request, bytes) else request.SerializeToString())

    def read(self):
        response = service_pb2.TrackResponse.FromString(next(self.call))
        return getattr(response, response.WhichOneof("response"))

    def finish(self):
        """Send no more, and return the remaining responses."""
        self._requests.put(None)
        responses = []
        try:
            while True:
                responses.append(self.read())
        except (StopIteration, grpc.RpcError):
            return responses

    def status(self):
        """Wait for the server to end the call."""
        try:
            for _ in self.call:
                pass
        except grpc.RpcError:
            pass
        return self.call.code(), self.call.details()


class Relay:
    """Passes one connection on to a server until it is `silent`. It then passes nothing, and takes no other."""

    def __init__(self, address):
        self.silent, self._listener = False, socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._relay, args=(Address.parse(address),), daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._listener.close()

    def _relay(self, address):
        with suppress(OSError), self._listener.accept()[0] as near, socket.create_connection(address) as far:
            self._listener.close()
            while data := (source := select.select([near, far], [], [])[0][0]).recv(1 << 16):
                if not self.silent:
                    (far if source is near else near).sendall(data)


class Gate:
    """Holds up a function's callers until it is opened."""

    def __init__(self, monkeypatch, owner, name):
        self.entered, self.opened, self.calls = threading.Event(), threading.Event(), 0
        function = getattr(owner, name)

        def gated(*arguments, **keywords):
            self.calls += 1
            self.entered.set()
            assert self.opened.wait(PATIENCE_S)
            return function(*arguments, **keywords)

        monkeypatch.setattr(owner, name, gated)


@contextmanager
def server_process(log, *arguments, before="", **environment):
    """`berthsight serve` on a free loopback port. Yields the process, with its `address` and its log's `events()`."""
    program = f"{before}\nfrom berthsight.cli.main import main\nmain()"
    command = [sys.executable, "-c", program, "serve", *map(str, arguments)]
    with log.open("w") as errors:
        process = subprocess.Popen(
            command, stderr=errors, env={**os.environ, "BERTHSIGHT_LISTEN": "127.0.0.1:0", **environment}
        )

    def events():
        return [json.loads(line) for line in log.read_text().split("\n")[:-1] if line.startswith("{")]

    def address():
        assert process.poll() is None, log.read_text()
        return next((event["address"] for event in events() if event["event"] == "listening"), None)

    try:
        process.events, process.address = events, eventually(address)
        yield process
    finally:
        process.kill()
        process.wait()
