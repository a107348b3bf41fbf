"""The pieces of a CAD file as a part of a target has them: in metres, and on the hinges that the file declares."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from berthsight.cad.formats.scene import Cad, Piece
from berthsight.cad.hinged_pieces import MountedPiece, turned
from berthsight.cad.target_schema import HingeTable

_log = logging.getLogger(__name__)


def chosen_scale(file: Path, cad: Cad, choices: Sequence[tuple[str, float | None]]) -> float:
    """The first of the named choices of metres per unit that was made, or else the file's. Says what it overrides."""
    made = [(name, scale) for name, scale in (*choices, ("the file", cad.metres_per_unit)) if scale]
    if len(made) > 1 and not math.isclose(made[0][1], made[1][1], rel_tol=1e-6):
        (name, scale), (other, stated) = made[:2]
        across = float(np.ptp(np.vstack([piece.mesh.bounds for piece in cad.pieces]), axis=0).max())
        _log.warning(
            "%s: %s gives its unit as %g m; %s makes that %g m, so it is %.4g m across and not %.4g m",
            *(file, other, stated, name, scale, across * scale, across * stated),
        )
    return made[0][1] if made else 1.0


def mounted_pieces(path: Path, pieces: Sequence[Piece], scale: float, taken_names: set[str]) -> list[MountedPiece]:
    """Each joint becomes a free hinge. One whose name an earlier file has taken gets a number, and turns apart."""
    result = [MountedPiece(p.names, replace(p.mesh, vertices=p.mesh.vertices * scale)) for p in pieces]
    joints = [piece.joint for piece in pieces]
    names: dict[str, str] = {}
    for joint in (joint for joint in dict.fromkeys(joints) if joint):
        if joint.name not in names:
            numbered = (joint.name, *(f"{joint.name}_{number}" for number in range(2, len(taken_names) + 3)))
            names[joint.name] = next(name for name in numbered if name not in taken_names)
            taken_names.add(names[joint.name])
        low, high = map(math.degrees, joint.range_rad)
        table = HingeTable(
            name=names[joint.name],
            axis=joint.axis.tolist(),
            point_m=(joint.point * scale).tolist(),
            range_deg=[low, high],
            angle_deg=math.degrees(joint.rest_rad),
        )
        result = turned(path, result, {piece for piece, own in zip(result, joints, strict=True) if own is joint}, table)
    return result
