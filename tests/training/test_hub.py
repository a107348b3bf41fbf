"""Fetching the pretrained weights, from a hub of the test's own on loopback."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from berthsight.training.network.hub import fetch
from berthsight.training.network.pretrained import resnet_weights

PIECE, PIECES = bytes(range(256)) * 512, 10


class Hub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.server.asked.append((self.path, self.headers["User-Agent"]))
        if self.server.stalls == "at once":
            self.server.over.wait()
            return
        self.send_response(200)
        for name, value in {"X-Repo-Commit": "a" * 40, "ETag": "b" * 64, "Content-Length": PIECES * len(PIECE)}.items():
            self.send_header(name, value)
        self.end_headers()

    def do_GET(self):
        self.do_HEAD()
        for _ in range(PIECES):
            self.wfile.write(PIECE)
            if self.server.over.wait(None if self.server.stalls else 0.4):
                return

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.asked, server.stalls, server.over = [], None, threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        for name in ("HF_HUB_OFFLINE", "HF_HUB_DISABLE_TELEMETRY", "DISABLE_TELEMETRY", "DO_NOT_TRACK", "HF_TOKEN"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("HF_HOME", str(tmp_path))
        monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path / "hub"))
        yield server
        server.over.set()
        server.shutdown()


@pytest.mark.parametrize("stalls", ["at once", "half way"])
def test_a_stalled_hub_is_given_up_with_the_cause_and_the_remedy(hub, stalls, monkeypatch, caplog):
    hub.stalls = stalls
    monkeypatch.setenv("HF_HUB_DOWNLOAD_TIMEOUT", "1")
    assert resnet_weights(None) is None
    assert "sent nothing for 1 s" in caplog.text and "--pretrained" in caplog.text


def test_a_slow_hub_is_waited_for_is_told_nothing_of_the_machine_and_is_asked_only_once(hub, monkeypatch):
    monkeypatch.setenv("HF_HUB_DOWNLOAD_TIMEOUT", "3")
    assert (file := fetch("maker/net", "weights")).read_bytes() == PIECES * PIECE
    assert {path for path, _ in hub.asked} == {"/maker/net/resolve/main/weights"}
    assert not any("torch" in agent for _, agent in hub.asked)
    hub.asked.clear()
    assert fetch("maker/net", "weights") == file and not hub.asked
