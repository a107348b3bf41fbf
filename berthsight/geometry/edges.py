"""The edges of a mesh that can show in an image, and points along those that a pose leaves visible."""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.edge_sampling import sample_edges
from berthsight.geometry.edge_stretches import stretches_in_view
from berthsight.geometry.hinges import HingedPose, Linkage
from berthsight.geometry.joints import turn_points
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import NEAR_PLANE_RADII, Raster, rasterise
from berthsight.geometry.window import window_on
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief

# Vertices closer than this share of the mesh's radius are one vertex.
_WELD_RADII = 1e-5
# Faces that meet at less than this are facets of one smooth surface.
_CREASE_RAD = math.radians(25)
# Faces that meet at less than this lie in one plane, and their shared side can never be a contour.
_FLAT_RAD = math.radians(0.5)
# Albedos that differ by this share of their sum make an edge even in one plane.
_COLOUR_CONTRAST = 0.15
# A hinged target's pose rests on its bus, whose points are closer together by this factor.
_BUS_SPACING = 0.7
# The multiples of this have fractions that are spread more evenly than random ones.
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class MeshEdges:
    """Sides of faces that can be contours or creases."""

    ends: Array
    """(e, 2) int32 vertices."""
    wings: Array
    """(e, 2) int32 far corners of the two faces, which tell a contour; -1 for an edge that can show from any side."""

    def where(self, chosen: Array) -> "MeshEdges":
        """Those that (e,) flags choose."""
        return MeshEdges(*_chosen(self.ends, self.wings, chosen))


def mesh_edges(mesh: Mesh, vertex_parts: Array | None = None) -> MeshEdges:
    """Find the edges, however the mesh is welded or wound. Vertices of different parts are never taken for one."""
    grid = np.round((mesh.vertices - mesh.centre) / (_WELD_RADII * mesh.radius)).astype(np.int64)
    grid = grid if vertex_parts is None else np.column_stack((grid, vertex_parts))
    _, first, welded = np.unique(grid, axis=0, return_index=True, return_inverse=True)
    faces = first[welded.ravel()][mesh.faces]
    corners = np.sort(faces, axis=1)
    kept = np.unique(corners, axis=0, return_index=True)[1]
    kept = kept[(np.diff(corners[kept], axis=1) > 0).all(axis=1)]
    sides = faces[kept][:, [[0, 1, 2], [1, 2, 0], [2, 0, 1]]].reshape(-1, 3)
    sides[:, :2].sort(axis=1)
    order = np.lexsort((sides[:, 1], sides[:, 0]))
    sides, owners = sides[order], np.repeat(kept, 3)[order]
    _, starts, counts = np.unique(sides[:, 0] * len(grid) + sides[:, 1], return_index=True, return_counts=True)
    seconds = starts + (counts > 1)
    ends, wings = sides[starts, :2], np.column_stack((sides[starts, 2], sides[seconds, 2]))

    origin = mesh.vertices[ends[:, 0]]
    along = mesh.vertices[ends[:, 1]] - origin
    left, right = (np.cross(along, mesh.vertices[wing] - origin) for wing in wings.T)
    fold = np.arctan2(np.linalg.norm(np.cross(left, right), axis=1), -(left * right).sum(axis=1))
    one, other = mesh.face_albedo[owners[starts]], mesh.face_albedo[owners[seconds]]
    textures = mesh.face_texture[owners[starts]], mesh.face_texture[owners[seconds]]
    one_picture = (textures[0] == textures[1]) & (textures[0] >= 0)
    recoloured = (abs(one - other) > _COLOUR_CONTRAST * (one + other)) & ~one_picture
    sharp = (counts != 2) | (fold > _CREASE_RAD) | recoloured
    wings[sharp] = -1
    useful = sharp | (fold > _FLAT_RAD)
    return MeshEdges(ends[useful].astype(np.int32), wings[useful].astype(np.int32))


