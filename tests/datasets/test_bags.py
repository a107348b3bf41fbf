import shutil
import sqlite3
import sys
import tracemalloc
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from bags import FORMATS, START_NS, BagWriter, write_bag

from berthsight import Camera, InputError, Narrowing
from berthsight.datasets.bags.bag import Bag, open_bag
from berthsight.datasets.ros_messages import grey_of

CAMERA = Camera(320, 240, 300.0, 301.0, 160.5, 119.0, (-0.1, 0.02, 0, 0, 0))
FRAMES = np.random.default_rng(0).integers(0, 256, (40, 240, 320), np.uint8)


def data_file(path):
    return path if path.is_file() else next(file for file in path.iterdir() if file.suffix != ".yaml")


@pytest.mark.parametrize("kind", FORMATS)
def test_a_bag_gives_its_pixels_camera_and_stamps_and_a_cut_one_what_it_holds(tmp_path, kind, caplog):
    path = write_bag(tmp_path, kind, CAMERA, FRAMES)
    bag = open_bag(path, None)
    source = bag.frames()
    assert (bag.camera(), source.size, source.fps) == (CAMERA, (320, 240), pytest.approx(5))
    frames = list(source)
    assert np.array_equal([frame.image for frame in frames], FRAMES) and "cut" not in caplog.text
    assert [frame.time_s for frame in frames] == [index / 5 for index in range(40)]
    assert frames[7].stamp_s == pytest.approx(START_NS / 1e9 + 1.4, abs=1e-6, rel=0)

    file = data_file(path)
    file.write_bytes(file.read_bytes()[: int(0.6 * file.stat().st_size)])
    for given in {path, file}:
        caplog.clear()
        bag = open_bag(given, None)
        kept = [frame.image for frame in bag.frames()]
        # Of 24. A compressor's last block is lost, and bzip2's holds 900 kB.
        assert len(kept) >= (12 if "bz2" in kind or "lz4" in kind else 21) and np.array_equal(kept, FRAMES[: len(kept)])
        assert bag.camera() == CAMERA and caplog.text.count("cut short") == 1


def test_a_killed_recorders_folder_gives_the_frames_in_its_journal_too(tmp_path, caplog):
    file, killed = data_file(write_bag(tmp_path, "sqlite3", CAMERA, FRAMES[:2])), tmp_path / "killed"
    with closing(sqlite3.connect(file, isolation_level=None)) as recorder:
        recorder.execute("PRAGMA journal_mode = WAL")
        recorder.execute("INSERT INTO messages SELECT id + 4, topic_id, timestamp + 100000000, data FROM messages")
        shutil.copytree(file.parent, killed, ignore=shutil.ignore_patterns("*.yaml"))
    assert len(list(open_bag(killed, None).frames())) == 4 and "never closed" in caplog.text


@pytest.mark.parametrize("kind", ["ros1", "mcap", "sqlite3"])
def test_memory_does_not_grow_with_the_bag(tmp_path, kind):
    bag = Bag(write_bag(tmp_path, kind, CAMERA, [FRAMES[0]] * 400))
    tracemalloc.start()
    count, (_, peak) = sum(1 for _ in bag.frames()), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == 400 and peak < 100 * FRAMES[0].nbytes


def test_several_image_topics_are_listed_and_each_has_its_own_calibration(tmp_path):
    rectified, other = Camera.centred(320, 240, 280), Camera.centred(320, 240, 500)
    with BagWriter(tmp_path, "mcap") as bag:
        for topic in ("/left/image_raw", "/left/image_rect", "/bare/image_raw"):
            bag.image(topic, START_NS, FRAMES[0])
        bag.image("/right/image_raw/compressed", START_NS, cv2.imencode(".png", FRAMES[1])[1].tobytes())
        bag.info("/left/camera_info", START_NS, CAMERA, rectified)
        bag.info("/right/camera_info", START_NS, other)
    for topic in (None, "/middle"):
        with pytest.raises(
            InputError, match=r"--topic.* /left/image_raw, /left/image_rect, /right/image_raw/compressed"
        ):
            Bag(bag.path, topic)
    left, right = Bag(bag.path, "/left/image_raw"), Bag(bag.path, "right/image_raw")
    assert (left.camera(), left.camera(True), Bag(bag.path, "/left/image_rect").camera()) == (CAMERA, *[rectified] * 2)
    assert right.camera().fx == 500 and np.array_equal(next(iter(right.frames())).image, FRAMES[1])
    with pytest.raises(InputError, match=r"no /bare/camera_info .* --focal-px"):
        Bag(bag.path, "/bare/image_raw").camera()


