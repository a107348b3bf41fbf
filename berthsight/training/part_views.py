"""The stored views of a target with free hinges: each rigid part alone, and the whole at a few angles."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from berthsight.geometry.edges import mesh_edges
from berthsight.geometry.hinges import Linkage
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.sphere import geodesic_sphere
from berthsight.models.views import PartViews, Stance, Views
from berthsight.numerics.arrays import Array
from berthsight.training.steps import Steps
from berthsight.training.symmetry import find_likeness
from berthsight.training.views import gather_views, take_view

# The most that the templates' angles are apart. Five to a whole turn put a flat wing, which looks alike at half a
# turn, never more than 18 degrees from one.
_STANCE_STEP_RAD, _FLAT_STEP_RAD, _MOST_STANCES = math.tau / 5, math.tau / 10, 5
# It is the bus's pose that is wanted, so it has this share of the points however small it is.
_LEAST_BUS_SHARE = 0.5


def take_part_views(linkage: Linkage, steps: Steps, seed: int) -> PartViews:
    def views_of(mesh: Mesh, name: str, vertex_parts: Array | None = None) -> Views:
        work = partial(take_view, mesh, mesh_edges(mesh, vertex_parts))
        return gather_views(steps.run(name, work, geodesic_sphere().nodes))

    names = ["the bus", *(hinge.name for hinge in linkage.hinges for _ in hinge.leaves)]
    parts = [views_of(linkage.part_mesh(part), f"Views of {name}") for part, name in enumerate(names)]
    bus, shares = parts[0], _shares(parts)
    likeness = find_likeness(linkage.mesh.with_faces(linkage.face_parts == 0), bus, np.random.default_rng(seed))
    stances = [
        _stance(angles, views_of(linkage.mesh_at(angles), f"Templates {index}", linkage.vertex_parts))
        for index, angles in enumerate(stance_angles(linkage), 1)
    ]
    return PartViews(
        edge_points=_interleaved([each.edge_points for each in parts], shares),
        surface_points=_interleaved([each.surface_points for each in parts], shares),
        bus=_stance(linkage.stored_angles, bus),
        stances=tuple(stances),
        bus_twins=np.concatenate((likeness.lookalikes, likeness.twins)),
        bus_telltales=np.take_along_axis(bus.edge_points, likeness.discriminative[..., None].astype(int), axis=1),
        bus_shadow_maps=bus.shadow_maps,
    )


def stance_angles(linkage: Linkage) -> list[Array]:
    """Besides the stored ones. All hinges turn together and the same way round, as wings that follow the sun do."""
    widest = max(hinge.high_rad - hinge.low_rad for hinge in linkage.hinges)
    count = min(math.ceil(widest / _FLAT_STEP_RAD), _MOST_STANCES)
    first, columns = linkage.leaves[0].axis, []
    for hinge in linkage.hinges:
        sense = -1 if hinge.leaves[0].axis @ first < 0 else 1
        if hinge.is_endless:
            columns.append(hinge.angle_rad + sense * _STANCE_STEP_RAD * np.arange(count))
        else:
            columns.append(np.linspace(hinge.low_rad, hinge.high_rad, 2 * count + 1)[1::2][::sense])
    return [row for row in np.column_stack(columns) if abs(row - linkage.stored_angles).max() > _FLAT_STEP_RAD / 4]


def _stance(angles: Array, views: Views) -> Stance:
    return Stance(angles, views.coarse_points, views.middles, views.core_radii_m)


def _shares(parts: Sequence[Views]) -> Array:
    sizes = np.array([each.radii_m.mean() for each in parts])
    bus = max(sizes[0] / sizes.sum(), _LEAST_BUS_SHARE)
    # Even a small leaf needs enough points to find its angle by.
    leaves = np.maximum(sizes[1:], sizes[1:].max() / 2)
    return np.array([bus, *((1 - bus) * leaves / leaves.sum())])


def _interleaved(tables: Sequence[Array], shares: Array) -> Array:
    """One table of their size, in any first columns of which each part has its share."""
    nodes, slots, columns = tables[0].shape
    result, taken = np.empty((nodes, slots, columns + 1), dtype=np.float32), np.zeros(len(tables), dtype=int)
    for slot in range(slots):
        part = int(((taken + 0.5) / shares).argmin())
        result[:, slot, :-1], result[:, slot, -1] = tables[part][:, taken[part]], part
        taken[part] += 1
    return result
