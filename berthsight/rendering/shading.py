"""A mesh in sunlight, anti-aliased and in linear light, without OpenGL."""

import math
from dataclasses import dataclass, replace

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.rendering.multisample import fragments
from berthsight.rendering.shadows import cast_shadows

# A target that spans fewer pixels than this gets eight samples in each, and a larger one four.
_SMALL_TARGET_PX = 40_000


@dataclass(frozen=True, eq=False)
class Lamp:
    """It is taken to be so near the camera that none of its shadows show."""

    position_m: Array
    axis: Array
    """(3,) unit vector."""
    strength_m2: float
    """The radiance of a white face square to it, a metre out along its axis."""
    half_angle_rad: float
    """From the axis to where the beam has fallen by half."""

    def seen_from(self, new_from_old: Pose) -> "Lamp":
        return replace(self, position_m=new_from_old.apply(self.position_m), axis=new_from_old.rotation @ self.axis)

    def light_on(self, points: Array, normals: Array) -> Array:
        """(n,) radiance of white at (3, n) points with those normals."""
        beams = points - self.position_m[:, None]
        distances = np.sqrt(np.einsum("an,an->n", beams, beams)) + 1e-9
        aside = (1 - self.axis @ beams / distances) / (1 - math.cos(self.half_angle_rad))
        facing = np.maximum(-np.einsum("an,an->n", beams, normals), 0)
        return self.strength_m2 * np.exp2(-aside) * facing / distances**3


@dataclass(frozen=True, eq=False)
class Light:
    """What falls on the target. Directions are in the camera frame, point at the source, and may have any length."""

    sun: Array | tuple[float, float, float] = (0.2, -0.3, -1.0)
    sun_strength: float = 1.0
    """The radiance of a white face square to the sun; 0 in eclipse."""
    fill: float = 0.03
    """The same for a soft light that casts no shadow, such as earthshine."""
    fill_from: Array | tuple[float, float, float] = (0.0, 0.0, -1.0)
    glint: float = 0.0
    """The peak radiance of the sun's reflection; foil gives 1 to 3."""
    shadows: bool = True
    lamp: Lamp | None = None
    """Only the rasteriser draws it."""

    def seen_from(self, new_from_old: Pose) -> "Light":
        sun, fill_from = (new_from_old.rotation @ unit(each) for each in (self.sun, self.fill_from))
        return replace(self, sun=sun, fill_from=fill_from, lamp=self.lamp and self.lamp.seen_from(new_from_old))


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


class RasterShader:
    """Holds nothing that changes, so threads may share one."""

    name = "raster"

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._texels, self._mips = mesh.texture_atlas
        self._faces = _face_table(mesh)

    def shade(self, camera: Camera, camera_from_body: Pose, light: Light) -> Layer:
        """Through an ideal pinhole camera."""
        mesh, layer = self._mesh, Layer.empty(camera)
        left, top, right, bottom = _window(camera, camera_from_body.apply(mesh.vertices))
        if right <= left or bottom <= top:
            return layer
        window = replace(
            camera, width=right - left, height=bottom - top, cx=camera.cx - left, cy=camera.cy - top, mask=None
        )
        body_from_camera = camera_from_body.inverse()
        sun, fill = body_from_camera.rotation @ unit(light.sun), body_from_camera.rotation @ unit(light.fill_from)
        shadows = cast_shadows(mesh, window, camera_from_body, sun) if light.shadows and light.sun_strength else None
        to_ray = body_from_camera.rotation @ np.linalg.inv(window.matrix)
        lights = np.array([*sun, light.sun_strength, *fill, light.fill, light.glint])
        samples = 8 if window.width * window.height < _SMALL_TARGET_PX else 4
        for where, within in fragments(mesh, window, camera_from_body, samples):
            surface = _locate(where, within, to_ray, body_from_camera.translation, self._faces)
            if mesh.textures:
                _apply_textures(where, surface, 1 / camera.fx, self._faces, self._texels, self._mips)
            sunlit = shadows.sunlit(surface) if shadows else np.ones(len(where), dtype=np.float32)
            values = _reflect(surface, sunlit, lights.astype(np.float32), body_from_camera.translation)
            if light.lamp is not None:
                values += surface[7] * light.lamp.seen_from(body_from_camera).light_on(surface[:3], surface[3:6])
            _accumulate(where, within, values, top, left, layer.radiance, layer.coverage)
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


