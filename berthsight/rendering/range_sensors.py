"""What a depth camera, a lidar or a range finder reads of a mesh."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.rendering.lens import pinhole_for
from berthsight.rendering.multisample import inverse_depths
from berthsight.sensors.readings import Reading
from berthsight.sensors.sensor import DEFAULT_NOISE_M, Sensor, SensorKind

# A ghost is light that has bounced twice, so it reads long: by a length between these, in metres.
_GHOST_M = (0.2, 3.0)
# Neighbouring depths that differ by more than this share are of two surfaces, and are not blended.
_STEP_SHARE = 0.02
_BEAM = Camera(1, 1, 1000.0, 1000.0, 0.0, 0.0)


@dataclass(frozen=True)
class Returns:
    """What is true of a sensor that its `Sensor` does not say."""

    dropouts: float = 0.0
    """The share of returns that are lost."""
    ghosts: float = 0.0
    """The share that read too long."""
    reach_m: float = math.inf
    beams: int = 4096
    """Of a lidar, in a square grid that is shifted at random for each scan."""
    field_rad: float = math.radians(50)
    """The side of that square."""


def range_reading(
    mesh: Mesh, sensor: Sensor, sensor_from_body: Pose, seed: int = 0, returns: Returns | None = None
) -> Reading:
    """As `Frame.readings` takes it, with the sensor's `noise_m`. A range finder that misses gives NaN.

    For a mesh with hinges, give `Linkage.mesh_of(pose)`.
    """
    rng, returns = np.random.default_rng(seed), returns or Returns()
    if sensor.kind is SensorKind.CAMERA:
        raise InputError(f"the sensor {sensor.name!r} is a camera; use a SyntheticCamera for it")
    lens = _scan(returns, rng) if sensor.kind is SensorKind.LIDAR else sensor.camera or _BEAM
    inverse = _inverse_depths(mesh, lens, sensor_from_body)
    rows, columns = np.nonzero(inverse)
    distances = 1 / inverse[rows, columns].astype(np.float64)
    if sensor.kind is SensorKind.LIDAR:
        rays = lens.unproject(np.column_stack((columns, rows)))
        distances *= (lengths := np.linalg.norm(rays, axis=1))
        rays /= lengths[:, None]
    count = len(distances)
    distances += rng.normal(0, DEFAULT_NOISE_M if sensor.noise_m is None else sensor.noise_m, count)
    distances += (rng.random(count) < returns.ghosts) * rng.uniform(*_GHOST_M, count)
    kept = (rng.random(count) >= returns.dropouts) & (distances > 0) & (distances <= returns.reach_m)
    if sensor.kind is SensorKind.LIDAR:
        return (rays * distances[:, None])[kept].astype(np.float32)
    if sensor.kind is SensorKind.RANGE:
        return float(distances[0]) if kept.any() else math.nan
    depths = np.zeros(inverse.shape, dtype=np.float32)
    depths[rows, columns] = distances * kept
    return depths


def _scan(returns: Returns, rng: np.random.Generator) -> Camera:
    side = round(math.sqrt(returns.beams))
    focal, (cx, cy) = side / 2 / math.tan(returns.field_rad / 2), side / 2 - rng.random(2)
    return Camera(side, side, focal, focal, float(cx), float(cy))


def _inverse_depths(mesh: Mesh, lens: Camera, sensor_from_body: Pose) -> Array:
    if lens.is_ideal:
        return inverse_depths(mesh, lens, sensor_from_body)
    pinhole, x, y = pinhole_for(lens)
    ideal = inverse_depths(mesh, pinhole, sensor_from_body)
    # 1/z is linear across a plane, so blending is exact there.
    blended, nearest = (cv2.remap(ideal, x, y, way) for way in (cv2.INTER_LINEAR, cv2.INTER_NEAREST))
    return np.where(np.abs(blended - nearest) < _STEP_SHARE * nearest, blended, nearest)
