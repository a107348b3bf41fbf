"""Bags as recorders leave them, and as other tools write them."""

import shutil
from types import SimpleNamespace

import cv2
import footage
import numpy as np
import pytest
import zstandard
from bags import START_NS, BagWriter, write_bag
from mcap.writer import Writer
from rosbags.typesys import get_types_from_msg

from berthsight import Camera, InputError, Narrowing
from berthsight.datasets.bags import chunked_files, records, sqlite_file, storage
from berthsight.datasets.bags.bag import Bag
from berthsight.datasets.bags.stamps import chosen_times
from berthsight.datasets.bags.storage import Storage
from berthsight.datasets.ros_messages import grey_of

CAMERA, STEP_NS = Camera.centred(128, 96, 200), 200_000_000
FRAMES = footage.FRAMES[:8]


def data_file(path):
    return path if path.is_file() else next(file for file in path.iterdir() if file.suffix != ".yaml")


def split_bag(tmp_path, kind):
    """Two parts of four frames each, with no metadata."""
    (folder := tmp_path / "split").mkdir()
    for part in range(2):
        (tmp_path / str(part)).mkdir()
        with BagWriter(tmp_path / str(part), kind) as bag:
            bag.logged_ns += 4 * part * STEP_NS
            for index in range(4 * part, 4 * part + 4):
                bag.image("/cam/image_raw", START_NS + index * STEP_NS, FRAMES[index])
        shutil.copy(file := data_file(bag.path), folder / f"run_{9 + part}{file.suffix}")
    return folder, sorted(folder.iterdir())[::-1]


def pixels(path):
    return np.array([frame.image for frame in Bag(path).frames()])


@pytest.mark.parametrize("kind", ["mcap", "mcap-zstd", "sqlite3", "sqlite3-zstd"])
def test_a_split_bag_gives_every_part_whether_or_not_it_was_compressed_yet(tmp_path, kind):
    folder, (first, last) = split_bag(tmp_path, kind)
    packed = first.with_name(f"{first.name}.zstd")
    packed.write_bytes(zstandard.compress(first.read_bytes()))
    first.unlink()
    last.with_name(f"{last.name}.zstd").write_bytes(zstandard.compress(last.read_bytes())[:99])
    assert np.array_equal(pixels(folder), FRAMES)
    assert np.array_equal(pixels(packed), FRAMES[:4]) and np.array_equal(pixels(last), FRAMES[4:])


def test_parts_whose_clocks_start_again_follow_one_another(tmp_path, caplog):
    file = data_file(write_bag(tmp_path, "mcap", CAMERA, FRAMES))
    shutil.copy(file, file.with_name("run_1.mcap"))
    assert [frame.time_s for frame in Bag(file.parent).frames()] == pytest.approx(np.arange(16) / 5)
    assert np.array_equal(pixels(file.parent), FRAMES * 2) and "run backwards" in caplog.text


def test_a_folder_of_ros_1_parts_is_one_bag(tmp_path):
    folder, (_, last) = split_bag(tmp_path, "ros1-lz4")
    last.rename(f"{last}.active")
    assert np.array_equal(pixels(folder), FRAMES)


def test_metadata_hides_nothing_and_a_part_that_it_misses_is_named(tmp_path, caplog):
    path = write_bag(tmp_path, "sqlite3", CAMERA, FRAMES)
    text = (path / "metadata.yaml").read_text().replace("offered_qos_profiles: []", "offered_qos_profiles: edited")
    (path / "metadata.yaml").write_text(text.replace("  - run.db3", "  - run.db3\n  - run_1.db3"))
    assert np.array_equal(pixels(path), FRAMES) and "lacks run_1.db3" in caplog.text


@pytest.mark.parametrize("options", [{"chunk_size": 1}, {"use_chunking": False}])
def test_an_mcap_of_ros_1_messages_is_read_in_the_order_of_time_and_past_a_damaged_chunk(tmp_path, options, caplog):
    messages = list(Storage(write_bag(tmp_path, "ros1", CAMERA, FRAMES)).messages(["/cam/image_raw"]))
    with (path := tmp_path / "converted.mcap").open("wb") as file:
        (writer := Writer(file, **options)).start("ros1")
        channel = writer.register_channel("/image", "ros1", writer.register_schema("sensor_msgs/Image", "ros1msg", b""))
        for stored in messages[::-1]:
            writer.add_message(channel, stored.logged_ns, stored.data, 0)
        writer.finish()
    assert np.array_equal(pixels(path), FRAMES) and not caplog.text
    if "chunk_size" in options:
        content = bytearray(path.read_bytes())
        content[len(content) * 7 // 16] ^= 1
        path.write_bytes(content)
        assert np.array_equal(pixels(path), FRAMES[:4] + FRAMES[5:]) and "damaged" in caplog.text


@pytest.mark.parametrize("kind", ["ros1", "ros1-lz4", "ros1-bz2", "mcap", "mcap-zstd", "sqlite3", "sqlite3-zstd"])
def test_a_message_beyond_the_limit_is_refused_by_it(tmp_path, kind, monkeypatch):
    for module in (chunked_files, records, sqlite_file):
        monkeypatch.setattr(module, "LARGEST_MESSAGE_BYTES", 1 << 20)
    with pytest.raises(InputError, match="more than 1 MB, the limit"):
        Bag(write_bag(tmp_path, kind, CAMERA, [np.zeros((1100, 1000), np.uint8)]))


def test_a_file_that_unpacks_without_end_and_a_huge_raw_image_are_refused_by_their_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "LARGEST_MESSAGE_BYTES", 1 << 20)
    (tmp_path / "a.mcap.zstd").write_bytes(zstandard.compress(bytes(1 << 24)))
    with pytest.raises(InputError, match="1000 times its size, the limit"):
        Bag(tmp_path / "a.mcap.zstd")
    with pytest.raises(InputError, match="more than 100 megapixels"):
        grey_of(SimpleNamespace(encoding="mono8", width=20_000, height=20_000), Narrowing())


