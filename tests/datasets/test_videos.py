import json
import struct
import sys
from fractions import Fraction

import av
import numpy as np
import pytest
from footage import KEY_INTERVAL, number_of, packets, write_video
from PIL import Image

from berthsight import InputError
from berthsight.cli.options import camera_from_options
from berthsight.datasets.frames import open_frames

GAPPED = [0, 1, 2, 5, 6, 7, 8, 12, 13, 14]


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "libx264"), ("a.mkv", "libx265"), ("a.ts", "libx264"), ("a.webm", "libvpx-vp9")]
)
def test_a_containers_uneven_times_are_used_and_fps_says_what_it_overrides(tmp_path, name, codec, caplog):
    path = write_video(tmp_path / name, codec, GAPPED, b_frames=2)
    frames = list(open_frames(path))
    assert [frame.time_s for frame in frames] == pytest.approx(np.divide(GAPPED, 10)) and not caplog.text
    assert [number_of(frame.image) for frame in frames] == list(range(10))
    assert [frame.time_s for frame in open_frames(path, 4)] == [index / 4 for index in range(10)]
    assert caplog.text.count("have gaps") == 1


def test_an_avi_with_dropped_frames_is_whole_and_a_cut_one_is_not(tmp_path, caplog):
    path = write_video(tmp_path / "a.avi", "mjpeg", GAPPED)
    assert [frame.time_s for frame in open_frames(path)] == pytest.approx(np.divide(GAPPED, 10)) and not caplog.text
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    assert len(list(open_frames(path))) < 10 and "stopped after" in caplog.text


def test_an_avi_that_is_sent_out_of_order_is_timed_in_order(tmp_path, caplog):
    frames = list(open_frames(write_video(tmp_path / "a.avi", b_frames=2)))
    assert [(number_of(frame.image), frame.time_s) for frame in frames] == [(index, index / 10) for index in range(30)]
    assert not caplog.text


@pytest.mark.parametrize(("name", "codec"), [("a.h264", "libx264"), ("a.hevc", "libx265"), ("a.mjpeg", "mjpeg")])
def test_a_bare_stream_needs_its_rate_only_where_times_are_needed(tmp_path, name, codec):
    (path := tmp_path / name).write_bytes(b"".join(content for _, content in packets(codec)))
    with pytest.raises(InputError, match=r"states no times.*--fps"):
        open_frames(path)
    assert [frame.time_s for frame in open_frames(path, 2)] == [index / 2 for index in range(30)]
    assert [number_of(frame.image) for frame in open_frames(path, need_times=False)] == list(range(30))


def test_times_that_start_again_run_on_with_a_warning(tmp_path, caplog):
    (path := tmp_path / "joined.ts").write_bytes(2 * write_video(tmp_path / "a.ts").read_bytes())
    assert [frame.time_s for frame in open_frames(path)] == pytest.approx(np.arange(60) / 10)
    assert caplog.text.count("go back") == 1


def scrambled(content):
    return content[: len(content) // 2] + np.random.default_rng(1).bytes(len(content) - len(content) // 2)


@pytest.mark.parametrize(
    ("codec", "b_frames", "fault"),
    [
        *(("libx264", b_frames, fault) for b_frames in (0, 2) for fault in (scrambled, lambda _: None)),
        ("libx265", 2, lambda _: None),
        ("mpeg4", 0, scrambled),
    ],
)
@pytest.mark.parametrize("spoilt", [10, 13])
def test_no_frame_is_given_that_rests_on_a_concealed_one(tmp_path, codec, b_frames, fault, spoilt):
    def spoil(tick, content):
        return fault(content) if tick == spoilt else content

    frames = list(open_frames(write_video(tmp_path / "a.mkv", codec, b_frames=b_frames, spoil=spoil)))
    given = {round(10 * frame.time_s): number_of(frame.image) for frame in frames if frame.image is not None}
    assert all(tick == number for tick, number in given.items())
    assert given.keys() >= {*range(KEY_INTERVAL - b_frames), *range(2 * KEY_INTERVAL, 30)} and 15 not in given
    problems = [frame.problem for frame in frames if frame.image is None]
    assert all("conceal" in problem for problem in problems) and problems


def test_a_damaged_jpeg_frame_costs_only_itself(tmp_path):
    def spoil(tick, content):
        return content[:-300] + bytes(300) if tick == 4 else content

    frames = open_frames(write_video(tmp_path / "a.avi", "mjpeg", spoil=spoil))
    assert [index for index, frame in enumerate(frames) if frame.image is None] == [4]


def test_the_shape_of_a_videos_pixels_changes_a_simple_lens_and_checks_a_calibration(tmp_path, caplog):
    source = open_frames(write_video(tmp_path / "a.mp4", ticks=range(2), pixel_aspect=Fraction(4, 3)))

    def focal_lengths(file=None, focal_px=None, fov_deg=None):
        camera = camera_from_options(file, None, focal_px, fov_deg, source.size, pixel_aspect=source.pixel_aspect)
        return camera.fx, camera.fy

    assert focal_lengths(fov_deg=90) == pytest.approx((64, 64 * 4 / 3))
    assert focal_lengths(focal_px=200) == pytest.approx((150, 200))
    for fy, doubted in ((200, False), (150, True)):
        (file := tmp_path / "camera.json").write_text(json.dumps({"fx": 150, "fy": fy, "cx": 64, "cy": 48}))
        assert focal_lengths(file) == (150, fy) and ("are tagged as 1.333" in caplog.text) == doubted


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
def test_an_image_that_says_its_pixels_are_not_square_is_warned_of(tmp_path, suffix, caplog):
    for dpi, warned in (((72, 72), False), ((72, 81), True)):
        Image.new("L", (8, 8)).save(tmp_path / f"a{suffix}", dpi=dpi)
        open_frames(tmp_path, 1)
        assert ("not square" in caplog.text) == warned


def test_without_the_decoder_a_video_is_refused_with_the_command_for_it(tmp_path, monkeypatch):
    path = write_video(tmp_path / "a.mp4", ticks=range(1))
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match="pip install av"):
        open_frames(path)


