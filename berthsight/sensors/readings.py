"""The checks on what sensors give. Kernels check no bounds, so every reading passes through here."""

import math
from collections.abc import Mapping

import numpy as np

from berthsight.errors import InputError
from berthsight.numerics.arrays import Array
from berthsight.sensors.sensor import Sensor, SensorKind

Reading = Array | float
MOST_POINTS = 2_000_000
"""In one lidar reading."""
FURTHEST_RANGE_M = 1e6
# No depth camera or scanning lidar reaches this far, so a reading that is mostly beyond it is not in metres.
_FURTHEST_M = {SensorKind.DEPTH: 1e3, SensorKind.LIDAR: 5e3}


def checked_readings(sensors: tuple[Sensor, ...], readings: Mapping[str, Reading]) -> dict[str, Reading]:
    """Images as uint8, depths and points as float32, and ranges as floats. None, and a range that missed, go."""
    if not isinstance(readings, Mapping):
        raise InputError(f"readings must be a dict by the sensors' names, not a {type(readings).__name__}")
    by_name, checked = {sensor.name: sensor for sensor in sensors}, {}
    for name, reading in readings.items():
        if name not in by_name:
            known = f"they have {', '.join(map(repr, by_name))}" if by_name else "they have none"
            raise InputError(f"there is a reading for {name!r}, but the settings have no sensor of that name; {known}")
        if reading is not None and (taken := _checked(by_name[name], reading)) is not None:
            checked[name] = taken
    return checked


def _checked(sensor: Sensor, reading: Reading) -> Reading | None:
    which = f"the reading of the {sensor.kind} sensor {sensor.name!r}"
    try:
        values = np.asarray(reading)
    except ValueError:
        raise InputError(f"{which} is not an array of numbers") from None
    given = f"{values.dtype} of shape {values.shape}"
    if sensor.kind is SensorKind.RANGE:
        if values.size != 1 or values.dtype.kind not in "fiu":
            raise InputError(f"{which} must be one number, in metres, not {given}")
        return _checked_range(float(values.item()), which)
    if sensor.kind is SensorKind.CAMERA and (values.ndim != 2 or values.dtype != np.uint8):
        raise InputError(f"{which} must be a (height, width) array of grey uint8, not {given}")
    if sensor.kind is SensorKind.DEPTH and values.ndim != 2:
        raise InputError(f"{which} must be a (height, width) image of z in metres, not {given}")
    if sensor.kind is SensorKind.LIDAR:
        values = values.reshape(0, 3).astype(np.float32) if values.shape == (0,) else values
        if values.ndim != 2 or values.shape[1] != 3:
            raise InputError(f"{which} must be (n, 3) points in metres, not {given}")
        if len(values) > MOST_POINTS:
            raise InputError(f"{which} has {len(values):,} points; the most is {MOST_POINTS:,}, so thin them first")
    if sensor.camera:
        sensor.camera.require_size(values.shape[1], values.shape[0], which)
    return np.ascontiguousarray(values) if sensor.kind is SensorKind.CAMERA else _in_metres(sensor, values, which)


def _checked_range(range_m: float, which: str) -> float | None:
    if not math.isfinite(range_m) or range_m == 0:
        return None
    if not 0 < range_m <= FURTHEST_RANGE_M:
        raise InputError(f"{which} is {range_m:g}; it must be metres, up to {FURTHEST_RANGE_M:g}, or NaN for a miss")
    return range_m


def _in_metres(sensor: Sensor, values: Array, which: str) -> Array:
    if values.dtype.kind != "f":
        raise InputError(f"{which} must be floating-point metres, not {values.dtype}; divide millimetres by 1000")
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(values, dtype=np.float32)
    some = abs(values[::16, ::16]) if sensor.camera else abs(values[:: len(values) // 64 + 1]).max(axis=1, initial=0)
    some = some[(some > 0) & (some < math.inf)]
    if len(some) and some.min() > _FURTHEST_M[sensor.kind]:
        raise InputError(f"{which} is {np.median(some):,.0f} m off; if it is in millimetres, divide it by 1000")
    return values
