"""Against servers of the tests' own, on loopback."""

import base64
import itertools
import re
import socketserver
import struct
import threading
import traceback
from contextlib import contextmanager, suppress

import pytest
from footage import number_of, packets, write_video

from berthsight import InputError
from berthsight.cli.main import main
from berthsight.datasets import streams
from berthsight.datasets.frames import open_frames

SECRET = "s3cr@t"
SDP = "v=0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=fmtp:96 packetization-mode=1\r\na=control:one\r\n"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(streams, "_RETRY_S", 0.01)
    monkeypatch.setattr(streams, "_PATIENCE_S", 0.0)
    for name in ("http_proxy", "HTTP_PROXY"):
        monkeypatch.delenv(name, raising=False)


@contextmanager
def camera(scheme, bodies, heading=""):
    """Gives each connection that knows the password the next of `bodies`, and hangs up."""
    bodies, token = iter(bodies), base64.b64encode(f"admin:{SECRET}".encode()).decode()

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            with suppress(OSError):
                while request := "".join(itertools.takewhile(str.strip, map(bytes.decode, self.rfile))):
                    if not self.answered(request):
                        return

        def answered(self, request):
            method, number = request.split()[0], re.search(r"CSeq: \d+\r\n", request)
            status, more, body = "200 OK", "Session: 1\r\n", b""
            if token not in request:
                status, more = "401 Unauthorized", 'WWW-Authenticate: Basic realm="camera"\r\n'
            elif method == "DESCRIBE":
                more, body = f"Content-Length: {len(SDP)}\r\n", SDP.encode()
            elif method == "SETUP":
                more += "Transport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n"
            elif method in ("GET", "PLAY"):
                more, body = more + heading, next(bodies, b"")
                status = status if body else "404 Not Found"
            self.wfile.write(
                f"{scheme.upper()}/1.0 {status}\r\n{number[0] if number else ''}{more}\r\n".encode() + body
            )
            return method not in ("GET", "PLAY")

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"{scheme}://admin:{SECRET}@127.0.0.1:{server.server_address[1]}/live?key=s3cr"
        server.shutdown()


def rtp(frames):
    """Each H.264 unit whole, in a packet of its own, framed for RTSP's connection."""
    content, count = b"", itertools.count()
    for tick, frame in frames:
        units = [unit.rstrip(b"\0") for unit in frame.split(b"\0\0\1")[1:]]
        for unit in units:
            packet = struct.pack(">BBHII", 128, 96 + 128 * (unit is units[-1]), next(count), 9000 * tick + 1, 1) + unit
            content += b"$\0" + struct.pack(">H", len(packet)) + packet
    return content


def test_an_rtsp_stream_keeps_its_own_times_and_is_joined_again_at_a_key_frame(caplog):
    sent = packets()
    with camera("rtsp", [rtp(sent[:10]), rtp(sent[17:])]) as address:
        source = open_frames(address)
        frames = [frame for frame in source if frame.image is not None and number_of(frame.image) != 0]
    assert source.live and [number_of(frame.image) for frame in frames] == [*range(1, 10), *range(20, 30)]
    steps = [later.time_s - earlier.time_s for earlier, later in itertools.pairwise(frames)]
    assert steps.pop(8) > 0 and steps == pytest.approx([0.1] * 17) and "go back" not in caplog.text
    assert "connecting again" in caplog.text and "giving up" in caplog.text
    assert "s3cr" not in caplog.text + "".join(frame.name for frame in frames)


def test_jpeg_frames_over_http_are_timed_as_they_arrive(caplog):
    part = b"--cut\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n"
    parts = [part % (len(content), content) for _, content in packets("mjpeg")]
    heading = "Content-Type: multipart/x-mixed-replace; boundary=cut\r\n"
    with camera("http", [b"".join(parts[:5]), b"".join(parts[5:9])], heading) as address:
        frames = list(open_frames(address))
    assert [number_of(frame.image) for frame in frames] == list(range(9)) and "as they arrive" in caplog.text
    assert all(earlier.time_s < later.time_s for earlier, later in itertools.pairwise(frames))


def test_a_file_that_is_served_whole_is_read_once_as_a_file(tmp_path, caplog):
    content = write_video(tmp_path / "a.mkv").read_bytes()
    with camera("http", [content] * 2, f"Content-Length: {len(content)}\r\n") as address:
        source = open_frames(address)
        assert not source.live and [frame.time_s for frame in source] == [index / 10 for index in range(30)]
    assert not caplog.text


@pytest.mark.parametrize("scheme", ["rtsp", "http"])
def test_a_refusal_names_the_host_and_never_the_password(scheme, capsys):
    with camera(scheme, []) as address:
        wrong = address.replace(SECRET, "s3cr")
        with pytest.raises(InputError, match=rf"cannot open {scheme}://127.0.0.1:\d+: .*401") as refusal:
            open_frames(wrong)
        assert "s3cr" not in "".join(traceback.format_exception(refusal.value))
        for command in (["estimate", "any.model", wrong], ["track", "any.model", "frames", "--sensor", wrong]):
            with pytest.raises(SystemExit):
                main(command)
    assert "s3cr" not in (errors := capsys.readouterr().err) and "does not exist" in errors
