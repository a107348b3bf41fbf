"""Cast shadows, from depth maps seen from the sun: one for each band of distance from the camera."""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import turn_from_z
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.rendering.multisample import inverse_depths

# Far enough for rays parallel to a quarter of a degree, near enough for float32 depths.
_SUN_DISTANCE_RADII = 250.0
# Each band ends this many times further from the camera than it starts, so near shadows get fine texels.
_BAND_RATIO = 3.0
_BANDS = 4
_LARGEST_MAP_PX = 600
# What the camera sees is found in an image of about this many pixels.
_SURVEY_PX = 8000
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

    def sunlit(self, surface: Array) -> Array:
        """(n,) share of the sun that reaches each column of body point (3), normal (3) and depth from the camera."""
        return _sunlit(surface, self.sun_from_body, self.bands, self.inverse_depths)


def cast_shadows(mesh: Mesh, camera: Camera, camera_from_body: Pose, sun: Array) -> Shadows:
    """Maps over what the camera sees, for a unit vector to the sun in the body frame."""
    distance = _SUN_DISTANCE_RADII * mesh.radius
    sun_from_body = Pose(turn_from_z(-sun), mesh.centre + distance * sun).inverse()
    sun_from_camera = sun_from_body @ camera_from_body.inverse()
    points, margin_rad = camera_from_body.apply(mesh.vertices), 2 / camera.fx
    if points[:, 2].max() >= _BAND_RATIO * points[:, 2].min():
        survey = camera.scaled(min(1, math.sqrt(_SURVEY_PX / (camera.width * camera.height))))
        seen = inverse_depths(mesh, survey, camera_from_body)
        rows, columns = np.nonzero(seen)
        points, margin_rad = survey.unproject(np.column_stack((columns, rows))) / seen[seen > 0, None], 3 / survey.fx
    bands, maps, start = [], [np.zeros(0, dtype=np.float32)], 0
    extents = _band_extents(points, _matrix(sun_from_camera), points[:, 2].min(initial=np.inf))
    for nearest, furthest, left, right, top, bottom in extents[np.isfinite(extents[:, 0])]:
        margin = margin_rad * furthest / distance
        width, height = right - left + 2 * margin, bottom - top + 2 * margin
        focal = max(1, min(distance * camera.fx / nearest, _LARGEST_MAP_PX / math.sqrt(width * height), 1e7))
        size = math.ceil(width * focal) + 1, math.ceil(height * focal) + 1
        view = Camera(*size, focal, focal, (margin - left) * focal, (margin - top) * focal)
        maps.append(inverse_depths(mesh, view, sun_from_body).ravel())
        bands.append((furthest, focal, view.cx, view.cy, *size, start))
        start += maps[-1].size
    return Shadows(_matrix(sun_from_body), np.array(bands, dtype=np.float64).reshape(-1, 7), np.concatenate(maps))


def _matrix(pose: Pose) -> Array:
    return np.ascontiguousarray(np.column_stack((pose.rotation, pose.translation)))


@kernel
def _band_extents(points: Array, m: Array, closest: float) -> Array:
    """A row a band: least and greatest camera depth, then those of the x and y slopes from the sun."""
    extents = np.empty((_BANDS, 6))
    extents[:, 0::2], extents[:, 1::2] = np.inf, -np.inf
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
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
def _sunlit(surface: Array, m: Array, bands: Array, maps: Array) -> Array:
    count = surface.shape[1]
    m00, m01, m02, m03, m10, m11, m12, m13, m20, m21, m22, m23 = m.ravel()
    # The slopes from the sun, 1/z, and how 1/z changes with the slopes along the face.
    us, vs, ws, dus, dvs = np.empty(count), np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for i in range(count):
        px, py, pz = surface[0, i], surface[1, i], surface[2, i]
        w = 1 / (m20 * px + m21 * py + m22 * pz + m23)
        us[i], vs[i], ws[i] = (m00 * px + m01 * py + m02 * pz + m03) * w, (m10 * px + m11 * py + m12 * pz + m13) * w, w
    for i in range(count):
        nx, ny, nz = surface[3, i], surface[4, i], surface[5, i]
        ax, ay = m00 * nx + m01 * ny + m02 * nz, m10 * nx + m11 * ny + m12 * nz
        gain = ws[i] / min(ax * us[i] + ay * vs[i] + m20 * nx + m21 * ny + m22 * nz, -1e-4)
        dus[i], dvs[i] = ax * gain, ay * gain
    shares = np.full(count, 2, dtype=np.float32)
    for band in range(len(bands)):
        furthest, focal, cx, cy, width, height, start = bands[band]
        furthest, texel, stride = (furthest if band < len(bands) - 1 else np.inf), 1 / focal, int(width)
        for i in range(count):
            u, v = focal * us[i] + cx, focal * vs[i] + cy
            if shares[i] <= 1 or surface[6, i] > furthest or not (0 <= u < width - 1 and 0 <= v < height - 1):
                continue
            # Each texel is compared with the face's own plane at that texel, so a slanted face does not shade itself.
            at, du, dv = int(start) + int(v) * stride + int(u), dus[i] * texel, dvs[i] * texel
            u, v = u - np.floor(u), v - np.floor(v)
            limit = ws[i] * (1 + 3e-7 + _BIAS_TEXELS * texel) - du * u - dv * v
            a, b = maps[np.uint64(at)] <= limit, maps[np.uint64(at + 1)] <= limit + du
            c, d = maps[np.uint64(at + stride)] <= limit + dv, maps[np.uint64(at + stride + 1)] <= limit + du + dv
            shares[i] = a if a == b == c == d else ((1 - u) * a + u * b) * (1 - v) + ((1 - u) * c + u * d) * v
    return np.minimum(shares, np.float32(1))