@pytest.mark.parametrize(
    ("image", "info", "taken"),
    [
        ("/nav/image_raw", "/dock/camera_info", False),
        ("/nav/left/image_raw", "/nav/right/camera_info", False),
        ("/nav/image_raw", "/nav/image_raw/camera_info", True),
        ("/nav/colour/image_raw", "/nav/camera_info", True),
    ],
)
def test_a_calibration_is_taken_only_from_its_own_camera(tmp_path, image, info, taken):
    with BagWriter(tmp_path, "mcap") as bag:
        bag.image(image, START_NS, FRAMES[0])
        bag.info(info, START_NS, CAMERA)
    if taken:
        assert Bag(bag.path).camera().fx == 200
    else:
        with pytest.raises(InputError, match=f"for {image}, and {info} may be another camera's"):
            Bag(bag.path).camera()


def test_cameras_that_share_a_topic_of_calibrations_are_told_apart_by_their_frames(tmp_path):
    with BagWriter(tmp_path, "mcap") as bag:
        for bag.frame, focal_px in (("left", 200), ("right", 300), ("middle", 0)):
            if focal_px:
                bag.info("/pair/camera_info", START_NS, Camera.centred(128, 96, focal_px))
            bag.image(f"/pair/{bag.frame}", START_NS, FRAMES[0])
    for topic, focal_px in (("/pair/left", 200), ("/pair/right", 300)):
        assert (opened := Bag(bag.path, topic)).camera().fx == focal_px and not next(iter(opened.frames())).problem
    with pytest.raises(InputError, match="may be another camera's"):
        Bag(bag.path, "/pair/middle").camera()


@pytest.mark.parametrize("frame", ["", "rig"])
def test_a_calibration_that_two_cameras_could_claim_is_doubted_and_yields_to_ones_own(tmp_path, frame, caplog):
    with BagWriter(tmp_path, "mcap") as bag:
        bag.frame = frame
        for topic, focal_px in (("/pair", 200), ("/pair/right", 300), ("/one", 400)):
            bag.info(f"{topic}/camera_info", START_NS, Camera.centred(128, 96, focal_px))
        for topic in ("/pair/left", "/pair/middle", "/pair/right", "/one/image_raw", "/one/image_rect_color"):
            bag.image(topic, START_NS, FRAMES[0])
    assert [Bag(bag.path, topic).camera().fx for topic in ("/pair/right", "/one/image_raw")] == [300, 400]
    assert not caplog.text
    assert Bag(bag.path, "/pair/left").camera().fx == 200 and "or of /pair/middle;" in caplog.text


@pytest.mark.parametrize(
    ("turned_into", "is_mosaic"), [("mono8", False), ("bgr8", False), ("", True), ("bayer_rggb8", True)]
)
def test_a_compressed_mosaic_is_demosaiced_only_if_it_still_is_one(turned_into, is_mosaic):
    content = cv2.imencode(".png", FRAMES[0])[1].tobytes()
    grey = grey_of(SimpleNamespace(format=f"bayer_rggb8; png compressed {turned_into}", data=content), Narrowing())
    assert np.array_equal(grey, cv2.cvtColor(FRAMES[0], cv2.COLOR_BayerRGGB2GRAY) if is_mosaic else FRAMES[0])


VIDEO, PACKET = "foxglove_msgs/msg/CompressedVideo", "ffmpeg_image_transport_msgs/msg/FFMPEGPacket"
OLD_PACKET = "std_msgs/Header header\nuint8[] data\nint32 img_width\nint32 img_height\nstring encoding"


def video_bag(tmp_path, kind, message, stated, sent, stamp_as_sent=False):
    with BagWriter(tmp_path, kind) as bag:
        if message != "CompressedImage":
            bag.types.register(get_types_from_msg(OLD_PACKET if bag.ros1 else storage._DEFINITIONS[message], message))
        for turn, (tick, content) in enumerate(sent):
            data, stamp_ns = np.frombuffer(content, np.uint8), START_NS + (turn if stamp_as_sent else tick) * STEP_NS
            fields = {
                "CompressedImage": (stated, data),
                VIDEO: (data, stated),
                PACKET: (data, 128, 96, stated) if bag.ros1 else (128, 96, stated, tick, 0, False, data),
            }
            bag.write("/cam/image_raw/ffmpeg", message, stamp_ns, *fields[message])
        bag.info("/cam/camera_info", START_NS, CAMERA)
    return Bag(bag.path)