def test_bad_stamps_a_bad_image_and_a_changed_calibration_cost_only_their_own_frames(tmp_path, caplog):
    with BagWriter(tmp_path, "ros1") as bag:
        for index, second in enumerate((10, 11, 11, 3, 4, 5, 6)):
            bag.info("/camera_info", 0, replace(CAMERA, fx=400) if index == 5 else CAMERA)
            bag.image(
                "/image/compressed",
                second * 10**9,
                b"no" if index == 4 else cv2.imencode(".png", FRAMES[0])[1].tobytes(),
            )
    opened = Bag(bag.path)
    opened.camera()
    frames = list(opened.frames())
    assert [frame.time_s for frame in frames] == pytest.approx(list(range(7)))
    assert [index for index, frame in enumerate(frames) if frame.image is None] == [4, 5]
    assert "camera_info is no longer" in frames[5].problem and caplog.text.count("repeat or run backwards") == 1


def test_what_is_no_bag_is_told_apart_and_a_missing_reader_names_its_command(tmp_path, monkeypatch):
    (tmp_path / "junk.mcap").write_bytes(b"\x89MCAP0\r\n\x06" + b"\xff" * 99)
    (tmp_path / "a.png").touch()
    assert open_bag(tmp_path, None) is None
    for path, topic, cause in (
        (tmp_path, "/a", "no bag"),
        ("junk.mcap", None, "not a ROS bag"),
        ("b.bag", None, "not exist"),
    ):
        with pytest.raises(InputError, match=cause):
            open_bag(tmp_path / path, topic)
    monkeypatch.setitem(sys.modules, "rosbags", None)
    with pytest.raises(InputError, match=r"pip install 'berthsight\[bags\]'"):
        Bag(tmp_path / "junk.mcap")


def raw(encoding, pixels, **changes):
    rows = np.pad(pixels.reshape(len(pixels), -1).view(np.uint8), ((0, 0), (0, 3)))
    size = {"height": pixels.shape[0], "width": pixels.shape[1], "step": rows.shape[1]}
    fields = {"encoding": encoding, "is_bigendian": pixels.dtype.byteorder == ">", "data": rows.tobytes()}
    return SimpleNamespace(**size | fields | changes)


def test_each_usual_encoding_gives_the_same_grey_from_padded_rows():
    ramp = np.linspace(0, 1, 64)[:, None] * np.ones(64)
    rgb = np.dstack((255 * ramp, 255 * ramp.T, 60 + 0 * ramp)).astype(np.uint8)
    grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
    images = {"mono8": grey, "8UC1": grey, "rgb8": rgb, "bgr8": rgb[..., ::-1], "8UC3": rgb[..., ::-1]}
    images |= {"rgba8": np.dstack((rgb, grey)), "bgra8": np.dstack((rgb[..., ::-1], grey))}
    images |= {
        "yuv422": np.dstack((~grey, grey)),
        "yuv422_yuy2": np.dstack((grey, ~grey)),
        "32FC1": np.float32(grey / 255),
    }
    for pattern in ("rggb", "bggr", "gbrg", "grbg"):
        channel = np.tile(np.reshape(["rgb".index(colour) for colour in pattern], (2, 2)), (32, 32))
        images[f"bayer_{pattern}8"] = np.take_along_axis(rgb, channel[..., None], 2)[..., 0]
    for encoding, pixels in images.items():
        found = grey_of(raw(encoding, np.ascontiguousarray(pixels)), Narrowing())
        assert np.abs(found.astype(int) - grey)[1:-1, 1:-1].max() <= 2, encoding
    # A wide image is stretched, so only its shape is kept. The last is a thermal camera's narrow band.
    wide = {"mono16": (grey * 16.0).astype(">u2"), "bayer_rggb16": images["bayer_rggb8"] * np.uint16(257)}
    for encoding, pixels in (wide | {"16UC1": grey + np.uint16(30000)}).items():
        found = grey_of(raw(encoding, pixels), Narrowing())
        assert np.corrcoef(found.ravel(), grey.ravel())[0, 1] > 0.99 and np.ptp(found) > 150, encoding
    for changes, cause in (({"encoding": "h264"}, "'h264' cannot be read"), ({"data": b"123"}, "cannot hold 64x64")):
        with pytest.raises(InputError, match=cause):
            grey_of(SimpleNamespace(**vars(raw("mono8", grey)) | changes), Narrowing())


def test_a_recording_is_not_taken_for_a_damaged_bag(caplog):
    with pytest.raises(InputError, match="berthsight replay"):
        open_bag(Path(__file__).parents[1] / "fixtures" / "recording_v1.mcap", None)
    assert "cut short" not in caplog.text
