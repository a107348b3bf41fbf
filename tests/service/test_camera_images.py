import struct
import zlib

import cv2
import grpc
import numpy as np
import pytest

from berthsight import CameraImage, Encoding, Refusal
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera

WIDTH, HEIGHT = 12, 8
CAMERA = Camera.centred(WIDTH, HEIGHT, 10.0)
GREY = np.random.default_rng(0).integers(0, 256, (HEIGHT, WIDTH), dtype=np.uint8)
# Rec. 601 luma of a colour whose red and blue differ widely.
RED, GREEN, BLUE = 240, 100, 20
LUMA = 0.299 * RED + 0.587 * GREEN + 0.114 * BLUE


def raw(samples, encoding=Encoding.MONO, **layout):
    return CameraImage(samples.tobytes(), encoding, WIDTH, HEIGHT, **layout)


@pytest.mark.parametrize("padding", [0, 3, 8])
@pytest.mark.parametrize("bits", [8, 10, 12, 16])
def test_mono_of_any_depth_and_padding_gives_the_same_pixels(bits, padding):
    samples = GREY if bits == 8 else ((GREY.astype(int) << (bits - 8)) + 1).astype("<u2")
    rows = np.pad(samples.view(np.uint8), ((0, 0), (0, padding)), constant_values=255)
    image = raw(rows, bits=bits, row_bytes=rows.shape[1]).grey(CAMERA)
    assert np.array_equal(image, GREY)
    assert image.flags.c_contiguous


def test_packed_twelve_bits_are_a_little_endian_bit_stream():
    samples = (GREY.astype(int).ravel() << 4) + 9
    packed = sum(int(sample) << (12 * index) for index, sample in enumerate(samples)).to_bytes(
        GREY.size * 3 // 2, "little"
    )
    assert np.array_equal(CameraImage(packed, Encoding.MONO, WIDTH, HEIGHT, 12, packed=True).grey(CAMERA), GREY)


@pytest.mark.parametrize("encoding", ["rgb", "bgr", "bayer_rggb", "bayer_bggr", "bayer_grbg", "bayer_gbrg"])
def test_colour_layouts_weigh_each_channel_rightly(encoding):
    values = np.array([{"r": RED, "g": GREEN, "b": BLUE}[letter] for letter in encoding.split("_")[-1]], np.uint8)
    bayer = len(values) == 4
    samples = np.tile(values.reshape(2, 2), (HEIGHT // 2, WIDTH // 2)) if bayer else np.tile(values, (HEIGHT, WIDTH))
    assert raw(samples, Encoding(encoding)).grey(CAMERA) == pytest.approx(np.full((HEIGHT, WIDTH), LUMA), abs=1)


@pytest.mark.parametrize(("encoding", "tolerance"), [(Encoding.PNG, 0), (Encoding.JPEG, 3)])
def test_files_are_decoded(encoding, tolerance):
    content = cv2.imencode(f".{encoding}", GREY, [cv2.IMWRITE_JPEG_QUALITY, 100] if tolerance else [])[1].tobytes()
    assert np.abs(CameraImage(content, encoding).grey(CAMERA).astype(int) - GREY).max() <= tolerance


def test_a_file_that_claims_too_many_pixels_is_refused_from_its_header():
    content = bytearray(cv2.imencode(".png", GREY)[1].tobytes())
    content[16:24] = struct.pack(">II", 8000, 8000)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    with pytest.raises(Refusal, match="8000x8000; the limit is 27 megapixels") as refusal:
        CameraImage(bytes(content), Encoding.PNG).grey(Camera.centred(8000, 8000, 10.0))
    assert refusal.value.code is grpc.StatusCode.RESOURCE_EXHAUSTED


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (CameraImage(b""), "empty"),
        (raw(GREY[1:]), "has 84 bytes"),
        (raw(GREY, Encoding.RGB), "takes 288"),
        (raw(GREY, row_bytes=5), "row_bytes is 5"),
        (raw(GREY, bits=24), "24 bits"),
        (raw(GREY, packed=True), "12 bits"),
        (raw(GREY.astype("<u2") << 8, bits=12), "does not fit 12 bits"),
        (CameraImage(GREY.tobytes(), Encoding.MONO, HEIGHT, WIDTH), "8x12, but the calibration is for 12x8"),
        (CameraImage(cv2.imencode(".png", GREY)[1].tobytes()[:-40], Encoding.PNG), "cut short or damaged"),
        (CameraImage(cv2.imencode(".bmp", GREY)[1].tobytes(), Encoding.JPEG), "not an image"),
    ],
)
def test_a_bad_image_is_refused_with_its_cause(image, cause):
    with pytest.raises(InputError, match=cause):
        image.grey(CAMERA)
