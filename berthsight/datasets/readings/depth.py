"""Depth images as they are stored, in metres."""

import io
import warnings
from dataclasses import dataclass

import cv2
import numpy as np
from PIL import Image

from berthsight.errors import InputError
from berthsight.numerics.arrays import Array
from berthsight.sensors.sensor import Sensor

_MILLIMETRE_M = 0.001
# Depth cameras mark a saturated pixel with the largest 16-bit number.
_SATURATED = 2**16 - 1


@dataclass(frozen=True, eq=False)
class ScaledDepthSensor(Sensor):
    """A depth sensor for whose files and messages a settings file gives the unit."""

    depth_unit_m: float = _MILLIMETRE_M


def depth_in_metres(sensor: Sensor, stored: Array, source: object) -> Array:
    """(height, width) float32. Unless the sensor has a unit, whole numbers are millimetres and others metres."""
    stored = stored[..., 0] if stored.ndim == 3 and stored.shape[2] == 1 else stored
    if stored.ndim != 2 or stored.dtype.kind not in "fiu" or stored.dtype.itemsize < 2:
        raise InputError(
            f"{source} is {stored.dtype} of shape {stored.shape}, and so perhaps a picture of the depth; a depth image "
            "has one channel of 16 bits or more"
        )
    usual_m = 1.0 if stored.dtype.kind == "f" else _MILLIMETRE_M
    with np.errstate(over="ignore", invalid="ignore"):
        metres = stored.astype(np.float32) * np.float32(getattr(sensor, "depth_unit_m", usual_m))
    if stored.dtype.kind == "u" and stored.dtype.itemsize == 2:
        metres[stored == _SATURATED] = 0
    return metres


def stored_samples(sensor: Sensor, content: bytes, source: object) -> Array:
    """Those of a PNG, TIFF or PGM file. Its size is checked against the sensor's before it is decoded."""
    assert sensor.camera is not None
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(io.BytesIO(content)) as header:
            sensor.camera.require_size(*header.size, str(source))
        samples = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    except InputError:
        raise
    except Exception as error:  # Pillow's decoders and OpenCV share no class of error.
        raise InputError(f"{source} is not a depth image that can be read (PNG, TIFF or PGM)") from error
    if samples is None:
        raise InputError(f"{source} is cut short or damaged")
    return samples
