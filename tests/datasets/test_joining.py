import cv2
import numpy as np
import pytest
from bags import START_NS, BagWriter

from berthsight import Camera, InputError, Sensor
from berthsight.datasets.bags.bag import Bag
from berthsight.datasets.frames import open_frames
from berthsight.datasets.images import list_images
from berthsight.datasets.readings.joining import Joining
from berthsight.datasets.readings.sources import SensorSources, own_topic

LENS, MS = Camera.centred(64, 48, 70.0), 10**6
FINDER = Sensor("finder", "range")


def joined(folder, images, ranges, fps=None):
    """Each frame's name, time and range, from files of these stems."""
    for name in ("images", "finder"):
        (folder / name).mkdir()
    for stem in images:
        cv2.imwrite(str(folder / "images" / f"{stem}.png"), np.zeros((48, 64), np.uint8))
    for stem, metres in ranges.items():
        (folder / "finder" / f"{stem}.txt").write_text(str(metres))
    names = [path.name for path in list_images(folder)]
    joining = Joining([FINDER], SensorSources({"finder": str(folder / "finder")}), names, fps)
    frames = joining.frames(open_frames(folder, fps))
    return [(frame.image is not None, round(frame.time_s, 4), frame.readings.get("finder")) for frame in frames]


def test_a_folders_readings_go_with_the_frames_of_their_stems_and_a_bad_one_is_left_out(tmp_path, caplog):
    found = joined(tmp_path, ["008", "009", "010", "011"], {"8": 5, "10": "far", "11": 7, "12": 8}, fps=2)
    assert found == [(True, 0, 5), (True, 0.5, None), (True, 1, None), (True, 1.5, 7)]
    assert "10.txt must hold one number" in caplog.text and "1 of the 3 readings of 'finder'" in caplog.text


def test_readings_named_by_their_own_times_come_between_the_images_or_with_them(tmp_path):
    images, ranges = (0, 100, 200), {-30: 1, 40: 2, 70: "nan", 100.2: 3, 250: 4}
    found = joined(
        tmp_path, [START_NS + ms * MS for ms in images], {START_NS + int(ms * MS): m for ms, m in ranges.items()}
    )
    assert found == [
        (False, -0.03, 1),
        (True, 0, None),
        (False, 0.04, 2),
        (True, 0.1, 3),
        (True, 0.2, None),
        (False, 0.25, 4),
    ]


@pytest.mark.parametrize(
    ("images", "ranges", "fps", "cause"),
    [
        ("ab", {"c": 1}, 1, "no file in .* has the stem of a frame, such as that of a.png"),
        ("ab", {}, 1, "holds no readings of a range sensor"),
        ("ab", {"a": "x", "b": "y"}, 1, "a.txt must hold"),
        ("ab", {START_NS: 1, START_NS + MS: 1}, 1, "times of its own, and the frames have none"),
        ([START_NS, START_NS + MS], {START_NS - 10**12: 1, START_NS - 10**11: 1}, None, "before the first frame"),
        ([START_NS, START_NS + MS], {START_NS + 10**11: 1, START_NS + 10**12: 1}, None, "after the last frame"),
    ],
)
def test_a_sensor_that_can_give_no_frame_a_reading_is_an_error(tmp_path, images, ranges, fps, cause):
    with pytest.raises(InputError, match=cause):
        joined(tmp_path, images, ranges, fps)


@pytest.mark.parametrize("kind", ["ros1", "mcap"])
def test_a_bags_topics_come_in_the_order_of_their_stamps_with_their_own_calibrations(tmp_path, kind):
    coarse = Camera.centred(4, 2, 5.0)
    with BagWriter(tmp_path, kind) as bag:
        fields = [bag.types.types["sensor_msgs/msg/PointField"](axis, 4 * n, 7, 1) for n, axis in enumerate("xyz")]
        bag.info("/tof/camera_info", START_NS, coarse)
        for index in range(3):
            now_ns, point = START_NS + 100 * MS * index, np.float32([index, 0, 9]).view(np.uint8)
            bag.image("/cam/image_raw", now_ns, np.zeros((48, 64), np.uint8))
            bag.image("/side/image_raw", now_ns, np.full((48, 64), index, np.uint8))
            bag.write("/tof/image", "Image", now_ns, 2, 4, "16UC1", 0, 8, np.full(8, 1500, np.uint16).view(np.uint8))
            # A sweep is recorded after an image that is stamped later.
            bag.write("/points", "PointCloud2", now_ns - 30 * MS, 1, 1, fields, False, 12, 12, point, True)
    places = {"side": "side/image_raw", "tof": "/tof/image", "lidar": "/points"}
    own = Bag(bag.path, own_topic(bag.path, None, places))
    sources = SensorSources(places, own)
    rig = Sensor("side", "camera", camera=LENS), Sensor("tof", "depth", camera=sources.lens_of("tof", None, None))
    frames = list(Joining([*rig, Sensor("lidar", "lidar")], sources).frames(own.frames()))
    assert (own.topic, rig[1].camera) == ("/cam/image_raw", coarse)
    assert [frame.time_s for frame in frames] == pytest.approx([-0.03, 0, 0.07, 0.1, 0.17, 0.2], abs=1e-6)
    assert [frame.readings["lidar"].tolist() for frame in frames[::2]] == [[[n, 0, 9]] for n in range(3)]
    assert [(f.readings["side"].max(), f.readings["tof"].max()) for f in frames[1::2]] == [
        (n, pytest.approx(1.5)) for n in range(3)
    ]
    with pytest.raises(InputError, match="holds PointCloud2, and the range sensor 'lidar' needs Range"):
        Joining([*rig, Sensor("lidar", "range")], sources)


def test_a_videos_frames_count_from_the_first_image(tmp_path):
    for name, fps, count in (("main.avi", 5, 2), ("side.avi", 10, 3)):
        video = cv2.VideoWriter(str(tmp_path / name), cv2.VideoWriter.fourcc(*"MJPG"), fps, (64, 48))
        for index in range(count):
            video.write(np.full((48, 64, 3), 50 * index, np.uint8))
        video.release()
    joining = Joining([Sensor("side", "camera", camera=LENS)], SensorSources({"side": str(tmp_path / "side.avi")}))
    found = [(f.own, round(f.readings["side"].mean() / 50)) for f in joining.frames(open_frames(tmp_path / "main.avi"))]
    assert found == [(True, 0), (False, 1), (True, 2)]
