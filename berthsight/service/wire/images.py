"""Frames as cameras give them."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from functools import partial

import cv2
import grpc
import numpy as np
from numpy.typing import ArrayLike

from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.mask import Mask
from berthsight.numerics.arrays import Array
from berthsight.service.wire.limits import MOST_PIXELS, Refusal
from berthsight.vision import images
from berthsight.vision.narrowing import ByBrightest, Narrowing


class Encoding(StrEnum):
    """A Bayer mosaic is named by its top left four pixels, row by row."""

    MONO = "mono"
    RGB = "rgb"
    BGR = "bgr"
    BAYER_RGGB = "bayer_rggb"
    BAYER_BGGR = "bayer_bggr"
    BAYER_GRBG = "bayer_grbg"
    BAYER_GBRG = "bayer_gbrg"
    JPEG = "jpeg"
    PNG = "png"


_TO_GREY = {
    Encoding.RGB: cv2.COLOR_RGB2GRAY,
    Encoding.BGR: cv2.COLOR_BGR2GRAY,
    Encoding.BAYER_RGGB: cv2.COLOR_BayerRGGB2GRAY,
    Encoding.BAYER_BGGR: cv2.COLOR_BayerBGGR2GRAY,
    Encoding.BAYER_GRBG: cv2.COLOR_BayerGRBG2GRAY,
    Encoding.BAYER_GBRG: cv2.COLOR_BayerGBRG2GRAY,
}


@dataclass(frozen=True, eq=False)
class CameraImage:
    """A camera's buffer, or a JPEG or PNG file, for the server to decode. A file needs only the first two fields."""

    data: bytes
    encoding: Encoding = Encoding.MONO
    width: int = 0
    height: int = 0
    bits: int = 8
    """A sample's. More than 8 are in the low bits of two bytes, little-endian."""
    row_bytes: int = 0
    """From the start of one row to the next; 0 if rows are not padded."""
    packed: bool = False
    """Two 12-bit samples in three bytes, low bits first, as in GenICam's Mono12p."""

    @staticmethod
    def of(image: CameraImage | ArrayLike, narrowing: Narrowing | None = None) -> CameraImage:
        """An array's pixels, copied as 8-bit grey."""
        if isinstance(image, CameraImage):
            return image
        grey = images.grey_frame(image, narrowing=narrowing)
        return CameraImage(grey.tobytes(), Encoding.MONO, grey.shape[1], grey.shape[0])

    def grey(self, camera: Camera, narrowing: Narrowing | None = None) -> Array:
        """(height, width) uint8. The size is checked, against the limit and the camera, before anything is decoded."""

        def check_size(width: int, height: int) -> None:
            require_pixels(width, height, "the image")
            camera.require_size(width, height)

        if not self.data:
            raise InputError("the image is empty")
        if self.encoding in (Encoding.JPEG, Encoding.PNG):
            return images.decode_image(bytes(self.data), "the image", (self.encoding.name,), check_size, narrowing)
        check_size(self.width, self.height)
        samples = self._samples()
        if self.encoding is Encoding.MONO:
            return samples
        if self.encoding in (Encoding.RGB, Encoding.BGR):
            samples = samples.reshape(self.height, self.width, 3)
        elif min(samples.shape) < 4:
            raise InputError(f"a Bayer image must be at least 4x4, not {self.width}x{self.height}")
        return cv2.cvtColor(samples, _TO_GREY[self.encoding])

    def _samples(self) -> Array:
        """(height, samples a row) uint8. Unpadded 8-bit rows are not copied."""
        bits = self.bits or 8
        if not 8 <= bits <= 16:
            raise InputError(f"the image has {bits} bits a sample; it must have from 8 to 16")
        count = self.width * (3 if self.encoding in (Encoding.RGB, Encoding.BGR) else 1)
        if self.packed and (bits != 12 or count % 2):
            raise InputError("a packed image must have 12 bits a sample, and an even number of samples a row")
        used = count * 3 // 2 if self.packed else count * (1 if bits == 8 else 2)
        stride = self.row_bytes or used
        if stride < used:
            raise InputError(f"the image's row_bytes is {stride}, but a row takes {used}")
        if not stride * (self.height - 1) + used <= len(self.data) <= stride * self.height:
            raise InputError(
                f"the image has {len(self.data)} bytes, but {self.width}x{self.height} {self.encoding} at {bits} bits "
                f"and {stride} bytes a row takes {stride * self.height}"
            )
        rows: Array = np.ndarray((self.height, used), np.uint8, self.data, strides=(stride, 1))
        if bits == 8:
            return np.ascontiguousarray(rows)
        if self.packed:
            top_bits = ((rows[:, 0::3] >> 4) | (rows[:, 1::3] << 4), rows[:, 2::3])
            return np.stack(top_bits, axis=-1).reshape(self.height, count)
        wide = rows.view("<u2")
        if (brightest := int(wide.max())) >> bits:
            raise InputError(
                f"the image has a sample of {brightest}, which does not fit {bits} bits; "
                "if its samples are in the high bits, say 16"
            )
        return (wide >> (bits - 8)).astype(np.uint8, order="C")


def mask_from_png(content: bytes) -> Mask:
    return Mask(images.decode_image(content, "it", ("PNG",), partial(require_pixels, name="it"), ByBrightest()))


def png_from_mask(mask: Mask) -> bytes:
    return cv2.imencode(".png", mask.shown.view(np.uint8), (cv2.IMWRITE_PNG_BILEVEL, 1))[1].tobytes()


def require_pixels(width: int, height: int, name: str) -> None:
    if width * height > MOST_PIXELS:
        raise Refusal(
            grpc.StatusCode.RESOURCE_EXHAUSTED,
            f"{name} is {width}x{height}; the limit is {MOST_PIXELS // 10**6} megapixels",
        )
