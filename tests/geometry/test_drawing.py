"""The sphere, the rasteriser and visible edges, against closed forms. The synthetic camera's tests add pyrender."""

import numpy as np
import pytest
import trimesh

from berthsight.geometry.camera import Camera
from berthsight.geometry.edge_sampling import KIND, OUTLINE, RIDGE
from berthsight.geometry.edges import edge_prominence, mesh_edges, visible_edge_points
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.geometry.sphere import geodesic_sphere, nearest_node, view_pose

CAMERA = Camera.centred(200, 160, 200)


def mesh_of(*shapes):
    whole = trimesh.util.concatenate(shapes)
    return Mesh.untextured(whole.vertices, whole.faces)


def points_of(mesh, pose):
    return visible_edge_points(mesh, mesh_edges(mesh), CAMERA, pose, 3)


def test_the_sphere_has_the_counts_of_a_thrice_bisected_icosahedron():
    sphere = geodesic_sphere()
    assert (len(sphere.nodes), len(sphere.faces), len(sphere.edges)) == (642, 1280, 1920)
    assert np.bincount(np.bincount(sphere.edges.ravel())).tolist() == [0] * 5 + [12, 630]
    assert np.allclose(np.linalg.norm(sphere.nodes, axis=1), 1)
    assert np.allclose(geodesic_sphere(4).nodes[:642], sphere.nodes)


def test_a_view_looks_at_the_centre_from_its_node_wherever_the_origin_is():
    mesh = mesh_of(trimesh.creation.box((1, 2, 3)).apply_translation((30, 0, -4)))
    pose = view_pose(mesh, geodesic_sphere().nodes[100], 9)
    assert np.allclose(pose.apply(np.array([30, 0, -4])), (0, 0, 9))
    assert nearest_node(mesh, pose) == 100


def test_a_ball_has_the_area_and_depth_of_a_ball():
    raster = rasterise(mesh_of(trimesh.creation.icosphere(4)), CAMERA, Pose(np.eye(3), np.array([0, 0, 4.0])))
    assert raster.mask.sum() == pytest.approx(np.pi * 200**2 / (4**2 - 1), rel=0.005)
    assert 1 / raster.inverse_depth.max() == pytest.approx(3, abs=0.003)


def test_a_floor_that_runs_behind_the_camera_is_clipped_and_not_lost():
    floor = Mesh.untextured(np.array([[-99, 1, -50], [99, 1, -50], [0, 1, 200.0]]), np.array([[0, 1, 2]]))
    raster = rasterise(floor, CAMERA, Pose.identity())
    rows = np.arange(90, 160)
    assert np.allclose(raster.inverse_depth[rows].T, (rows - CAMERA.cy) / CAMERA.fy, rtol=1e-4)
    assert not raster.mask[:80].any()


def test_a_box_shows_its_nine_near_edges_and_neither_diagonals_nor_hidden_ones():
    box = mesh_of(trimesh.creation.box((2, 2, 2)))
    points = points_of(box, view_pose(box, np.ones(3) / 3**0.5, 7))[:, :3]
    on_faces = np.isclose(abs(points), 1, atol=1e-5)
    assert (on_faces.sum(axis=1) == 2).all()
    edges = {tuple(row) for row in np.where(on_faces, np.rint(points), 0).astype(int).tolist()}
    assert len(edges) == 9
    assert edges.isdisjoint({(-1, -1, 0), (-1, 0, -1), (0, -1, -1)})


def test_a_cylinders_contour_is_found_however_its_faces_are_wound_or_welded():
    cylinder = trimesh.creation.cylinder(1, 3, sections=90)
    corners = cylinder.triangles.copy()
    corners[::3] = corners[::3, ::-1]
    soup = Mesh.untextured(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3))
    points = points_of(soup, view_pose(soup, np.array([1.0, 0, 0]), 8))
    sides = points[abs(points[:, 2]) < 1.4]
    assert len(sides) > 30
    assert (sides[:, KIND] == OUTLINE).all()
    # A tangent from 8 radii away touches the circle an eighth of a radius towards the camera.
    assert np.allclose(sides[:, 0], 1 / 8, atol=0.04)


def test_a_boom_that_covers_no_pixel_is_still_found_as_a_line():
    boom = mesh_of(trimesh.creation.box((3, 0.004, 0.004)))
    pose = Pose(np.eye(3), np.array([0, 0, 6.0]))
    points = points_of(boom, pose)
    assert not rasterise(boom, CAMERA, pose).mask.any()
    assert np.ptp(points[points[:, KIND] == RIDGE, 0]) > 2.8


def test_a_heap_of_slivers_and_large_faces_is_drawn_as_casting_rays_would():
    rng = np.random.default_rng(0)
    corners = rng.uniform(-1, 1, (400, 1, 3)) + rng.normal(size=(400, 3, 3)) * rng.choice([0.01, 0.4], (400, 3, 1))
    heap, camera = Mesh.untextured(corners.reshape(-1, 3), np.arange(1200).reshape(-1, 3)), Camera.centred(61, 47, 90)
    raster = rasterise(heap, camera, Pose(np.eye(3), np.array([0, 0, 4.0])))
    rays = camera.unproject(np.argwhere(np.ones((47, 61)))[:, ::-1])
    # A ray is a sum of a triangle's corners with weights that are all positive if it hits, and add up to 1/z.
    weights = np.linalg.inv((corners + np.array([0, 0, 4])).transpose(0, 2, 1)) @ rays.T
    inverse_depths = np.where((weights > 0).all(axis=1), weights.sum(axis=1), 0)
    assert np.allclose(raster.inverse_depth.ravel(), inverse_depths.max(axis=0), rtol=1e-5)
    assert np.array_equal(raster.face.ravel(), np.where(inverse_depths.any(axis=0), inverse_depths.argmax(axis=0), -1))


def test_of_two_faces_in_one_place_the_first_is_seen():
    twice = Mesh.untextured(np.array([[-1, -1, 3], [1, -1, 4], [0, 1, 5.0]]), np.array([[0, 1, 2], [0, 1, 2]]))
    assert set(np.unique(rasterise(twice, CAMERA, Pose.identity()).face)) == {-1, 0}


def test_a_sample_of_short_edges_goes_evenly_round_a_finely_cut_rim():
    disc = mesh_of(trimesh.creation.cylinder(1, 0.5, sections=3000))
    edges, spacing = mesh_edges(disc), 0.05
    starts, ends = disc.vertices[edges.where(edge_prominence(disc, edges) > spacing).ends.T]
    rim = starts[(starts[:, 2] > 0) & (ends[:, 2] > 0)]
    assert len(rim) == pytest.approx(2 * np.pi / spacing, rel=0.15)
    assert np.diff(np.sort(np.arctan2(rim[:, 1], rim[:, 0]))).max() < 8 * spacing
