"""`serve`, `health` and `track`, as an operator runs them."""

import json
import signal
import subprocess
import sys

import cv2
import numpy as np
import pytest
from grpc import StatusCode
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from served import CAMERA, FPS, PATIENCE_S, BareStream, eventually, frame_request, open_request, server_process

from berthsight import Client, Unreachable
from berthsight.cli.main import COMMANDS, main
from berthsight.service.client.channel import Endpoint
from berthsight.service.recording.reader import Recording
from berthsight.service.recording.replay import replay
from berthsight.service.server.server import Server
from berthsight.service.v1.recording_pb2 import RecordedFrame

NOT_FOR_SERVING = ["OpenGL", "pyrender", "pyglet", "trimesh", "sklearn", "matplotlib", "torch", "av"]


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as ending:
        main(list(map(str, arguments)))
    output = capsys.readouterr()
    return ending.value.code, output.out, output.err


@pytest.fixture(scope="module")
def images(frames, tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    for index, frame in enumerate(frames[:6]):
        cv2.imwrite(str(folder / f"frame{index}.png"), frame.image)
    return folder


@pytest.fixture
def track(capsys, telescope_model_path, images):
    def track(*arguments, source=images):
        flags = ["--focal-px", CAMERA.fx, "--fps", FPS, "--json"]
        code, out, errors = run(capsys, "track", telescope_model_path, source, *flags, *arguments)
        return code, [json.loads(line) for line in out.splitlines()], errors

    return track


def test_help_loads_nothing_heavy():
    heavy = ["numpy", "numba", "cv2", "grpc", "scipy", "pydantic", *NOT_FOR_SERVING]
    program = f"import sys; sys.modules.update(dict.fromkeys({heavy})); from berthsight.cli.main import main; main()"
    result = subprocess.run([sys.executable, "-c", program, "--help"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert all(command in result.stdout for command in COMMANDS)


def test_serving_needs_no_training_library_and_sigterm_ends_it_cleanly(telescope_model_path, frames, tmp_path):
    forbid = f"import sys; sys.modules.update(dict.fromkeys({NOT_FOR_SERVING}))"
    environment = {"BERTHSIGHT_MODELS": str(telescope_model_path), "BERTHSIGHT_RECORD": str(tmp_path / "run.mcap")}
    with server_process(tmp_path / "log", before=forbid, **environment) as process:
        Client(process.address).wait_until_serving(PATIENCE_S)
        with BareStream(process.address, open_request(), frame_request(frames[0])) as stream:
            stream.read()
            assert stream.read().measurement.valid
            process.send_signal(signal.SIGTERM)
            assert stream.status() == (StatusCode.UNAVAILABLE, "the server is shutting down")
        assert process.wait(PATIENCE_S) == 0
    recording = Recording(tmp_path / "run.mcap")
    assert not recording.cut_short
    assert [each.differences for each in replay(recording)] == [()]
    events = [event["event"] for event in process.events()]
    assert [event for event in events if event.startswith(("st", "call"))] == [
        *("started", "stream_opened", "call_ended", "stopped")
    ]


def test_a_recording_cut_short_by_a_kill_replays(telescope_model_path, frames, tmp_path):
    with server_process(tmp_path / "log", telescope_model_path, "--record", f"{tmp_path}/new-folder/") as process:
        (path,) = (tmp_path / "new-folder").iterdir()
        client = Client(process.address, timeout_s=PATIENCE_S)
        client.wait_until_serving(PATIENCE_S)
        with client.stream("", CAMERA) as stream:
            for frame in frames[:3]:
                stream.step(frame)
            eventually(lambda: sum(isinstance(record, RecordedFrame) for record in Recording(path)) == 3)
    assert Recording(path).cut_short
    assert [each.differences for each in replay(Recording(path))] == [()] * 3


def test_health_says_serving_only_once_the_kernels_are_warm(telescope_model, capsys):
    server = Server([telescope_model])
    try:
        assert run(capsys, "health", "--server", server.address)[0] == 1
        assert run(capsys, "health", "--server", server.address, "--wait-s", "nan")[0] == 2
        with pytest.raises(Unreachable, match="UNAVAILABLE: the server is still starting"):
            Client(server.address).targets()
        server.start()
        assert run(capsys, "health", "--server", server.address)[:2] == (0, "SERVING\n")
    finally:
        server.stop()


def test_reflection_describes_the_service(server):
    with Endpoint(server.address).connect() as channel:
        database = ProtoReflectionDescriptorDatabase(channel)
        assert {"berthsight.v1.Berthsight", "grpc.health.v1.Health"} <= set(database.get_services())
        (service,) = database.FindFileContainingSymbol("berthsight.v1.Berthsight").service
    assert [method.name for method in service.method] == ["ListTargets", "Estimate", "Track"]


def test_track_prints_the_contracts_keys_and_the_same_numbers_through_a_server(track, telescope_model_path):
    point = ["--port", "-2.4,0,0", "--port-axis", "-1,0,0"]
    code, local, _ = track(*point)
    with Server([telescope_model_path]) as server:
        served = track(*point, "--server", server.address)[1]
    assert code == 0
    assert [line["image"] for line in local] == [f"frame{index}.png" for index in range(6)]
    assert all(line["valid"] and line["elapsed_ms"] > 0 for line in local + served)
    assert local[0]["angular_velocity_body_rad_s"] is None
    assert served[0]["recognised_nodes"] == local[0]["recognised_nodes"]
    shapes = {"quaternion_wxyz": (4,), "translation_m": (3,), "covariance": (6, 6)}
    for key, shape in (shapes | dict.fromkeys(["angular_velocity_body_rad_s", "delta_v_camera_m_s"], (3,))).items():
        assert np.shape(local[-1][key]) == shape
        assert np.array(served[-1][key]) == pytest.approx(np.array(local[-1][key]), rel=1e-12, abs=1e-14)


def test_track_draws_a_video_that_it_can_follow_live(track, tmp_path):
    assert track("--port", "aft", "--overlay", tmp_path / "overlay.avi")[0] == 0
    code, lines, _ = track("--live", source=tmp_path / "overlay.avi")
    assert code == 0
    assert lines[-1]["image"] == "overlay_000005"
    assert sum(1 + line["frames_dropped"] for line in lines) == 6


def test_track_goes_on_past_images_that_it_cannot_use(track, frames, tmp_path):
    cv2.imwrite(str(tmp_path / "0.png"), frames[0].image)
    (tmp_path / "1.png").write_bytes(b"not an image")
    cv2.imwrite(str(tmp_path / "2.png"), frames[2].image[:100])
    cv2.imwrite(str(tmp_path / "3.png"), frames[3].image)
    code, lines, errors = track(source=tmp_path)
    assert [line["valid"] for line in lines] == [True, False, False, True]
    assert "delta_v_camera_m_s" not in lines[0]
    assert code == 2
    assert "error: 2.png is 640x100" in errors


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--port", "nose"], "no port 'nose' (it has aft)"),
        (["--port", "1,2,3"], "needs --port-axis"),
        (["--port", "1,2,3", "--port-axis", "0,0,0"], "not zero"),
        (["--port-axis", "0,0,1"], "give --port"),
        (["--server", "nowhere"], "HOST:PORT"),
    ],
)
def test_track_refuses_bad_flags(track, flags, cause):
    code, lines, errors = track(*flags)
    assert (code, lines) == (2, [])
    assert cause in errors
