"""Triangle meshes with colours and textures, as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from berthsight.numerics.arrays import Array

# Linear albedo of a surface whose file gives no colour.
PLAIN_ALBEDO = 0.6
# What a grey camera makes of linear red, green and blue (ITU-R BT.709).
LUMINANCE = np.array([0.2126, 0.7152, 0.0722], dtype=np.float32)
_TEXTURE_LEVELS = 8


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles in the body frame. They need not be welded, closed or consistently wound."""

    vertices: Array
    """(n, 3) float64, metres."""
    faces: Array
    """(m, 3) int32."""
    colours: Array
    """(m, 3) float32 linear RGB albedo, 0 to 1. On a textured face it multiplies the texture."""
    face_texture: Array
    """(m,) int32 index into `textures`, or -1."""
    corner_uv: Array
    """(m, 3, 2) float32 texture coordinates: u to the right, v downwards from the top row, repeating outside 0 to 1."""
    textures: tuple[Array, ...] = ()
    """(height, width, 3) uint8 sRGB images."""

    @staticmethod
    def untextured(vertices: Array, faces: Array, colours: Array | float = PLAIN_ALBEDO) -> Mesh:
        count = len(faces)
        return Mesh(
            np.ascontiguousarray(vertices, dtype=np.float64),
            np.ascontiguousarray(faces, dtype=np.int32),
            np.array(np.broadcast_to(colours, (count, 3)), dtype=np.float32, order="C"),
            np.full(count, -1, dtype=np.int32),
            np.zeros((count, 3, 2), dtype=np.float32),
        )

    def with_faces(self, chosen: Array) -> Mesh:
        """Only some of the faces, and only the vertices that those use."""
        used, faces = np.unique(self.faces[chosen], return_inverse=True)
        paint = (self.colours[chosen], self.face_texture[chosen], self.corner_uv[chosen], self.textures)
        return Mesh(self.vertices[used], faces.reshape(-1, 3).astype(np.int32), *paint)

    @cached_property
    def bounds(self) -> Array:
        """(2, 3) lowest and highest corner, metres."""
        return np.array([self.vertices.min(axis=0), self.vertices.max(axis=0)])

    @cached_property
    def centre(self) -> Array:
        """(3,) middle of the bounding box, which views are aimed at. The body frame's origin may be anywhere."""
        return self.bounds.mean(axis=0)

    @cached_property
    def radius(self) -> float:
        """Metres from `centre` to the furthest vertex."""
        return float(np.linalg.norm(self.vertices - self.centre, axis=1).max())

    @cached_property
    def face_normals(self) -> Array:
        """(m, 3) unit normals, by winding; zero for a face with no area."""
        corners = self.vertices[self.faces]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)

    @cached_property
    def grey_colours(self) -> Array:
        """(m,) float32 `colours` as a grey camera sees them."""
        return self.colours @ LUMINANCE

    @cached_property
    def face_albedo(self) -> Array:
        """(m,) float32 linear grey albedo, with a texture's averaged over four points of the face."""
        albedo = self.grey_colours.copy()
        spots = np.array([[2, 2, 2], [4, 1, 1], [1, 4, 1], [1, 1, 4]]) / 6
        for index, texture in enumerate(self.grey_textures):
            faces = np.flatnonzero(self.face_texture == index)
            uv = (spots @ self.corner_uv[faces]) % 1
            rows, columns = ((uv[..., 1 - axis] * size).astype(int) % size for axis, size in enumerate(texture.shape))
            albedo[faces] *= texture[rows, columns].mean(axis=1)
        return albedo

    @cached_property
    def is_painted(self) -> bool:
        """Whether the file says anything of how the surface looks."""
        return bool(self.textures) or float(np.ptp(self.face_albedo)) > 0.1

    @cached_property
    def grey_textures(self) -> tuple[Array, ...]:
        """The textures as float32 linear grey."""
        linear = (np.arange(256, dtype=np.float32) / 255) ** np.float32(2.2)
        return tuple(linear[texture] @ LUMINANCE for texture in self.textures)

    @cached_property
    def texture_atlas(self) -> tuple[Array, Array]:
        """The grey textures and their halvings as one float32 row, and (textures, levels, 3) start, height, width."""
        texels: list[Array] = [np.ones(1, dtype=np.float32)]
        levels, start = [], 1
        for texture in self.grey_textures:
            for level in range(_TEXTURE_LEVELS):
                height, width = (max(1, side >> level) for side in texture.shape)
                texels.append(cv2.resize(texture, (width, height), interpolation=cv2.INTER_AREA).ravel())
                levels.append((start, height, width))
                start += height * width
        return np.concatenate(texels), np.array(levels, dtype=np.int64).reshape(-1, _TEXTURE_LEVELS, 3)