def test_a_huge_video_is_refused_from_its_header(tmp_path):
    (tmp_path / "a.y4m").write_bytes(b"YUV4MPEG2 W11000 H11000 F5:1 Cmono\nFRAME\n")
    with pytest.raises(InputError, match="more than 100 megapixels"):
        open_frames(tmp_path / "a.y4m")


@pytest.mark.parametrize(("codec", "b_frames"), [("libx264", 0), ("libx264", 2), ("libx265", 2)])
@pytest.mark.parametrize(("first", "count"), [(4, 26), (15, 12), (0, 5)])
def test_a_trimmed_video_gives_just_what_its_edit_list_shows(tmp_path, codec, b_frames, first, count, caplog):
    content = bytearray((path := write_video(tmp_path / "a.mp4", codec, b_frames=b_frames)).read_bytes())
    (ticks_a_second,) = struct.unpack_from(">I", content, content.rindex(b"mdhd") + 16)
    (start,) = struct.unpack_from(">I", content, (edit := content.rindex(b"elst") + 12) + 4)
    struct.pack_into(">II", content, edit, 100 * count, start + first * ticks_a_second // 10)
    path.write_bytes(content)
    frames = list(open_frames(path))
    assert [frame.time_s for frame in frames] == pytest.approx(np.arange(count) / 10) and not caplog.text
    assert [number_of(frame.image) for frame in frames] == list(range(first, first + count))


@pytest.mark.parametrize(("name", "codec"), [("a.avi", "libx264"), ("a.asf", "libx264"), ("a.avi", "mpeg4")])
def test_a_gap_stays_in_its_place_where_a_container_times_only_its_packets(tmp_path, name, codec, caplog):
    ticks = [*GAPPED, 15, 16]
    frames = list(open_frames(write_video(tmp_path / name, codec, ticks, b_frames=2)))
    assert [frame.time_s for frame in frames] == pytest.approx(np.divide(ticks, 10)) and not caplog.text


def tagged(folder, turn_deg=0, capture_fps=10):
    plain, path = write_video(folder / "plain.mp4", ticks=range(3)), folder / "tagged.mp4"
    with av.open(str(plain)) as source, av.open(str(path), "w", options={"movflags": "use_metadata_tags"}) as copy:
        stream = copy.add_stream_from_template(source.streams.video[0])
        copy.metadata["com.android.capture.fps"] = f"{capture_fps:f}"
        for packet in (packet for packet in source.demux() if packet.size):
            packet.stream = stream
            copy.mux(packet)
    content = bytearray(path.read_bytes())
    cos, sin = (round(65536 * each(np.radians(turn_deg))) for each in (np.cos, np.sin))
    struct.pack_into(">5i", content, content.rindex(b"tkhd") + 44, cos, sin, 0, -sin, cos)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("turn_deg", [0, 90, 180])
def test_a_video_that_players_turn_is_read_as_stored_with_a_warning(tmp_path, turn_deg, caplog):
    assert [number_of(frame.image) for frame in open_frames(tagged(tmp_path, turn_deg))] == [0, 1, 2]
    assert f"turned by {turn_deg} degrees" in caplog.text if turn_deg else not caplog.text


@pytest.mark.parametrize("capture_fps", [0.5, 120])
def test_a_video_that_plays_at_another_pace_than_it_was_shot_names_the_rate_to_give(tmp_path, capture_fps, caplog):
    list(open_frames(path := tagged(tmp_path, capture_fps=capture_fps), capture_fps))
    assert not caplog.text
    list(open_frames(path))
    assert f"--fps {capture_fps}" in caplog.text
