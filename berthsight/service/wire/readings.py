"""Sensors' readings on the wire."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from berthsight.errors import InputError
from berthsight.numerics.arrays import Array
from berthsight.sensors.readings import Reading, checked_readings
from berthsight.sensors.sensor import Sensor, SensorKind
from berthsight.service.v1 import sensors_pb2
from berthsight.service.wire.field_writers import heading
from berthsight.service.wire.images import CameraImage
from berthsight.vision.narrowing import Narrowing

Sent = Mapping[str, Reading | CameraImage]


def sendable_readings(sensors: tuple[Sensor, ...], readings: Sent) -> Sent:
    """Checked as far as they can be without decoding a camera's."""
    undecoded = _camera_images(sensors, readings)
    others: Any = {**readings, **dict.fromkeys(undecoded)} if undecoded else readings
    return {**checked_readings(sensors, others), **undecoded}


def decoded_readings(
    sensors: tuple[Sensor, ...], readings: Sent, narrowings: Mapping[str, Narrowing]
) -> dict[str, Reading]:
    """`narrowings` are those of the cameras' sequences, by name."""
    decoded: dict[str, Any] = dict(readings)
    cameras: dict[str, Any] = {sensor.name: sensor.camera for sensor in sensors}
    for name, image in _camera_images(sensors, readings).items():
        try:
            decoded[name] = image.grey(cameras[name], narrowings.get(name))
        except InputError as error:
            error.args = (f"the reading of the camera {name!r}: {error}",)
            raise
    return checked_readings(sensors, decoded)


def _camera_images(sensors: tuple[Sensor, ...], readings: Sent) -> dict[str, CameraImage]:
    images = {}
    for sensor in sensors if isinstance(readings, Mapping) else ():
        if isinstance(reading := readings.get(sensor.name), CameraImage):
            if sensor.kind is not SensorKind.CAMERA:
                raise InputError(
                    f"the reading of the {sensor.kind} sensor {sensor.name!r} must be metres, not an image"
                )
            images[sensor.name] = reading
    return images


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
