"""The edges that show, in most lights, when a target is only some 60 pixels long.

At that size the mesh's own edges mislead: rails and boxes blur into a blob, and paint matters as much as shape. So
these come from small shaded pictures instead.
"""

import cv2
import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.edge_sampling import KIND, OUTLINE, WEIGHT
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import Raster
from berthsight.geometry.sphere import geodesic_sphere
from berthsight.numerics.arrays import Array
from berthsight.vision.surface import ALBEDO, NORMAL, surface_points

_BORDER_PX = 8
# Suns all round the camera's side of the target, each with its own grey of background.
_CORNERS = geodesic_sphere(0).nodes
_SUNS = _CORNERS[_CORNERS[:, 2] < 0.1].astype(np.float32)
_SKIES = np.resize(np.array([0.0, 0.8, 0.45, 0.0], dtype=np.float32), len(_SUNS))
_FILL = 0.06
# The change of grey, from 0 to 1, over two pixels at which an edge counts half.
_FAINT = 0.07


def coarse_edge_points(mesh: Mesh, window: Camera, pose: Pose, raster: Raster, shrink: float) -> Array:
    """(n, 8) edge points, weighted by how steadily they show in the drawing shrunk by a factor."""
    rows, columns = np.nonzero(raster.mask)
    surface = surface_points(mesh, window, pose, raster, rows, columns)
    light = np.maximum(surface[:, NORMAL : NORMAL + 3] @ (_SUNS @ pose.rotation).T.astype(np.float32), 0) + _FILL
    pictures = np.empty((window.height + 2 * _BORDER_PX, window.width + 2 * _BORDER_PX, len(_SUNS)), dtype=np.float32)
    pictures[:] = _SKIES
    typical = max(float(surface[:, ALBEDO].mean()), 1e-3)
    pictures[rows + _BORDER_PX, columns + _BORDER_PX] = np.sqrt(surface[:, ALBEDO, None] * light * (0.5 / typical))
    small = np.dstack(
        [cv2.resize(part, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA) for part in np.dsplit(pictures, 2)]
    )
    gradient = (cv2.Sobel(small, cv2.CV_32F, 1, 0) + 1j * cv2.Sobel(small, cv2.CV_32F, 0, 1)) / 4
    doubled = (gradient**2 / (abs(gradient) ** 2 + _FAINT**2)).mean(axis=2)
    steady, steep = abs(doubled), abs(gradient).mean(axis=2)

    # Keep the crest of each edge.
    y, x = np.nonzero(steady[1:-1, 1:-1] >= 0.3 * steady.max())
    y, x = y + 1, x + 1
    normal = np.exp(0.5j * np.angle(doubled[y, x]))
    dx, dy = np.rint(normal.real).astype(int), np.rint(normal.imag).astype(int)
    before, here, after = steep[y - dy, x - dx], steep[y, x], steep[y + dy, x + dx]
    offset = np.clip(0.5 * (after - before) / np.maximum(2 * here - before - after, 1e-6), -0.5, 0.5)
    crest = (here >= before) & (here >= after)
    pixels = (np.column_stack((x + offset * dx, y + offset * dy))[crest] + 0.5) / shrink - 0.5 - _BORDER_PX

    nearest = cv2.dilate(raster.inverse_depth, np.ones((7, 7), dtype=np.uint8))
    at = np.clip(np.rint(pixels).astype(int), 0, (window.width - 1, window.height - 1))
    inverse_depth = np.maximum(nearest[at[:, 1], at[:, 0]], raster.inverse_depth[rows, columns].min())
    points = np.empty((len(pixels), 8), dtype=np.float32)
    points[:, :3] = pose.inverse().apply(window.unproject(pixels) / inverse_depth[:, None])
    points[:, 3:6] = np.column_stack((-normal.imag, normal.real, 0 * offset))[crest] @ pose.rotation
    points[:, WEIGHT], points[:, KIND] = steady[y, x][crest], OUTLINE
    return points
