"""The pieces of a target as one mesh, with its hinges and the tolerance of each face."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from berthsight.cad.hinged_pieces import Mount, MountedPiece, hinges_of, rigid_bodies
from berthsight.cad.mesh_edits import joined, welded, within_texture_budget
from berthsight.cad.simplify import GOAL_FACES, LARGE_FACES, simplified
from berthsight.errors import InputError
from berthsight.geometry.hinges import Hinge
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array

# A patch of a large mesh is not simplified below this.
_FEW_FACES = 1000


class Surface(NamedTuple):
    mesh: Mesh
    hinges: tuple[Hinge, ...]
    tolerances_m: Array | None
    """(faces,) float32; None if no piece states one."""


def surface_of(path: Path, pieces: Sequence[MountedPiece]) -> Surface:
    """A patch is all of one rigid body that has one tolerance.

    Each is welded and simplified by itself, so that no face joins two. A piece that states no tolerance takes the
    largest of the others'.
    """
    if not pieces:
        raise InputError(f"{path} leaves out every part, so there is nothing to see")
    on_mounts = rigid_bodies(pieces)
    if not on_mounts[None]:
        raise InputError(f"{path} has every face on a free hinge, and so no bus; give the hinge nodes or boxes_m")
    largest = max((piece.tolerance_m for piece in pieces if piece.tolerance_m is not None), default=None)
    meshes: dict[tuple[Mount | None, float | None], list[Mesh]] = {}
    for mount, own in on_mounts.items():
        for piece in own:
            meshes.setdefault((mount, largest if piece.tolerance_m is None else piece.tolerance_m), []).append(
                piece.mesh
            )
    with np.errstate(all="ignore"):
        patches = {key: joined(each) for key, each in meshes.items()}
        if not all(np.abs(patch.vertices).max() < 1e30 for patch in patches.values()):
            raise InputError(f"{path} has a vertex too far out to be a length; is the file damaged, or --scale wrong?")
        patches = {key: welded(patch) for key, patch in patches.items()}
    if not any(len(patch.faces) for (mount, _), patch in patches.items() if mount is None):
        raise InputError(f"{path} is empty of surface: none of its faces has any area")
    if (count := sum(len(patch.faces) for patch in patches.values())) > LARGE_FACES:
        patches = {
            key: simplified(patch, max(GOAL_FACES * len(patch.faces) // count, _FEW_FACES))
            if len(patch.faces) > _FEW_FACES
            else patch
            for key, patch in patches.items()
        }
    bodies = {mount: _as_one([patch for key, patch in patches.items() if key[0] is mount]) for mount in on_mounts}
    counts = [len(patch.faces) for patch in patches.values()]
    with np.errstate(over="ignore"):
        tolerances = None if largest is None else np.repeat(np.array([key[1] for key in patches], np.float32), counts)
    return Surface(within_texture_budget(_as_one(list(bodies.values()))), hinges_of(path, bodies), tolerances)


def _as_one(meshes: Sequence[Mesh]) -> Mesh:
    return joined(meshes) if len(meshes) > 1 else meshes[0]
