"""A mesh in random paint and random light. Nothing here is true to physics, only varied enough to hold the truth."""

import math
from typing import NamedTuple

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.geometry.rotations import turn_from_z
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.training.network.textures import TEXTURE_PX, Textures, log_uniform
from berthsight.vision.surface import ALBEDO, NORMAL

# A side is one of the six ways that a surface can face, on either side of a random plane.
_SIDES = 12
# The sun's depth map: its side, its distance in half sides, and how far behind it a point is still lit, in its pixels.
_SHADOW_PX, _SUN_DISTANCE, _SHADOW_BIAS_PX = 128, 60.0, 3.0
# The share of frames that are lit from all round, as in a room or over the sunlit Earth.
_SOFT_SHARE = 0.12
# The most decals on a craft, and their radii in half sides.
_DECALS, _DECAL_RADII = 3, (0.04, 0.3)


class _Paint(NamedTuple):
    """Arrays have an entry for each side."""

    albedos: Array
    patterns: Array
    """Indices into `Textures.paints`."""
    pattern_share: float
    crinkles: Array
    glints: Array
    own_share: float
    """How much of the CAD's own paint shows."""
    plane: Array
    """(4,) the plane that halves the sides."""
    texels_a_metre: float
    offset: int


class _Decals(NamedTuple):
    """Discs, rings and plates that the CAD lacks. One can pass for the very fitting that tells two sides apart."""

    centres: Array
    radii: Array
    """(n, 2) inner and outer."""
    square: Array
    factors: Array
    """On the light that leaves the surface."""


class _Lights(NamedTuple):
    """In the body frame. The first casts the shadow."""

    directions: Array
    halfways: Array
    powers: Array
    shininess: float
    ambient: float
    shadow_map: Array
    sun_from_body: Array
    """(3, 4) to the depth map's column, row and depth."""
    shadow_bias: float


def shade_randomly(
    mesh: Mesh, points: Array, pose: Pose, half_side_m: float, textures: Textures, rng: np.random.Generator
) -> Array:
    """(n,) float32 light from (n, 7) `surface_points`, which lie within about `half_side_m` of each other's middle."""
    middle = points[::16, :3].mean(axis=0, dtype=np.float64)
    paint, lights = (
        _paint(mesh, middle, half_side_m, len(textures.paints), rng),
        _lights(mesh, pose, middle, half_side_m, rng),
    )
    light = _shade(points, paint, lights, textures.paints, textures.crinkles[rng.integers(len(textures.crinkles))])
    _stick(_decals(points[::8], half_side_m, rng), points, light)
    return light


def _decals(points: Array, half_side_m: float, rng: np.random.Generator) -> _Decals:
    """Half of them are in the middle of a face, as fittings so often are."""
    count = rng.integers(_DECALS + 1)
    places, normals = points[:, :3].astype(np.float64), points[:, NORMAL : NORMAL + 3]
    centres = np.empty((count, 3))
    for index, chosen in enumerate(rng.integers(len(points), size=count)):
        heights = (places - places[chosen]) @ normals[chosen]
        face = places[(normals @ normals[chosen] > 0.9) & (abs(heights) < 0.03 * half_side_m)]
        centres[index] = face.mean(axis=0) if len(face) and rng.random() < 0.5 else places[chosen]
    outer = half_side_m * np.array([log_uniform(rng, *_DECAL_RADII) for _ in range(count)])
    inner = outer * rng.uniform(0.5, 0.9, count) * (rng.random(count) < 0.25)
    factors = np.exp(rng.uniform(-3.5, 1.5, count))
    return _Decals(centres, np.column_stack((inner, outer)), rng.random(count) < 0.35, factors)


@kernel
def _stick(decals: _Decals, points: Array, light: Array) -> None:
    for k in range(len(decals.centres)):
        centre = decals.centres[k]
        for i in range(len(points)):
            x, y, z = abs(points[i, 0] - centre[0]), abs(points[i, 1] - centre[1]), abs(points[i, 2] - centre[2])
            away = max(x, y, z) if decals.square[k] else math.sqrt(x * x + y * y + z * z)
            if decals.radii[k, 0] <= away < decals.radii[k, 1]:
                light[i] *= decals.factors[k]


def _paint(mesh: Mesh, middle: Array, half_side_m: float, patterns: int, rng: np.random.Generator) -> _Paint:
    def some(share: float) -> Array:
        return rng.random(_SIDES) < share

    albedos, pattern_share, own_share = np.exp(rng.normal(0, rng.uniform(0, 1.1), _SIDES)), 1.0, 0.0
    crinkles, style = rng.uniform(0, 0.45, _SIDES) * some(0.55), rng.random()
    if style < (0.55 if mesh.is_painted else 0.17):
        own_share, pattern_share = rng.uniform(0.6, 1), rng.random() ** 2
        albedos, crinkles = albedos**pattern_share, crinkles * rng.random()
    elif rng.random() < 0.7:
        # Black blankets and solar cells.
        albedos *= np.where(some(rng.uniform(0.4, 0.9)), np.exp(rng.uniform(-7, -2.5, _SIDES)), 1)
    glints = np.exp(rng.uniform(-3.5, 1.8, _SIDES)) * some(0.5) * np.minimum(albedos, 1) ** rng.random()
    if pattern_share < 0.25:
        glints[:], crinkles[:] = glints[0], crinkles[0]
    normal = rng.normal(size=3) if rng.random() < 0.3 else np.eye(3)[rng.integers(3)]
    plane = np.append(normal, normal @ middle + half_side_m * (rng.uniform(-0.5, 0.5) if rng.random() < 0.55 else 99))
    chosen, texels = rng.integers(patterns, size=_SIDES), rng.uniform(60, 150) / half_side_m
    offset = int(rng.integers(1 << 20, 1 << 21))
    return _Paint(albedos, chosen, pattern_share, crinkles, glints, own_share, plane, texels, offset)


