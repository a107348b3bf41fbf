"""One sensor's reading from one ROS message, which may come from rclpy or from a bag."""

import math
import struct
from typing import Any

import numpy as np

from berthsight.datasets.readings.depth import depth_in_metres, stored_samples
from berthsight.datasets.readings.point_files import require_few_points
from berthsight.datasets.readings.reading_files import checked_reading
from berthsight.datasets.ros_messages import grey_of, pixels_of
from berthsight.errors import InputError
from berthsight.numerics.arrays import Array
from berthsight.sensors.readings import Reading
from berthsight.sensors.sensor import Sensor, SensorKind
from berthsight.vision.narrowing import Narrowing

MESSAGE_TYPES = {
    SensorKind.CAMERA: ("Image", "CompressedImage"),
    SensorKind.DEPTH: ("Image", "CompressedImage"),
    SensorKind.LIDAR: ("PointCloud2",),
    SensorKind.RANGE: ("Range",),
}
"""Those of `sensor_msgs`."""
COMPRESSED_DEPTH = "/compressedDepth"
# By `PointField.datatype`.
_POINT_FIELDS = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), 1))
# What `compressed_depth_image_transport` puts before its PNG: a format, and the two constants of its inverse depths.
_DEPTH_HEADER = struct.Struct("<iff")
_PNG = b"\x89PNG"


def reading_of(sensor: Sensor, message: Any, narrowing: Narrowing, source: str) -> Reading | None:
    """As `Frame.readings` takes it; None for a range that missed."""
    reading: Reading
    if sensor.kind is SensorKind.CAMERA:
        reading = grey_of(message, narrowing, source)
    elif sensor.kind is SensorKind.DEPTH:
        reading = (
            _compressed_depth(sensor, message, source)
            if hasattr(message, "format")
            else _depth(sensor, message, source)
        )
    elif sensor.kind is SensorKind.LIDAR:
        reading = _points(message, source)
    else:
        # A driver reports a miss at a limit or beyond it. One that states no limits leaves both at zero.
        hit = message.min_range < message.range < (message.max_range or math.inf)
        reading = message.range if hit else math.nan
    return checked_reading(sensor, reading, source)


def _depth(sensor: Sensor, message: Any, source: str) -> Array:
    assert sensor.camera is not None
    sensor.camera.require_size(message.width, message.height, source)
    if message.encoding.upper() not in ("16UC1", "MONO16", "32FC1", "64FC1"):
        raise InputError(f"{source} has the encoding {message.encoding!r}; a depth image is 16UC1 or 32FC1")
    try:
        return depth_in_metres(sensor, pixels_of(message), "it")
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def _compressed_depth(sensor: Sensor, message: Any, source: str) -> Array:
    content = bytes(message.data)
    if "compressedDepth" not in message.format or content.startswith(_PNG):
        return depth_in_metres(sensor, stored_samples(sensor, content, source), source)
    if not content.startswith(_PNG, _DEPTH_HEADER.size):
        raise InputError(f"{source} is {message.format!r}; of compressedDepth's formats, only png can be read")
    stored = stored_samples(sensor, content[_DEPTH_HEADER.size :], source)
    if message.format.upper().startswith("32FC1"):
        _, scale, offset = _DEPTH_HEADER.unpack_from(content)
        with np.errstate(all="ignore"):
            stored = np.where(stored > 0, scale / (stored - np.float32(offset)), 0).astype(np.float32)
    return depth_in_metres(sensor, stored, source)


def _points(message: Any, source: str) -> Array:
    fields = {field.name: field for field in message.fields}
    if not require_few_points(message.width * message.height, source):
        return np.empty((0, 3), np.float32)
    if not all(axis in fields and fields[axis].datatype in _POINT_FIELDS for axis in "xyz"):
        raise InputError(f"{source} has the fields {', '.join(fields) or 'none'}; points need x, y and z")
    order, row_step = ">" if message.is_bigendian else "<", message.row_step or message.width * message.point_step
    layout = {
        "names": list("xyz"),
        "formats": [order + _POINT_FIELDS[fields[axis].datatype] for axis in "xyz"],
        "offsets": [fields[axis].offset for axis in "xyz"],
        "itemsize": message.point_step,
    }
    try:
        if message.height > 1 and row_step < message.width * message.point_step:
            raise ValueError
        shape, strides = (message.height, message.width), (row_step, message.point_step)
        points: Array = np.ndarray(shape, np.dtype(layout), np.frombuffer(message.data, np.uint8), strides=strides)  # type: ignore[call-overload]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{source}: {len(message.data)} bytes in rows of {row_step} cannot hold {message.width}x{message.height} "
            f"points of {message.point_step} bytes with these fields"
        ) from error
    return np.column_stack([points[axis].ravel() for axis in "xyz"])
