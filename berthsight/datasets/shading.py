"""A mesh in sunlight, anti-aliased and in linear light, on the rasteriser."""

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np

from berthsight.datasets.shadows import cast_shadows, sunlit_share
from berthsight.geometry.arrays import Array, kernel
from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise

LUMINANCE = np.array([0.2126, 0.7152, 0.0722], dtype=np.float32)

# Sample positions in a pixel. Each has a row and a column to itself and their mean is the centre, so edges are unbiased.
_FOUR_SAMPLES = (np.array([(0, 1), (1, 3), (2, 0), (3, 2)]) - 1.5) / 4
_EIGHT_SAMPLES = (np.array([(0, 3), (1, 6), (2, 1), (3, 5), (4, 2), (5, 7), (6, 0), (7, 4)]) - 3.5) / 8
# Eight samples are taken while one pass costs less than this, counted in pixels with a face as two.
_CHEAP_PASS_PX = 110_000
_MIP_LEVELS = 10


@dataclass(frozen=True, eq=False)
class Light:
    """What falls on the target. Directions are in the camera frame, point at the source, and may have any length."""

    sun: Array | tuple[float, float, float] = (0.2, -0.3, -1.0)
    sun_strength: float = 1.0
    """The radiance of a white face square to the sun; 0 in eclipse."""
    fill: float = 0.03
    """The same for a soft light that casts no shadow: earthshine, or the chaser's lamp."""
    fill_from: Array | tuple[float, float, float] = (0.0, 0.0, -1.0)
    glint: float = 0.0
    """The peak radiance of the sun's reflection; foil gives 1 to 3."""
    shadows: bool = True


@dataclass(frozen=True, eq=False)
class Layer:
    """The target alone, as (height, width) float32 images."""

    radiance: Array
    """Already multiplied by `coverage`."""
    coverage: Array
    """The share of each pixel that the target hides."""

    @staticmethod
    def empty(camera: Camera) -> "Layer":
        return Layer(*np.zeros((2, camera.height, camera.width), dtype=np.float32))


def unit(direction: Array | tuple[float, float, float]) -> Array:
    return np.asarray(direction, dtype=np.float64) / math.hypot(*direction)


def grey_texture(texture: Array) -> Array:
    """Linear float32 luminance of an sRGB image."""
    return ((np.arange(256, dtype=np.float32) / 255) ** 2.2)[texture] @ LUMINANCE


class RasterShader:
    """Holds nothing that changes, so threads may share one."""

    name = "raster"

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._texels, self._mips = _mip_maps(mesh.textures)
        self._faces = _face_table(mesh)

    def shade(self, camera: Camera, camera_from_body: Pose, light: Light) -> Layer:
        """Through an ideal pinhole camera."""
        mesh, layer = self._mesh, Layer.empty(camera)
        left, top, right, bottom = _window(camera, camera_from_body.apply(mesh.vertices))
        if right <= left or bottom <= top:
            return layer
        window = replace(camera, width=right - left, height=bottom - top, cx=camera.cx - left, cy=camera.cy - top)
        cheap = window.width * window.height + 2 * len(mesh.faces) < _CHEAP_PASS_PX
        offsets = _EIGHT_SAMPLES if cheap else _FOUR_SAMPLES
        seen = np.empty((len(offsets), window.height, window.width), dtype=np.int32)
        for index, (x, y) in enumerate(offsets):
            raster = rasterise(mesh, replace(window, cx=window.cx - x, cy=window.cy - y), camera_from_body)
            seen[index] = raster.face
        body_from_camera = camera_from_body.inverse()
        sun, fill = body_from_camera.rotation @ unit(light.sun), body_from_camera.rotation @ unit(light.fill_from)
        casting = light.shadows and light.sun_strength > 0
        shadows = cast_shadows(mesh, window, body_from_camera, sun, raster.inverse_depth if casting else None)
        view = np.column_stack((body_from_camera.rotation, body_from_camera.translation))
        lights = np.array([*sun, light.sun_strength, *fill, light.fill, light.glint])
        _shade(
            seen, offsets, window.packed, view, lights, self._faces, self._texels, self._mips,
            shadows.sun_from_body, shadows.bands, shadows.inverse_depths, left, top, layer.radiance, layer.coverage,
        )  # fmt: skip
        return layer


