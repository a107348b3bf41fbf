"""Pixels as cameras and files give them, brought to the one form that vision reads."""

import io
import warnings
from collections.abc import Callable

import cv2
import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from berthsight.errors import InputError
from berthsight.numerics.arrays import Array

IMAGE_FORMATS = ("PNG", "JPEG", "TIFF", "PPM", "BMP", "WEBP")
# Four times the largest machine-vision sensors in common use.
MOST_IMAGE_PIXELS = 100_000_000

# The depths that sensors have. Files keep them in 16 bits and seldom say which.
_SENSOR_BITS = (8, 10, 12, 14, 16)
# Floats up to this are shares of full scale, with room for a filter's overshoot; larger ones are counts.
_BRIGHTEST_SHARE = 2.0


def grey_frame(pixels: ArrayLike, bits: int | None = None) -> Array:
    """(height, width) C-contiguous uint8 grey, from grey, grey and alpha, RGB or RGBA pixels of any depth.

    Without `bits`, wide integers are read at the least sensor depth that holds the brightest, so 12 bits stored in 16
    keep their contrast. Floats run from 0 to 1, or are counts. What is transparent becomes black.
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
        return _eight_bit(image, bits)

    channels = image.shape[2]
    grey = _eight_bit(image[..., 0] if channels == 2 else image[..., :3], bits)
    if channels > 2:
        grey = cv2.cvtColor(grey, cv2.COLOR_RGB2GRAY)
    # A last channel that is the same everywhere is padding or plain opacity, whatever its value.
    if channels != 3 and (alpha := image[..., -1]).min() != alpha.max():
        grey = np.rint(grey * (np.maximum(alpha, 0) / max(float(alpha.max()), 1e-30))).astype(np.uint8)
    return grey


def _eight_bit(image: Array, bits: int | None) -> Array:
    if image.dtype == np.uint8:
        return np.ascontiguousarray(image)
    brightest = float(image.max())
    if image.dtype.kind == "b" or (image.dtype.kind == "f" and bits is None and brightest <= _BRIGHTEST_SHARE):
        return np.rint(np.clip(image, 0, 1) * 255.0).astype(np.uint8, order="C")
    if bits is None:
        bits = next((depth for depth in _SENSOR_BITS if brightest < 2**depth), int(brightest).bit_length())
    # Dropping the low bits undoes both ways of widening a byte: a shift, and a stretch to full scale.
    narrowed = image >> (bits - 8) if image.dtype.kind == "u" else image / 2.0 ** (bits - 8)
    return np.clip(narrowed, 0, 255).astype(np.uint8, order="C")


def decode_image(
    content: bytes,
    name: str,
    formats: tuple[str, ...] = IMAGE_FORMATS,
    check_size: Callable[[int, int], None] | None = None,
) -> Array:
    """The grey frame in the bytes of a file called `name`. Pixels stay as the sensor gave them: EXIF turns nothing.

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
        pixels = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(too_large) from None
    except Image.UnidentifiedImageError:
        kinds = ", ".join(formats).replace("PPM", "PGM")
        raise InputError(f"{name} is not an image that can be read ({kinds})") from None
    except (OSError, ValueError, SyntaxError, IndexError, TypeError, cv2.error) as error:
        raise InputError(f"{name} is cut short or damaged") from error
    if pixels is None:
        raise InputError(f"{name} is cut short or damaged")
    if pixels.ndim == 3 and pixels.shape[2] >= 3:
        pixels = pixels[..., [2, 1, 0, 3][: pixels.shape[2]]]
    try:
        return grey_frame(pixels)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