@pytest.mark.parametrize(
    ("kind", "message", "stated", "codec", "b_frames", "stamp_as_sent"),
    [
        ("sqlite3", VIDEO, "h264", "libx264", 0, False),
        ("mcap", VIDEO, "h265", "libx265", 0, False),
        ("mcap", PACKET, "hevc;yuv420p;bgr8;bgr8", "libx265", 2, False),
        ("ros1", PACKET, "libx264", "libx264", 2, True),
        ("mcap", "CompressedImage", "h264", "libx264", 0, False),
    ],
)
def test_a_video_topic_gives_each_frame_at_its_time(
    tmp_path, kind, message, stated, codec, b_frames, stamp_as_sent, caplog
):
    bag = video_bag(tmp_path, kind, message, stated, footage.packets(codec, b_frames), stamp_as_sent)
    frames = [(footage.number_of(frame.image), frame.time_s) for frame in bag.frames()]
    assert bag.camera().fx == 200 and frames == [(index, index / 5) for index in range(30)] and not caplog.text


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_a_video_topic_that_starts_late_and_loses_a_message_gives_only_sound_frames(tmp_path, codec):
    sent = footage.packets(codec)
    frames = list(video_bag(tmp_path, "mcap", VIDEO, codec, sent[7:14] + sent[15:]).frames())
    sound = {round(5 * frame.time_s) + 7: footage.number_of(frame.image) for frame in frames if not frame.problem}
    assert sound == {index: index for index in (*range(10, 14), *range(20, 30))} and len(frames) == 22
    assert "before the first key frame" in frames[0].problem and "conceal" in frames[8].problem


TRUE = START_NS + STEP_NS * np.array([*range(20), *range(23, 43)])
LOGGED = TRUE + 30_000_000 + np.random.default_rng(0).integers(0, 20_000_000, 40)
INDEX = np.arange(40)


@pytest.mark.parametrize(
    ("stamps", "fault"),
    [
        (0 * TRUE, "are zero"),
        (np.roll(TRUE.reshape(8, 5), 2, 1).ravel(), "backwards"),
        (TRUE // 10**9 * 10**9, "repeat"),
        (TRUE[INDEX // 4 * 4] + INDEX % 4 * 10**6, "bunched"),
        (START_NS + INDEX * 10**5, "bunched"),
    ],
)
def test_stamps_that_cannot_be_right_give_way_to_the_recording(stamps, fault):
    times = chosen_times(stamps.tolist(), LOGGED.tolist())
    assert times.ns == LOGGED.tolist() and fault in times.remark and "recorded" in times.remark


@pytest.mark.parametrize(
    "stamps",
    [
        *(TRUE * (place != INDEX) for place in (0, 9, 39)),
        *(TRUE + leap * (INDEX == 9) for leap in (-STEP_NS, STEP_NS, -(10**12), 10**12)),
        *(TRUE + leap * (INDEX > 9) for leap in (-(10**12), 10**12)),
    ],
)
def test_a_stray_stamp_or_a_clock_that_is_set_is_bridged_by_the_recording(stamps):
    times = chosen_times(stamps.tolist(), LOGGED.tolist())
    assert np.abs(times.ns - TRUE).max() < 20_000_000 and "using the stamps" in times.remark
    assert np.sum(np.abs(np.diff(times.ns) - np.diff(TRUE)) > 1) <= 2


@pytest.mark.parametrize("logged", [LOGGED, START_NS + INDEX, TRUE[INDEX // 4 * 4] + INDEX])
def test_sound_stamps_stand_however_they_were_recorded(logged):
    for stamps in (TRUE, TRUE - START_NS):
        times = chosen_times(stamps.tolist(), logged.tolist())
        assert (times.ns, times.remark) == (stamps.tolist(), "")


def test_a_bag_with_no_stamps_gives_its_recording_times_and_with_neither_asks_for_the_rate(tmp_path):
    with BagWriter(tmp_path, "mcap") as bag:
        for frame in FRAMES:
            bag.image("/recorded", 0, frame)
        for frame in FRAMES:
            bag.logged_ns = START_NS
            bag.image("/timeless", 0, frame)
    stamps_s = [frame.stamp_s - START_NS / 1e9 for frame in Bag(bag.path, "/recorded").frames()]
    assert stamps_s == pytest.approx(0.007 * np.arange(1, 9), abs=1e-6)
    with pytest.raises(InputError, match=r"states no times.*--fps"):
        Bag(bag.path, "/timeless").frames()
    assert len(list(Bag(bag.path, "/timeless").frames(need_times=False))) == 8
