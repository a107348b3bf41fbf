import io
import struct
import zlib

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from image_formats import write_every_format
from PIL import ExifTags, Image

from berthsight.datasets import frames as frames_module
from berthsight.datasets.frames import at_own_pace, open_frames
from berthsight.datasets.images import list_images, read_image
from berthsight.errors import InputError
from berthsight.reporting.overlay_writer import OverlayWriter
from berthsight.vision.images import decode_image, grey_frame

GREY = (np.arange(48 * 64).reshape(48, 64) % 256).astype(np.uint8)


def encoded(suffix, pixels=GREY):
    return cv2.imencode(suffix, pixels)[1].tobytes()


def test_every_lossless_format_gives_the_same_pixels(tmp_path):
    paths = write_every_format(tmp_path, GREY)
    for mode in ("LA", "P"):
        Image.fromarray(GREY).convert(mode).save(tmp_path / f"{mode}.png")
    assert len(list_images(tmp_path)) == len(paths) + 2
    for path in list_images(tmp_path):
        image = read_image(path)
        assert image.flags.c_contiguous and image.dtype == np.uint8
        np.testing.assert_array_equal(image, GREY, path.name)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
def test_red_is_weighed_as_red(suffix):
    red_as_opencv_holds_it = np.full((16, 16, 3), (0, 0, 255), np.uint8)
    assert abs(decode_image(encoded(suffix, red_as_opencv_holds_it), "red") - 0.299 * 255).max() < 2


def test_transparent_pixels_are_black_but_an_unused_channel_is_not_transparency():
    pixels = np.full((2, 2, 4), 200, np.uint8)
    pixels[..., 3] = 0
    assert (grey_frame(pixels) == 200).all()
    pixels[0, 0, 3] = 255
    assert grey_frame(pixels).tolist() == [[200, 0], [0, 0]]


@pytest.mark.parametrize("orientation", range(2, 9))
@pytest.mark.parametrize(
    ("form", "pixels", "options"),
    [
        ("JPEG", GREY, {"quality": 100}),
        ("PNG", GREY, {}),
        ("WEBP", GREY, {"lossless": True}),
        ("TIFF", GREY, {"compression": "tiff_lzw", "strip_size": 640}),
        ("TIFF", GREY, {"big_tiff": True}),
        ("TIFF", (GREY.astype(np.uint16) << 8).astype(">u2"), {}),
    ],
)
def test_an_orientation_tag_turns_no_image(form, pixels, options, orientation):
    tags, file = Image.Exif(), io.BytesIO()
    tags[ExifTags.Base.Orientation] = orientation
    Image.fromarray(pixels).save(file, form, exif=tags, **options)
    assert np.abs(decode_image(file.getvalue(), "tagged").astype(int) - GREY).max() <= 2 * (form == "JPEG")


@pytest.mark.parametrize(
    "pixels", [np.zeros(5), np.zeros((0, 4)), np.zeros((3, 9, 9)), np.full((2, 2), np.nan), [["a"]]]
)
def test_an_array_that_is_no_image_is_refused(pixels):
    with pytest.raises(InputError):
        grey_frame(pixels)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".pgm", ".bmp"])
