"""One sensor's reading from one file."""

import io
import math
import os
from pathlib import Path

import numpy as np

from berthsight.datasets.images import IMAGE_SUFFIXES, LARGEST_IMAGE_BYTES, read_image
from berthsight.datasets.readings.depth import depth_in_metres, stored_samples
from berthsight.datasets.readings.point_files import LARGEST_READING_BYTES, read_pcd_points, read_ply_points
from berthsight.datasets.tables import parse_number
from berthsight.datasets.text import MEGABYTE, read_bytes, read_text
from berthsight.errors import InputError
from berthsight.numerics.arrays import Array
from berthsight.sensors.readings import Reading, checked_readings
from berthsight.sensors.sensor import Sensor, SensorKind
from berthsight.vision.narrowing import Narrowing

SUFFIXES = {
    SensorKind.CAMERA: IMAGE_SUFFIXES,
    SensorKind.DEPTH: frozenset({".png", ".tif", ".tiff", ".pgm", ".npy"}),
    SensorKind.LIDAR: frozenset({".npy", ".ply", ".pcd"}),
    SensorKind.RANGE: frozenset({".npy", ".txt", ".csv"}),
}


def read_reading(sensor: Sensor, path: str | os.PathLike[str], narrowing: Narrowing | None = None) -> Reading | None:
    """As `Frame.readings` takes it; None for a range that missed."""
    suffix = (path := Path(path)).suffix.lower()
    if suffix not in SUFFIXES[sensor.kind]:
        raise InputError(
            f"{path} is no {sensor.kind} sensor's file; those end in {', '.join(sorted(SUFFIXES[sensor.kind]))}"
        )
    reading: Reading
    if sensor.kind is SensorKind.CAMERA:
        reading = read_image(path, narrowing)
    elif sensor.kind is SensorKind.DEPTH:
        stored = (
            _array(path) if suffix == ".npy" else stored_samples(sensor, read_bytes(path, LARGEST_IMAGE_BYTES), path)
        )
        reading = depth_in_metres(sensor, stored, path)
    elif sensor.kind is SensorKind.LIDAR:
        reading = {".npy": _array_of_points, ".ply": read_ply_points, ".pcd": read_pcd_points}[suffix](path)
    else:
        reading = _array(path) if suffix == ".npy" else _number(path)
    return checked_reading(sensor, reading, path)


def checked_reading(sensor: Sensor, reading: Reading, source: object) -> Reading | None:
    try:
        return checked_readings((sensor,), {sensor.name: reading}).get(sensor.name)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def _array(path: Path) -> Array:
    content = read_bytes(path, LARGEST_READING_BYTES)
    try:
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # NumPy parses the header as Python, which may fail in any way.
        raise InputError(f"{path} is cut short, or is not an array of numbers from numpy.save") from error


def _array_of_points(path: Path) -> Array:
    """Rows, an image of points, or records with x, y and z."""
    array = _array(path)
    if {"x", "y", "z"} <= set(array.dtype.names or ()):
        return np.column_stack([array[axis].ravel() for axis in "xyz"])
    return array.reshape(-1, 3) if array.ndim == 3 and array.shape[2] == 3 else array


def _number(path: Path) -> float:
    text = read_text(path, MEGABYTE).strip()
    if text.lower().lstrip("+-") in ("nan", "inf"):
        return math.nan
    try:
        return parse_number(text, ".")
    except InputError as error:
        raise InputError(
            f"{path} must hold one number of metres, with a decimal point, or nan for a miss; it has {text[:40]!r}"
        ) from error
