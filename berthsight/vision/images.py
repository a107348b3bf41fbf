"""Pixels as cameras and files give them, brought to the one form that vision reads."""

import cv2
import numpy as np
from numpy.typing import ArrayLike

from berthsight.errors import InputError
from berthsight.geometry.arrays import Array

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
