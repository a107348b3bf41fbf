"""Moving, joining and tidying meshes."""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array

# The model file carries the textures, and finer ones than this tell a camera little that the mesh's edges do not.
LARGEST_TEXTURE_PX = 512
TEXTURE_BUDGET_BYTES = 6_000_000


def transformed(mesh: Mesh, matrix: Array) -> Mesh:
    """The mesh moved by a (4, 4) affine matrix."""
    return replace(mesh, vertices=mesh.vertices @ matrix[:3, :3].T + matrix[:3, 3])


def joined(meshes: Sequence[Mesh]) -> Mesh:
    """One mesh of several. A texture that they share is stored once."""
    slots: dict[int, int] = {}
    textures: list[Array] = []
    face_texture = []
    for mesh in meshes:
        for texture in mesh.textures:
            if slots.setdefault(id(texture), len(textures)) == len(textures):
                textures.append(texture)
        face_texture.append(np.array([*(slots[id(texture)] for texture in mesh.textures), -1])[mesh.face_texture])
    offsets = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes)])
    return Mesh(
        np.concatenate([mesh.vertices for mesh in meshes]),
        np.concatenate([mesh.faces + offset for mesh, offset in zip(meshes, offsets, strict=False)]).astype(np.int32),
        np.concatenate([mesh.colours for mesh in meshes]),
        np.concatenate(face_texture).astype(np.int32),
        np.concatenate([mesh.corner_uv for mesh in meshes]),
        tuple(textures),
    )


def without_empty_faces(mesh: Mesh) -> Mesh:
    """Only the faces that have an area, and only the vertices that those use."""
    return mesh.with_faces(np.flatnonzero(mesh.face_normals.any(axis=1)))


def tidied(mesh: Mesh) -> Mesh:
    return within_texture_budget(welded(mesh))


def welded(mesh: Mesh) -> Mesh:
    """The same surface with equal vertices welded, and no face without area."""
    vertices, rows = np.unique(mesh.vertices + 0.0, axis=0, return_inverse=True)
    return without_empty_faces(replace(mesh, vertices=vertices, faces=rows.reshape(-1)[mesh.faces].astype(np.int32)))


def within_texture_budget(mesh: Mesh) -> Mesh:
    side, textures = LARGEST_TEXTURE_PX, mesh.textures
    while sum(texture.nbytes for texture in textures) > TEXTURE_BUDGET_BYTES and side > 1:
        side = side * 3 // 4
        textures = tuple(shrunk(texture, side) for texture in mesh.textures)
    return replace(mesh, textures=textures)


def shrunk(texture: Array, side_px: int) -> Array:
    """A texture with neither side longer than `side_px`. Coordinates are relative, so its shape is free."""
    size = min(texture.shape[1], side_px), min(texture.shape[0], side_px)
    return np.ascontiguousarray(cv2.resize(texture, size, interpolation=cv2.INTER_AREA))