def _face_table(mesh: Mesh) -> Array:
    """A row a face: its plane (4), albedo, texture, texels per metre, then u and v (4 each) as affine in the point."""
    corners, normals = mesh.vertices[mesh.faces], mesh.face_normals
    table = np.zeros((len(corners), 15))
    table[:, :3], table[:, 3] = normals, (normals * corners[:, 0]).sum(axis=1)
    table[:, 4], table[:, 5] = mesh.grey_colours, mesh.face_texture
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
def _locate(where: Array, within: Array, m: Array, eye: Array, faces: Array) -> Array:
    """(9, n): each fragment's body point (3), normal on the camera's side (3), depth, albedo and cosine of view."""
    surface = np.empty((9, len(where)))
    ox, oy, oz = eye[0], eye[1], eye[2]
    m00, m01, m02, m10, m11, m12, m20, m21, m22 = m.ravel()
    for i in range(len(where)):
        x, y, face = where[i, 1] + within[i, 0], where[i, 0] + within[i, 1], np.uint32(where[i, 2])
        dx, dy, dz = m00 * x + m01 * y + m02, m10 * x + m11 * y + m12, m20 * x + m21 * y + m22
        nx, ny, nz = faces[face, 0], faces[face, 1], faces[face, 2]
        facing = nx * dx + ny * dy + nz * dz
        depth = (faces[face, 3] - nx * ox - ny * oy - nz * oz) / facing if facing != 0 else 0.0
        side = math.copysign(1.0, -facing)
        surface[0, i], surface[1, i], surface[2, i] = ox + depth * dx, oy + depth * dy, oz + depth * dz
        surface[3, i], surface[4, i], surface[5, i] = side * nx, side * ny, side * nz
        surface[6, i], surface[7, i], surface[8, i] = depth, faces[face, 4], abs(facing)
    return surface


@kernel
def _apply_textures(where: Array, surface: Array, pixel_rad: float, faces: Array, texels: Array, mips: Array) -> None:
    for i in range(len(where)):
        face = np.uint32(where[i, 2])
        if faces[face, 5] < 0:
            continue
        level, squared_texels = 0, (surface[6, i] * pixel_rad * faces[face, 6]) ** 2
        while squared_texels > 3 * max(surface[8, i], 0.1) and level < mips.shape[1] - 1:
            level, squared_texels = level + 1, squared_texels / 4
        texture, px, py, pz = int(faces[face, 5]), surface[0, i], surface[1, i], surface[2, i]
        start, height, width = mips[texture, level, 0], mips[texture, level, 1], mips[texture, level, 2]
        u = faces[face, 7] * px + faces[face, 8] * py + faces[face, 9] * pz + faces[face, 10]
        v = faces[face, 11] * px + faces[face, 12] * py + faces[face, 13] * pz + faces[face, 14]
        x, y = (u - np.floor(u)) * width + 0.5, (v - np.floor(v)) * height + 0.5
        if 0 <= x < width + 1 and 0 <= y < height + 1:
            right, below, x, y = int(x), int(y), x - np.floor(x), y - np.floor(y)
            left, above = (right or width) - 1, start + ((below or height) - 1) * width
            right, below = right * (right < width), start + below * (below < height) * width
            upper = texels[np.uint64(above + left)] * (1 - x) + texels[np.uint64(above + right)] * x
            lower = texels[np.uint64(below + left)] * (1 - x) + texels[np.uint64(below + right)] * x
            surface[7, i] *= upper * (1 - y) + lower * y


@kernel
def _reflect(surface: Array, sunlit: Array, lights: Array, eye: Array) -> Array:
    values = np.empty(surface.shape[1])
    sx, sy, sz, sun, fx, fy, fz, fill, glint = lights
    ox, oy, oz = eye
    for i in range(len(values)):
        nx, ny, nz, albedo = surface[3, i], surface[4, i], surface[5, i], surface[7, i]
        cosine = nx * sx + ny * sy + nz * sz
        reflected = albedo * cosine
        if glint > 0:
            dx, dy, dz = surface[0, i] - ox, surface[1, i] - oy, surface[2, i] - oz
            mirror = dx * sx + dy * sy + dz * sz - 2 * cosine * (dx * nx + dy * ny + dz * nz)
            mirror /= math.sqrt(dx * dx + dy * dy + dz * dz + 1e-30)
            # A lobe with a long tail, at half its peak 9 degrees from the mirror direction.
            reflected += glint * (0.3 + 0.7 * albedo) / (1 + 33 * (1 - mirror)) ** 2
        direct = sun * sunlit[i] * reflected
        values[i] = albedo * fill * (0.6 + 0.4 * (nx * fx + ny * fy + nz * fz)) + (direct if cosine > 0 else 0.0)
    return values


@kernel
def _accumulate(where: Array, within: Array, values: Array, top: int, left: int, light: Array, coverage: Array) -> None:
    for i in range(len(where)):
        row, column = np.uint32(top + where[i, 0]), np.uint32(left + where[i, 1])
        light[row, column] += within[i, 2] * values[i]
        coverage[row, column] += within[i, 2]
