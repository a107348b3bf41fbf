"""Sensors' readings on the wire."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from berthsight.errors import InputError
from berthsight.numerics.arrays import Array
from berthsight.sensors.readings import Reading
from berthsight.service.v1 import sensors_pb2
from berthsight.service.wire.field_writers import heading
from berthsight.service.wire.images import CameraImage


def reading_fields(sensor: str, reading: Reading | CameraImage) -> dict[str, Any]:
    """Those of its `Reading` message. It must have been checked, since its type says which field it goes in."""
    if isinstance(reading, CameraImage) or (isinstance(reading, np.ndarray) and reading.dtype == np.uint8):
        return {"sensor": sensor, "image": CameraImage.of(reading)}
    return {"sensor": sensor, "metres" if isinstance(reading, np.ndarray) else "range_m": reading}


def named_reading(fields: Mapping[str, Any]) -> tuple[str, Reading | CameraImage]:
    sensor = fields.get("sensor", "")
    for name in ("image", "metres", "range_m"):
        if name in fields:
            return sensor, fields[name]
    raise InputError(f"the reading of {sensor!r} has no image, metres or range_m")


def metres_content(rows: Array) -> bytes:
    data = np.ascontiguousarray(rows, "<f4")
    columns = sensors_pb2.Metres(columns=rows.shape[1]).SerializeToString()
    return b"".join((columns, heading(sensors_pb2.Metres.DATA_FIELD_NUMBER, data.nbytes), data.ravel().data))


def metres_array(message: sensors_pb2.Metres) -> Array:
    data, columns = message.data, message.columns
    if not columns or len(data) % (4 * columns):
        raise InputError(f"{len(data)} bytes do not fill rows of {columns} 32-bit floats")
    # The copy is aligned and writable, as the arrays that kernels were compiled for are.
    return np.frombuffer(data, "<f4").reshape(-1, columns).astype(np.float32)
