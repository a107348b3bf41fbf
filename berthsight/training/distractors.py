"""Meshes that are not quite the target, or not the target at all, for the frames that calibrate the probability."""

import math
from dataclasses import replace

import cv2
import numpy as np

from berthsight.cad import primitives
from berthsight.cad.mesh_edits import joined, without_empty_faces
from berthsight.fitting.edges.tolerance import connected_parts
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array

# Black blankets and solar cells can look no brighter than the sky, even in sunlight.
_SIDE_GREYS = (1.0, 1.0, 1.0, 1.0, 0.1, 0.003)
_PICTURE_PX, _PATCHES, _GRIDS = 256, 70, 2


def bent(mesh: Mesh, radii: float, rng: np.random.Generator) -> Mesh:
    """The mesh with smooth waves of about that height run through it."""
    places = (mesh.vertices - mesh.centre) / mesh.radius
    waves = np.sin(places @ rng.normal(scale=2.2 if radii > 0.1 else 5.0, size=(3, 6)) + rng.uniform(0, math.tau, 6))
    return replace(mesh, vertices=mesh.vertices + waves @ rng.normal(size=(6, 3)) * (radii * mesh.radius / 2))


def as_built(mesh: Mesh, tolerances_m: Array, rng: np.random.Generator) -> Mesh:
    """The mesh with each piece out of place and a little bent, by about its faces' tolerances in all."""
    parts, by_vertex = connected_parts(mesh), np.zeros((len(mesh.vertices), 1))
    by_vertex[mesh.faces] = tolerances_m[:, None, None]
    waves = (bent(mesh, 0.01, rng).vertices - mesh.vertices) / (0.01 * mesh.radius)
    return replace(
        mesh, vertices=mesh.vertices + by_vertex * (0.8 * rng.normal(size=(parts.max() + 1, 3))[parts] + 0.6 * waves)
    )


def repainted(
    mesh: Mesh, rng: np.random.Generator, side_greys: tuple[float, ...] = _SIDE_GREYS, discs: int = 0
) -> Mesh:
    """The mesh with each side in a paint of its own, and panels, cells and discs that the CAD knows nothing of."""
    places = (mesh.vertices[mesh.faces] - mesh.centre) / mesh.radius
    axis = abs(mesh.face_normals).argmax(axis=1)
    side = 2 * axis + (np.take_along_axis(places.mean(axis=1), axis[:, None], axis=1)[:, 0] > 0)
    paint = (np.exp(rng.uniform(math.log(0.08), 0, 6)) * rng.permutation(side_greys))[side]
    across = np.stack(
        [np.take_along_axis(places, (axis[:, None, None] + k) % 3, axis=2)[..., 0] for k in (1, 2)], axis=2
    )
    return replace(
        mesh,
        colours=np.repeat(paint[:, None], 3, axis=1).astype(np.float32),
        face_texture=np.zeros(len(paint), dtype=np.int32),
        corner_uv=(across / 2 + side[:, None, None] / 7).astype(np.float32),
        textures=(_markings(rng, discs),),
    )


def stranger(like: Mesh, rng: np.random.Generator) -> Mesh:
    """Some other spacecraft, of the same size and centre: a bus, up to two wings, and a few boxes and booms."""
    bus = rng.uniform(0.5, 1.5, 3)
    parts = [primitives.box(bus.tolist()) if rng.random() < 0.7 else primitives.cylinder(bus[0] / 2, 2 * bus[2])]
    span, chord = rng.uniform(0.5, 2.5), rng.uniform(0.5, 1.3)
    for side in (1, -1)[: rng.integers(3)]:
        parts.append(_moved(primitives.box((span, chord, 0.03)), np.array([side * (bus[0] + span) / 2, 0, 0])))
    for _ in range(rng.integers(3, 9)):
        size = rng.uniform(0.1, 0.45, 3) if rng.random() < 0.7 else rng.permutation([0.04, 0.04, rng.uniform(0.5, 1.2)])
        place = rng.uniform(-1, 1, 3)
        parts.append(_moved(primitives.box(size.tolist()), place / abs(place).max() * bus / 2))
    mesh = without_empty_faces(joined(parts))
    return replace(mesh, vertices=(mesh.vertices - mesh.centre) * (like.radius / mesh.radius) + like.centre)


def _moved(mesh: Mesh, shift: Array) -> Mesh:
    return replace(mesh, vertices=mesh.vertices + shift)


def _markings(rng: np.random.Generator, discs: int) -> Array:
    picture = np.full((_PICTURE_PX, _PICTURE_PX, 3), 225, dtype=np.uint8)
    for _ in range(_PATCHES):
        corner, sides = rng.integers(0, _PICTURE_PX, 2), np.exp(rng.uniform(0, 3.6, 2)).astype(int)
        cv2.rectangle(picture, corner.tolist(), (corner + sides).tolist(), [int(rng.integers(40, 256))] * 3, cv2.FILLED)
    for _ in range(_GRIDS):
        (top, left), (high, wide) = rng.integers(0, _PICTURE_PX // 2, 2), rng.integers(7, 24, 2)
        cells = picture[top : top + _PICTURE_PX // 2, left : left + _PICTURE_PX // 2]
        cells[:] = rng.integers(40, 140)
        cells[::high] = cells[1::high] = cells[:, ::wide] = cells[:, 1::wide] = 235
    for _ in range(discs):
        centre, radius = rng.integers(0, _PICTURE_PX, 2).tolist(), int(rng.integers(3, 18))
        cv2.circle(picture, centre, radius, [int(rng.integers(0, 120))] * 3, int(rng.choice([cv2.FILLED, 2])))
    return picture