def test_a_cut_file_is_refused(suffix):
    content = encoded(suffix)
    with pytest.raises(InputError, match="half"):
        decode_image(content[: len(content) * 2 // 3], "half")


@given(st.sampled_from([".png", ".jpg", ".tif", ".pgm", ".bmp"]), st.integers(0, 10_000), st.integers(0, 255))
def test_a_damaged_file_gives_a_frame_or_a_message(suffix, place, byte):
    content = bytearray(encoded(suffix, GREY[:8, :8]))
    content[place % len(content)] = byte
    try:
        assert decode_image(bytes(content), "damaged").ndim == 2
    except InputError as error:
        assert "damaged" in str(error)


def test_a_huge_image_is_refused_from_its_header():
    content, header = encoded(".png"), b"IHDR" + struct.pack(">IIBBBBB", 11_000, 11_000, 8, 0, 0, 0, 0)
    with pytest.raises(InputError, match="more than 100 megapixels"):
        decode_image(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:], "huge")


@pytest.mark.parametrize(
    "names", [["a.JPG", "frame2.png", "Frame10.png"], ["3.png", "3.25.png", "3.5.png", "10.0.png"]]
)
def test_images_are_listed_in_natural_order_without_strays(tmp_path, names):
    for name in [*names, "Thumbs.db", ".DS_Store", "._frame2.png", "notes.txt"]:
        (tmp_path / name).touch()
    (tmp_path / "folder.png").mkdir()
    assert [path.name for path in list_images(tmp_path)] == names


def test_an_unreadable_frame_keeps_its_place_and_its_time(tmp_path, caplog):
    for name, content in (("0.png", b"no"), ("1.png", encoded(".png"))):
        (tmp_path / name).write_bytes(content)
    source = open_frames(tmp_path, fps=4)
    assert source.size == (64, 48)
    assert [(frame.name, frame.time_s, frame.image is None) for frame in source] == [
        ("0.png", 0, True),
        ("1.png", 0.25, False),
    ]
    assert "0.png is not an image" in caplog.text


def test_a_stack_in_one_file_is_not_cut_to_its_first_frame_in_silence(tmp_path, caplog):
    for second, warned in ((GREY[::4, ::4], False), (GREY, True)):
        Image.fromarray(GREY).save(tmp_path / "a.tif", save_all=True, append_images=[Image.fromarray(second)])
        assert len(list(open_frames(tmp_path, fps=1))) == 1 and ("several frames" in caplog.text) == warned


def written_video(path):
    with OverlayWriter(path, fps=8) as writer:
        for level in (40, 120, 200):
            writer.write("frame", np.full((48, 64, 3), level, np.uint8))
    return path


@pytest.mark.parametrize("suffix", [".mp4", ".avi"])
def test_a_video_gives_its_frames_at_its_own_times(tmp_path, suffix):
    frames = list(open_frames(written_video(tmp_path / f"vidéo 1{suffix}")))
    assert [frame.time_s for frame in frames] == pytest.approx([0, 0.125, 0.25])
    assert [frame.image.mean() for frame in frames] == pytest.approx([40, 120, 200], abs=6)


@pytest.mark.parametrize(("cos", "sin"), [(0, 1), (-1, 0), (0, -1)])
def test_a_rotation_tag_turns_no_video(tmp_path, cos, sin):
    with OverlayWriter(path := tmp_path / "v.mp4", fps=8) as writer:
        writer.write("frame", np.dstack([GREY] * 3))
    (upright,), content = open_frames(path), bytearray(path.read_bytes())
    # The track's header holds its display matrix, in 16.16 fixed point.
    struct.pack_into(">5i", content, content.index(b"tkhd") + 44, cos << 16, sin << 16, 0, -sin << 16, cos << 16)
    path.write_bytes(content)
    assert cv2.VideoCapture(str(path)).get(cv2.CAP_PROP_ORIENTATION_META) != 0
    np.testing.assert_array_equal(next(iter(open_frames(path))).image, upright.image)


def test_a_sixteen_bit_video_keeps_its_narrow_band(tmp_path):
    wide = [cv2.VIDEOWRITER_PROP_DEPTH, cv2.CV_16U, cv2.VIDEOWRITER_PROP_IS_COLOR, 0]
    writer = cv2.VideoWriter(
        str(tmp_path / "v.mkv"), cv2.CAP_FFMPEG, cv2.VideoWriter.fourcc(*"FFV1"), 8, (64, 48), wide
    )
    ramp = np.add.outer(np.arange(48), 4 * np.arange(64)).astype(np.uint16)
    writer.write(7000 + ramp)
    writer.release()
    (frame,) = open_frames(tmp_path / "v.mkv")
    assert np.ptp(frame.image) > 200 and np.corrcoef(frame.image.ravel(), ramp.ravel())[0, 1] > 0.99


class Clock:
    now = 100.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


def test_a_paced_video_holds_each_frame_until_its_time(tmp_path, monkeypatch):
    monkeypatch.setattr(frames_module, "time", clock := Clock())
    frames = at_own_pace(iter(open_frames(written_video(tmp_path / "v.avi"))))
    assert [clock.now for _ in frames] == [100, 100.125, 100.25]


def test_a_camera_stamps_frames_on_arrival(tmp_path, monkeypatch):
    video, capture = written_video(tmp_path / "v.avi"), cv2.VideoCapture
    monkeypatch.setattr(cv2, "VideoCapture", lambda number: capture(str(video) if number == 2 else ""))
    monkeypatch.setattr(frames_module, "time", clock := Clock())
    source, times = open_frames("2"), []
    for frame in source:
        times.append(frame.time_s)
        clock.sleep(0.5)
    assert source.live and times == [0, 0.5, 1]


def test_a_file_that_is_no_video_is_refused(tmp_path):
    (tmp_path / "v.mp4").write_bytes(b"nothing")
    with pytest.raises(InputError, match=r"v\.mp4 is not a video"):
        open_frames(tmp_path / "v.mp4")


def test_overlays_never_replace_their_input_and_a_failed_video_leaves_the_old_one(tmp_path):
    image, video = tmp_path / "a.png", written_video(tmp_path / "v.avi")
    image.write_bytes(encoded(".png"))
    for path, source in ((tmp_path, image), (image, image), (tmp_path, tmp_path), (image, tmp_path), (video, video)):
        with pytest.raises(InputError, match="would write over the input"):
            OverlayWriter(path, sources=[source])
    before = video.read_bytes()
    with pytest.raises(ZeroDivisionError), OverlayWriter(video) as writer:
        writer.write("frame", np.zeros((48, 64, 3), np.uint8))
        raise ZeroDivisionError
    assert video.read_bytes() == before and len(list(tmp_path.iterdir())) == 2


def test_one_picture_is_written_only_if_no_second_frame_follows(tmp_path):
    with OverlayWriter(tmp_path / "a.png") as writer:
        writer.write("first", np.dstack([GREY] * 3))
    with pytest.raises(InputError, match="holds one picture"), OverlayWriter(tmp_path / "a.png") as writer:
        for name in ("first", "second"):
            writer.write(name, np.zeros((48, 64, 3), np.uint8))
    np.testing.assert_array_equal(read_image(tmp_path / "a.png"), GREY)
