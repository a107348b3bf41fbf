"""Pixels as cameras and files give them, brought to the one form that vision reads."""

import io
import struct
import warnings
from collections.abc import Callable

import cv2
import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from berthsight.errors import InputError
from berthsight.numerics.arrays import Array
from berthsight.vision.narrowing import Limits, Narrowing

IMAGE_FORMATS = ("PNG", "JPEG", "TIFF", "PPM", "BMP", "WEBP")
# Four times the largest machine-vision sensors in common use.
MOST_IMAGE_PIXELS = 100_000_000
_TIFF_ORIENTATION_TAG = 274


def grey_frame(pixels: ArrayLike, bits: int | None = None, narrowing: Narrowing | None = None) -> Array:
    """(height, width) C-contiguous uint8 grey, from grey, grey and alpha, RGB or RGBA pixels of any depth.

    Wide pixels lose their low bits if `bits` is given, and are otherwise narrowed to the levels that the scene takes
    up. Give every frame of a sequence the same `narrowing`, to keep those steady. What is transparent becomes black.
    """
    image = np.asarray(pixels)
    if image.ndim == 3 and image.shape[2] == 1:
        image = image[..., 0]
    if image.size == 0 or not (image.ndim == 2 or (image.ndim == 3 and image.shape[2] <= 4)):
        raise InputError(f"an image must be (height, width) or (height, width, 1 to 4 channels), not {image.shape}")
    if image.dtype.kind not in "buif":
        raise InputError(f"an image must hold numbers, not {image.dtype}")
    if image.dtype.kind == "f" and not np.isfinite(image).all():
        raise InputError("the image holds a NaN or an infinity")
    if image.ndim == 2:
        return _eight_bit(image, bits, narrowing)

    channels = image.shape[2]
    grey = _eight_bit(image[..., 0] if channels == 2 else image[..., :3], bits, narrowing)
    if channels > 2:
        grey = cv2.cvtColor(grey, cv2.COLOR_RGB2GRAY)
    # A last channel that is the same everywhere is padding or plain opacity, whatever its value.
    if channels != 3 and (alpha := image[..., -1]).min() != alpha.max():
        grey = np.rint(grey * (np.maximum(alpha, 0) / max(float(alpha.max()), 1e-30))).astype(np.uint8)
    return grey


def _eight_bit(image: Array, bits: int | None, narrowing: Narrowing | None) -> Array:
    if image.dtype == np.uint8:
        return np.ascontiguousarray(image)
    if image.dtype.kind == "b":
        return np.multiply(image, 255, dtype=np.uint8, order="C")
    return (narrowing or Narrowing()).narrowed(image) if bits is None else Limits(0.0, 2.0**bits).applied(image)


def decode_image(
    content: bytes,
    name: str,
    formats: tuple[str, ...] = IMAGE_FORMATS,
    check_size: Callable[[int, int], None] | None = None,
    narrowing: Narrowing | None = None,
) -> Array:
    """The grey frame in the bytes of a file called `name`. Pixels stay as the sensor gave them: no tag turns them.

    `check_size` is given the header's width and height before anything is decoded, and may raise.
    """
    too_large = f"{name} has more than {MOST_IMAGE_PIXELS // 10**6} megapixels, the limit"
    # Pillow warns of sizes and damage that get a message of their own here.
    warnings.filterwarnings("ignore", module=r"PIL\.TiffImagePlugin")
    warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)
    try:
        with Image.open(io.BytesIO(content), formats=formats) as header:
            if check_size:
                check_size(*header.size)
            if header.width * header.height > MOST_IMAGE_PIXELS:
                raise InputError(too_large)
            # OpenCV fills a cut JPEG with grey and says nothing; Pillow narrows 16-bit colour. Each reads its part.
            if header.format in ("JPEG", "MPO"):
                return grey_frame(np.array(header if header.mode == "L" else header.convert("RGB")))
            if header.format == "PNG":
                header.verify()
            if header.format == "TIFF":
                content = _unturned_tiff(content)
        pixels = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(too_large) from None
    except Image.UnidentifiedImageError:
        kinds = ", ".join(formats).replace("PPM", "PGM")
        raise InputError(f"{name} is not an image that can be read ({kinds})") from None
    except (OSError, ValueError, SyntaxError, IndexError, TypeError, OverflowError, struct.error, cv2.error) as error:
        raise InputError(f"{name} is cut short or damaged") from error
    if pixels is None:
        raise InputError(f"{name} is cut short or damaged")
    if pixels.ndim == 3 and pixels.shape[2] >= 3:
        pixels = pixels[..., [2, 1, 0, 3][: pixels.shape[2]]]
    try:
        return grey_frame(pixels, narrowing=narrowing)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _unturned_tiff(content: bytes) -> bytes:
    """With the first page's orientation tag set to upright, since OpenCV cannot be told to pass over it."""
    order = "<" if content[:2] == b"II" else ">"
    big = struct.unpack_from(f"{order}H", content, 2)[0] == 43
    count, offset = (struct.Struct(order + code) for code in ("QQ" if big else "HI"))
    entry = struct.Struct(order + ("HHQH6x" if big else "HHIH2x"))
    (start,) = offset.unpack_from(content, offset.size)
    for index in range(min(count.unpack_from(content, start)[0], len(content) // entry.size)):
        place = start + count.size + index * entry.size
        if entry.unpack_from(content, place)[0] == _TIFF_ORIENTATION_TAG:
            upright = entry.pack(_TIFF_ORIENTATION_TAG, 3, 1, 1)  # One 16-bit number, which is 1.
            return content[:place] + upright + content[place + entry.size :]
    return content


def contrast_of(image: Array) -> int:
    """Grey levels between a frame's darkest and brightest patch of 8 by 8 pixels, in which noise averages out."""
    size = max(image.shape[1] // 8, 1), max(image.shape[0] // 8, 1)
    return int(np.ptp(cv2.resize(image, size, interpolation=cv2.INTER_AREA)))
