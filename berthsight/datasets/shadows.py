"""Cast shadows, from depth maps seen from the sun: one for each band of distance from the camera."""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.geometry.arrays import Array, kernel
from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.geometry.rotations import turn_from_z

# Far enough for rays parallel to a quarter of a degree, near enough for float32 depths.
_SUN_DISTANCE_RADII = 250.0
# Each band ends this many times further from the camera than it starts, so near shadows get fine texels.
_BAND_RATIO = 3.0
_BANDS = 4
_LARGEST_MAP_PX = 700
# A surface must stand this many texels above another to shade it, or the facets of a hollow shade each other.
_BIAS_TEXELS = 0.7


@dataclass(frozen=True, eq=False)
class Shadows:
    sun_from_body: Array
    """(3, 4) into the frame of a camera at the sun."""
    bands: Array
    """A row a map: the camera depth that it serves up to, its focal length, cx, cy, width, height, first texel."""
    inverse_depths: Array
    """The maps, end to end."""


def cast_shadows(mesh: Mesh, camera: Camera, body_from_camera: Pose, sun: Array, seen: Array | None) -> Shadows:
    """Maps over what the camera sees, given as inverse depths; with None, nothing is shaded."""
    distance = _SUN_DISTANCE_RADII * mesh.radius
    sun_from_body = Pose(turn_from_z(-sun), mesh.centre + distance * sun).inverse()
    bands, maps, start = [], [np.zeros(0, dtype=np.float32)], 0
    if seen is not None and (closest := float(seen.max())) > 0:
        sun_from_camera = sun_from_body @ body_from_camera
        extents = _band_extents(seen, camera.packed, _matrix(sun_from_camera), 1 / closest)
        for nearest, furthest, left, right, top, bottom in extents[np.isfinite(extents[:, 0])]:
            margin = 6 * furthest / camera.fx / distance
            width, height = right - left + 2 * margin, bottom - top + 2 * margin
            focal = min(distance * camera.fx / nearest, _LARGEST_MAP_PX / math.sqrt(width * height), 1e7)
            size = math.ceil(width * focal) + 1, math.ceil(height * focal) + 1
            view = Camera(*size, focal, focal, (margin - left) * focal, (margin - top) * focal)
            maps.append(rasterise(mesh, view, sun_from_body).inverse_depth.ravel())
            bands.append((furthest, focal, view.cx, view.cy, *size, start))
            start += maps[-1].size
    return Shadows(_matrix(sun_from_body), np.array(bands, dtype=np.float64).reshape(-1, 7), np.concatenate(maps))


def _matrix(pose: Pose) -> Array:
    return np.ascontiguousarray(np.column_stack((pose.rotation, pose.translation)))


@kernel
def _band_extents(seen: Array, lens: Array, m: Array, closest: float) -> Array:
    """A row a band: least and greatest camera depth, then those of the x and y slopes from the sun."""
    extents = np.empty((_BANDS, 6))
    extents[:, 0::2], extents[:, 1::2] = np.inf, -np.inf
    stride = 1 + min(2, seen.size // 60_000)
    for row in range(0, seen.shape[0], stride):
        for column in range(0, seen.shape[1], stride):
            if seen[row, column] > 0:
                z = 1.0 / seen[row, column]
                x, y = (column - lens[2]) / lens[0] * z, (row - lens[3]) / lens[1] * z
                band, end = 0, closest * _BAND_RATIO
                while z > end and band < _BANDS - 1:
                    band, end = band + 1, end * _BAND_RATIO
                w = 1 / (m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3])
                u = (m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]) * w
                v = (m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3]) * w
                extents[band, 0], extents[band, 1] = min(extents[band, 0], z), max(extents[band, 1], z)
                extents[band, 2], extents[band, 3] = min(extents[band, 2], u), max(extents[band, 3], u)
                extents[band, 4], extents[band, 5] = min(extents[band, 4], v), max(extents[band, 5], v)
    return extents


@kernel
def sunlit_share(
    px: float, py: float, pz: float, nx: float, ny: float, nz: float, depth: float, m: Array, bands: Array, maps: Array
) -> float:
    """How much of the sun reaches a body point with a normal, at a depth from the camera; the rest is `Shadows`."""
    z = m[2, 0] * px + m[2, 1] * py + m[2, 2] * pz + m[2, 3]
    x = m[0, 0] * px + m[0, 1] * py + m[0, 2] * pz + m[0, 3]
    y = m[1, 0] * px + m[1, 1] * py + m[1, 2] * pz + m[1, 3]
    w = 1 / z
    for band in range(len(bands)):
        focal, width = bands[band, 1], int(bands[band, 4])
        u, v = focal * x * w + bands[band, 2], focal * y * w + bands[band, 3]
        too_near = depth > bands[band, 0] and band < len(bands) - 1
        if too_near or not (0 <= u < width - 1 and 0 <= v < bands[band, 5] - 1):
            continue
        # Each texel is compared with the face's own plane at that texel, so a slanted face does not shade itself.
        ax, ay = m[0, 0] * nx + m[0, 1] * ny + m[0, 2] * nz, m[1, 0] * nx + m[1, 1] * ny + m[1, 2] * nz
        plane = min(ax * x + ay * y + (m[2, 0] * nx + m[2, 1] * ny + m[2, 2] * nz) * z, -1e-4 * z)
        per_texel = 1 / (plane * focal)
        du, dv, column, row = ax * per_texel, ay * per_texel, int(u), int(v)
        u, v = u - column, v - row
        limit = w * (1 + 3e-7 + _BIAS_TEXELS * plane * per_texel) - du * u - dv * v
        at = int(bands[band, 6]) + row * width + column
        upper = (1 - u) * (maps[at] <= limit) + u * (maps[at + 1] <= limit + du)
        lower = (1 - u) * (maps[at + width] <= limit + dv) + u * (maps[at + width + 1] <= limit + du + dv)
        return upper * (1 - v) + lower * v
    return 1.0