def _window(camera: Camera, points: Array) -> tuple[int, int, int, int]:
    """Left, top, right and bottom of the pixels that the points may touch."""
    depth = points[:, 2]
    if depth.min() <= 0:
        return (0, 0, camera.width, camera.height) if depth.max() > 0 else (0, 0, 0, 0)
    x, y = camera.fx * points[:, 0] / depth + camera.cx, camera.fy * points[:, 1] / depth + camera.cy
    left, right = np.clip((x.min() - 1, x.max() + 2), 0, camera.width)
    top, bottom = np.clip((y.min() - 1, y.max() + 2), 0, camera.height)
    return int(left), int(top), int(right), int(bottom)


def _mip_maps(textures: tuple[Array, ...]) -> tuple[Array, Array]:
    """All texels in one row, and (textures, levels, 3) start, width and height."""
    texels, start = [np.zeros(0, dtype=np.float32)], 0
    mips = np.zeros((len(textures), _MIP_LEVELS, 3), dtype=np.int64)
    for index, texture in enumerate(textures):
        grey = grey_texture(texture)
        for level in range(_MIP_LEVELS):
            height, width = grey.shape
            mips[index, level] = start, width, height
            texels.append(grey.ravel())
            start += grey.size
            grey = cv2.resize(grey, (max(1, width // 2), max(1, height // 2)), interpolation=cv2.INTER_AREA)
    return np.concatenate(texels), mips


def _face_table(mesh: Mesh) -> Array:
    """A row a face: its plane (4), albedo, texture, texels per metre, then u and v (4 each) as affine in the point."""
    corners, normals = mesh.vertices[mesh.faces], mesh.face_normals
    table = np.zeros((len(corners), 15))
    table[:, :3], table[:, 3] = normals, (normals * corners[:, 0]).sum(axis=1)
    table[:, 4], table[:, 5] = mesh.colours @ LUMINANCE, mesh.face_texture
    if not mesh.textures:
        return table
    first, second = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    area = np.maximum(np.linalg.norm(np.cross(first, second), axis=1), 1e-150)[:, None, None]
    weight_gradients = np.stack((np.cross(second, normals), np.cross(normals, first)), axis=1) / area
    uv = mesh.corner_uv.astype(np.float64)
    gradients = np.einsum("fka,fkx->fax", uv[:, 1:] - uv[:, :1], weight_gradients)
    at_origin = uv[:, 0] - np.einsum("fax,fx->fa", gradients, corners[:, 0])
    table[:, 7:] = np.dstack((gradients, at_origin)).reshape(-1, 8)
    sizes = np.array([texture.shape[1::-1] for texture in mesh.textures])[mesh.face_texture]
    table[:, 6] = np.sqrt((np.linalg.norm(gradients, axis=2) * sizes).prod(axis=1))
    return table


@kernel
def _texel(texels: Array, start: int, width: int, height: int, u: float, v: float) -> float:
    x, y = (u - np.floor(u)) * width + 0.5, (v - np.floor(v)) * height + 0.5
    if not (0 <= x < width + 1 and 0 <= y < height + 1):
        return 0.0
    right, below = int(x), int(y)
    x, y = x - right, y - below
    left, above = (right if right > 0 else width) - 1, (below if below > 0 else height) - 1
    right, below = (right if right < width else 0), (below if below < height else 0)
    above, below = start + above * width, start + below * width
    upper = texels[above + left] * (1 - x) + texels[above + right] * x
    return upper * (1 - y) + (texels[below + left] * (1 - x) + texels[below + right] * x) * y


@kernel
def _shade(
    seen: Array, offsets: Array, lens: Array, view: Array, lights: Array, faces: Array, texels: Array, mips: Array,
    sun_from_body: Array, bands: Array, shadow_maps: Array, left: int, top: int, radiance: Array, coverage: Array,
) -> None:  # fmt: skip
    """Shade each face that a pixel sees once, at the middle of the samples that it covers."""
    samples, height, width = seen.shape
    per_fx, per_fy, per_sample = 1 / lens[0], 1 / lens[1], 1 / samples
    ox, oy, oz = view[0, 3], view[1, 3], view[2, 3]
    mixed = np.empty(width, dtype=np.int32)
    for row in range(height):
        mixed[:] = 0
        for sample in range(1, samples):
            for column in range(width):
                mixed[column] |= seen[sample, row, column] ^ seen[0, row, column]
        for column in range(width):
            total, covered, done = 0.0, 0.0, 0
            for sample in range(samples if mixed[column] else 1):
                face = seen[sample, row, column]
                if face < 0 or done >> sample & 1:
                    continue
                x, y, share = 0.0, 0.0, 1.0
                if mixed[column]:
                    count = 0
                    for other in range(sample, samples):
                        if seen[other, row, column] == face:
                            x, y, count = x + offsets[other, 0], y + offsets[other, 1], count + 1
                            done |= 1 << other
                    x, y, share = x / count, y / count, count * per_sample
                x, y = (column + x - lens[2]) * per_fx, (row + y - lens[3]) * per_fy
                dx = view[0, 0] * x + view[0, 1] * y + view[0, 2]
                dy = view[1, 0] * x + view[1, 1] * y + view[1, 2]
                dz = view[2, 0] * x + view[2, 1] * y + view[2, 2]
                nx, ny, nz = faces[face, 0], faces[face, 1], faces[face, 2]
                facing = nx * dx + ny * dy + nz * dz
                depth = (faces[face, 3] - nx * ox - ny * oy - nz * oz) / facing if facing != 0 else 0.0
                px, py, pz = ox + depth * dx, oy + depth * dy, oz + depth * dz
                if facing > 0:
                    nx, ny, nz = -nx, -ny, -nz
                albedo, texture = faces[face, 4], int(faces[face, 5])
                if texture >= 0:
                    level, squared_texels = 0, (depth * per_fx * faces[face, 6]) ** 2 / max(abs(facing), 0.1)
                    while squared_texels > 3 and level < _MIP_LEVELS - 1:
                        level, squared_texels = level + 1, squared_texels / 4
                    u = faces[face, 7] * px + faces[face, 8] * py + faces[face, 9] * pz + faces[face, 10]
                    v = faces[face, 11] * px + faces[face, 12] * py + faces[face, 13] * pz + faces[face, 14]
                    start = mips[texture, level, 0]
                    albedo *= _texel(texels, start, mips[texture, level, 1], mips[texture, level, 2], u, v)
                value = albedo * lights[7] * (0.6 + 0.4 * (nx * lights[4] + ny * lights[5] + nz * lights[6]))
                cosine = nx * lights[0] + ny * lights[1] + nz * lights[2]
                if cosine > 0:
                    reflected = albedo * cosine
                    if lights[8] > 0:
                        to_sun = dx * lights[0] + dy * lights[1] + dz * lights[2]
                        mirror = (to_sun + 2 * cosine * abs(facing)) / math.sqrt(1 + x * x + y * y)
                        # A lobe with a long tail, at half its peak 9 degrees from the mirror direction.
                        reflected += lights[8] * (0.3 + 0.7 * albedo) / (1 + 33 * (1 - mirror)) ** 2
                    lit = sunlit_share(px, py, pz, nx, ny, nz, depth, sun_from_body, bands, shadow_maps)
                    value += lights[3] * reflected * lit
                total, covered = total + share * value, covered + share
            radiance[top + row, left + column], coverage[top + row, left + column] = total, covered
