"""Boxes, cylinders, cones, spheres and capsules. Each is centred on the origin, and a round one stands along z."""

from collections.abc import Sequence

import numpy as np
import trimesh

from berthsight.geometry.mesh import Mesh

# A 48-sided prism is within 0.2% of its radius from round.
ROUND_SIDES = 48


def box(size_m: Sequence[float]) -> Mesh:
    shape = trimesh.creation.box(extents=size_m)
    return Mesh.untextured(shape.vertices, shape.faces)


def cylinder(radius_m: float, length_m: float, inner_radius_m: float = 0.0, sides: int = ROUND_SIDES) -> Mesh:
    """Solid, or a tube if it has an inner radius."""
    inner, outer, end = inner_radius_m, radius_m, length_m / 2
    outline = [(inner, -end), (outer, -end), (outer, end), (inner, end)]
    return _revolved(outline + outline[:1] if inner else outline, sides)


def cone(radius_m: float, length_m: float, top_radius_m: float = 0.0, sides: int = ROUND_SIDES) -> Mesh:
    """With its base at -z, and at +z a tip or a flat top."""
    end = length_m / 2
    return _revolved([(0, -end), (radius_m, -end), (top_radius_m, end), (0, end)], sides)


def sphere(radius_m: float, sides: int = ROUND_SIDES) -> Mesh:
    angles = np.linspace(0, np.pi, max(2, sides // 2) + 1)
    return _revolved([(radius_m * round(np.sin(angle), 12), -radius_m * np.cos(angle)) for angle in angles], sides)


def capsule(radius_m: float, length_m: float, sides: int = ROUND_SIDES) -> Mesh:
    """A cylinder of that length, with half a sphere on each end."""
    angles = np.linspace(0, np.pi / 2, max(1, sides // 4) + 1)
    cap = [(radius_m * np.sin(angle), radius_m * np.cos(angle) + length_m / 2) for angle in angles]
    return _revolved([(radius, -z) for radius, z in cap] + cap[::-1], sides)


def _revolved(outline: Sequence[tuple[float, float]], sides: int) -> Mesh:
    """The surface that a line of (radius, z) points sweeps. Faces on the axis have no area, and go with tidying."""
    radius, z = np.array(outline, dtype=float).T[:, :, None]
    angles = np.arange(sides) * 2 * np.pi / sides
    vertices = np.stack((radius * np.cos(angles), radius * np.sin(angles), z + 0 * angles), axis=-1)
    here = np.arange((len(outline) - 1) * sides).reshape(-1, sides)
    beside = np.roll(here, -1, axis=1)
    faces = np.stack((here, beside, beside + sides, here, beside + sides, here + sides), axis=-1)
    return Mesh.untextured(vertices.reshape(-1, 3), faces.reshape(-1, 3))
