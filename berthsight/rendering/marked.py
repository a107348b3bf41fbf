"""A mesh with its markers on it, as faces."""

from collections.abc import Sequence

import numpy as np

from berthsight.cad.mesh_edits import joined
from berthsight.geometry.mesh import Mesh
from berthsight.models.markers import marker_cells
from berthsight.models.target import Marker
from berthsight.numerics.arrays import Array

_WHITE_ALBEDO, _BLACK_ALBEDO = 0.8, 0.03
# The white plate stands off its place by this share of the marker's side, and the black cells by twice that, so that
# neither is lost in a face that it lies on.
_LIFT_SIDES = 5e-4
_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def with_markers(mesh: Mesh, markers: Sequence[Marker]) -> Mesh:
    """Each is on a white plate that is one cell wider all round. The mesh's own faces keep their numbers."""
    pieces = [mesh]
    for marker in markers:
        white = marker_cells(marker)
        rows, columns = np.nonzero(~white)
        cells = (np.column_stack((columns, rows))[:, None] + _SQUARE) / len(white)
        plate = (_SQUARE[None] * (len(white) + 2) - 1) / len(white)
        pieces += [_squares(marker, plate, 1, _WHITE_ALBEDO), _squares(marker, cells, 2, _BLACK_ALBEDO)]
    return joined(pieces) if markers else mesh


def _squares(marker: Marker, corners: Array, layer: int, albedo: float) -> Mesh:
    """`corners` are (n, 4, 2), rightwards and downwards from the top left of the black square, in its sides."""
    top_left, top_right, _, bottom_left = marker.corners_m
    origin = top_left + layer * _LIFT_SIDES * marker.side_m * marker.axis
    vertices = origin + corners.reshape(-1, 2) @ np.array([top_right - top_left, bottom_left - top_left])
    faces = 4 * np.arange(len(corners))[:, None, None] + [[0, 2, 1], [0, 3, 2]]
    return Mesh.untextured(vertices, faces.reshape(-1, 3), albedo)