def _lights(mesh: Mesh, pose: Pose, middle: Array, half_side_m: float, rng: np.random.Generator) -> _Lights:
    directions = rng.normal(size=(rng.integers(1, 4), 3))
    directions[:, 2] = rng.uniform(-0.5, 0.9, len(directions)) - abs(directions[:, 2])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    halfways = directions - (0, 0, 1.0001)
    halfways /= np.linalg.norm(halfways, axis=1, keepdims=True)
    directions, halfways = directions @ pose.rotation, halfways @ pose.rotation
    powers = np.exp(rng.uniform(-6, 0, len(directions)))
    powers[0] = 1
    shadow_map, sun_from_body = np.zeros((1, 1), dtype=np.float32), np.zeros((3, 4))
    pixel_m = 2.8 * half_side_m / _SHADOW_PX
    if rng.random() < 0.7:
        rotation, distance = turn_from_z(-directions[0]).T, _SUN_DISTANCE * half_side_m
        sun = Pose(rotation, np.array([0, 0, distance]) - rotation @ middle)
        camera = Camera.centred(_SHADOW_PX, _SHADOW_PX, distance / pixel_m)
        shadow_map = rasterise(mesh, camera, sun).inverse_depth
        sun_from_body = camera.matrix @ np.column_stack((sun.rotation, sun.translation))
    shininess, ambient = log_uniform(rng, 3, 120), log_uniform(rng, 0.0004, 0.35)
    if rng.random() < _SOFT_SHARE:
        ambient = rng.uniform(0.2, 1.2)
    return _Lights(
        directions, halfways, powers, shininess, ambient, shadow_map, sun_from_body, _SHADOW_BIAS_PX * pixel_m
    )


@kernel
def _shade(points: Array, paint: _Paint, lights: _Lights, patterns: Array, crinkle: Array) -> Array:
    result, sun, plane = np.empty(len(points), dtype=np.float32), lights.sun_from_body, paint.plane
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        nx, ny, nz = points[i, NORMAL], points[i, NORMAL + 1], points[i, NORMAL + 2]
        axis = 0 if abs(nx) >= max(abs(ny), abs(nz)) else 1 if abs(ny) >= abs(nz) else 2
        side = 2 * axis + (points[i, NORMAL + axis] > 0) + 6 * (plane[0] * x + plane[1] * y + plane[2] * z > plane[3])
        u = int((y if axis == 0 else x) * paint.texels_a_metre + paint.offset + 37 * side) % TEXTURE_PX
        v = int((y if axis == 2 else z) * paint.texels_a_metre + paint.offset // 2 + 91 * side) % TEXTURE_PX
        albedo = paint.albedos[side] * (1 + paint.pattern_share * (patterns[paint.patterns[side], u, v] - 1))
        albedo *= 1 + paint.own_share * (points[i, ALBEDO] - 1) if paint.own_share < 0.8 else points[i, ALBEDO]
        rough = paint.crinkles[side]
        nx, ny, nz = nx + rough * crinkle[u, v, 0], ny + rough * crinkle[u, v, 1], nz + rough * crinkle[u, v, 2]
        scale = 1 / math.sqrt(nx * nx + ny * ny + nz * nz + 1e-9)

        depth = sun[2, 0] * x + sun[2, 1] * y + sun[2, 2] * z + sun[2, 3] + 1e-30
        column = int((sun[0, 0] * x + sun[0, 1] * y + sun[0, 2] * z + sun[0, 3]) / depth + 0.5)
        row = int((sun[1, 0] * x + sun[1, 1] * y + sun[1, 2] * z + sun[1, 3]) / depth + 0.5)
        mapped = min(row, column) >= 0 and max(row, column) < len(lights.shadow_map)
        shadowed = mapped and lights.shadow_map[row, column] * (depth - lights.shadow_bias) > 1

        total = lights.ambient * albedo
        for k in range(1 if shadowed else 0, len(lights.powers)):
            facing = (
                nx * lights.directions[k, 0] + ny * lights.directions[k, 1] + nz * lights.directions[k, 2]
            ) * scale
            if facing > 0:
                off = 1 - (nx * lights.halfways[k, 0] + ny * lights.halfways[k, 1] + nz * lights.halfways[k, 2]) * scale
                fall = 1 / (1 + off * lights.shininess / 4) ** 2
                total += lights.powers[k] * (albedo * facing + paint.glints[side] * fall * fall)
        result[i] = total
    return result