def edge_prominence(mesh: Mesh, edges: MeshEdges) -> Array:
    """(e,) metres: each edge's length over a fixed fraction, the fractions being spread evenly from 0 to 1.

    Of the edges shorter than some length, those whose prominence exceeds it are a fair sample, one to that length.
    """
    lengths = np.linalg.norm(mesh.vertices[edges.ends[:, 0]] - mesh.vertices[edges.ends[:, 1]], axis=1)
    return lengths / (np.arange(1, len(lengths) + 1) * _GOLDEN % 1)


def visible_edge_points(
    mesh: Mesh, edges: MeshEdges, window: Camera, pose: Pose, spacing_px: float, raster: Raster | None = None
) -> Array:
    """(n, 8) float32 points on the edges that an ideal camera sees, about `spacing_px` apart.

    The columns are `edge_sampling`'s. Any first part of the rows is spread over the whole target. Pass `raster` if the
    mesh is drawn already.
    """
    points = _sampled(mesh, edges, window, pose, spacing_px, raster or rasterise(mesh, window, pose))
    return points[np.argsort(_ranks(points))]


def visible_part_points(
    linkage: Linkage, mesh: Mesh, edges: MeshEdges, window: Camera, pose: Pose, spacing_px: float
) -> Array:
    """`visible_edge_points` of `linkage.mesh_of(pose)`. For a hinged pose they are (n, 9), as `joints` keeps them."""
    if not isinstance(pose, HingedPose):
        return visible_edge_points(mesh, edges, window, pose, spacing_px)
    raster, parts, found = rasterise(mesh, window, pose), linkage.vertex_parts.take(edges.ends[:, 0]), []
    for part in range(1 + len(linkage.leaves)):
        spacing = spacing_px if part else _BUS_SPACING * spacing_px
        points = _sampled(mesh, edges.where(parts == part), window, pose, spacing, raster)
        found.append(np.column_stack((points, np.full(len(points), part, dtype=np.float32))))
    placed = np.vstack(found)
    placed = placed[np.argsort(_ranks(placed))]
    turn_points(placed, pose.joints, 2 * linkage.stored_angles - pose.angles_rad, stored := np.empty_like(placed))
    return stored


def _sampled(mesh: Mesh, edges: MeshEdges, window: Camera, pose: Pose, spacing_px: float, raster: Raster) -> Array:
    view = (raster.inverse_depth, raster.face, window.packed, np.ascontiguousarray(pose.rotation))
    frustum = (window.packed, NEAR_PLANE_RADII * mesh.radius, raster.face.shape)
    stretches = stretches_in_view(edges.ends, edges.wings, raster.points, raster.screen, *frustum)
    return sample_edges(stretches, mesh.vertices, (mesh.face_normals, mesh.face_albedo), view, float(spacing_px))


def edge_pixels(mesh: Mesh, edges: MeshEdges, camera: Camera, pose: Pose) -> Array:
    """(n, 2) pixels along the visible edges, through the camera's lens, for drawing."""
    window = window_on(mesh, camera, pose, 1000)
    if window is None:
        return np.empty((0, 2))
    pixels = camera.project(pose.apply(visible_edge_points(mesh, edges, window, pose, 1.5)[:, :3]))
    return pixels[((pixels >= 0) & (pixels <= (camera.width - 1, camera.height - 1))).all(axis=1)]


@brief
def _chosen(ends: Array, wings: Array, chosen: Array) -> tuple[Array, Array]:
    """With no branch, which NumPy's indexing would guess wrongly."""
    new_ends, new_wings, count = np.empty_like(ends), np.empty_like(wings), np.uint64(0)
    for i in range(len(chosen)):
        for side in range(2):
            new_ends[count, side], new_wings[count, side] = ends[i, side], wings[i, side]
        count += np.uint64(chosen[i])
    return new_ends[:count], new_wings[:count]


@brief
def _ranks(points: Array) -> Array:
    """A golden-ratio shuffle in which weightier points tend to come first."""
    ranks = np.empty(len(points))
    for i in range(len(points)):
        ranks[i] = ((i + 1) * _GOLDEN % 1.0) / points[i, 6] ** 2
    return ranks
