"""What guidance allows for a mesh that is not quite the craft."""

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.nearest_faces import face_distances
from berthsight.guidance.settings import ContactLimits
from berthsight.models.target import Port
from berthsight.numerics.arrays import Array

# Tolerances by which the hull is widened, and that must fit the lateral limit. A surface is that far out one time in
# 44, and a port that far aside one time in 7, if the camera learns nothing of where it is.
_SIGMAS = 2.0
# Tolerances are stored as float32, in which 0.05 is a little more than half of 0.1.
_ROUNDING = 1e-6


def widening_m(tolerances_m: Array | None) -> float:
    """Of the whole hull. The distance field does not say which part is nearest, so the worst decides."""
    return 0.0 if tolerances_m is None else _SIGMAS * float(tolerances_m.max())


def port_tolerance_m(mesh: Mesh, tolerances_m: Array | None, port: Port) -> float:
    """That of the nearest face; of several as near, the largest."""
    if tolerances_m is None:
        return 0.0
    if not np.ptp(tolerances_m):
        return float(tolerances_m[0])
    distances = face_distances(mesh, np.asarray(port.position_m))
    return float(tolerances_m[distances <= distances.min() + _ROUNDING * mesh.radius].max())


def check_port(name: str, tolerance_m: float, contact: ContactLimits) -> None:
    most_m = contact.lateral_offset_m / _SIGMAS
    if tolerance_m > most_m * (1 + _ROUNDING):
        raise InputError(
            f"port {name!r} is too ill known: the face nearest to it has a tolerance of {tolerance_m:g} m, and the "
            f"contact limit lateral_offset_m ({contact.lateral_offset_m:g}) allows {most_m:g}; if that part is known "
            "better, give it its own tolerance_m in a target file and retrain"
        )
