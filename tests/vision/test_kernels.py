"""Compiled loops against closed forms and plain NumPy."""

import numba
import numpy as np
import pytest
from scenes import CAMERA, errors, pose_of
from scipy.linalg import eigh
from scipy.spatial.transform import Rotation
from scipy.special import erf

from berthsight.fitting.edges import search_lines
from berthsight.fitting.edges.directional_support import least_support, support_forms
from berthsight.fitting.edges.fit import fit_edges, fit_pass
from berthsight.fitting.edges.line_scan import scan_lines
from berthsight.fitting.edges.refinement import draw_edges
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.edge_sampling import OUTLINE
from berthsight.geometry.sphere import geodesic_sphere
from berthsight.numerics.simd import GREATEST_RESPONSE, LANES, TAG_BITS, TEMPLATE_POINTS, keep_best
from berthsight.vision.lighting import NO_SUN, fit_light, shade
from berthsight.vision.signature.outline import Signature, border_of, outermost
from berthsight.vision.signature.outline_fit import fit_outline


@numba.njit
def best_of_all(table, templates, best):
    for template in range(len(templates)):
        keep_best(table, templates, template, template, best, 0)


def test_vector_sums_equal_numpys_and_do_not_overflow():
    rng = np.random.default_rng(0)
    table = rng.integers(0, GREATEST_RESPONSE + 1, (300, LANES), dtype=np.uint8)
    table[:, 0] = GREATEST_RESPONSE
    templates, best = rng.integers(0, 300, (36, TEMPLATE_POINTS), dtype=np.uint16), np.zeros((1, LANES), np.uint16)
    best_of_all(table, templates, best)
    sums = table[templates].sum(axis=1, dtype=int)
    assert np.array_equal(best[0], (sums * 2**TAG_BITS + np.arange(36)[:, None]).max(axis=0))


def test_an_ellipses_signature_runs_from_east_counter_clockwise():
    y, x = np.mgrid[:300, :300] - 150
    along, across = x * np.cos(0.5) - y * np.sin(0.5), x * np.sin(0.5) + y * np.cos(0.5)
    border, _, sums = border_of(((along / 120) ** 2 + (across / 70) ** 2 < 1).view(np.uint8))
    centroid = sums[:2] / sums[2]
    signature = Signature(outermost(border, centroid, 0.5)[0], centroid, sums[2])
    angles = np.radians(np.arange(360)) - 0.5
    assert np.allclose(signature.radii, 1 / np.hypot(np.cos(angles) / 120, np.sin(angles) / 70), atol=1.2)
    assert np.allclose(signature.centroid, 150)
    assert signature.area == pytest.approx(np.pi * 120 * 70, rel=0.002)


@pytest.mark.parametrize("angle", [0.0, 0.5, 0.8, 2.0, 4.4])
@pytest.mark.parametrize("offset", [-0.7, 0.25])
def test_a_blurred_edge_on_black_is_located_without_the_bleed_of_gamma(angle, offset):
    rows, columns = np.mgrid[: CAMERA.height, : CAMERA.width]
    across = (columns - CAMERA.cx) * np.cos(angle) + (rows - CAMERA.cy) * np.sin(angle) - offset
    image = np.rint(255 * (0.3 + 0.3 * erf(across / 0.7 / 2**0.5)) ** (1 / 2.2)).astype(np.uint8)
    point = np.array([[0, 0, 5, -np.sin(angle), np.cos(angle), 0, 1, OUTLINE]], dtype=np.float32)
    lines, origin = search_lines.empty_lines(1, 0), np.zeros(3)
    level = Pyramid(image, CAMERA)[0]
    search_lines.lay_lines(point, np.eye(3), origin, origin, image.shape, level.lens, level.clearance, 1, 4, lines)
    scan_lines(lines, 1, level.image, 1, 4, True)
    assert lines.offset[0, 0] == pytest.approx(offset, abs=0.08)


def test_the_least_supported_motion_is_the_least_generalised_eigenvalue():
    rng = np.random.default_rng(0)
    jacobian = (rng.normal(size=(6, 200)) * [[300], [300], [500], [20], [20], [3]]).astype(np.float32)
    # The first half is matched, but a roll does not move it.
    jacobian[2, :100] = 0
    gains, weights, forms = np.float32(np.arange(200) < 100) / 2, np.ones(200, np.float32), np.zeros((2, 6, 6))
    support_forms(jacobian, gains, weights, 200, forms)
    rows = jacobian.astype(float)
    rows /= np.sqrt((rows * np.linalg.solve(rows @ rows.T, rows)).sum(axis=0))
    assert least_support(forms, np.empty((0, 3))) == pytest.approx(0, abs=0.003)
    rows = np.delete(rows, 2, axis=0)
    without_roll = eigh(rows * gains @ rows.T, rows @ rows.T)[0][0]
    assert 0.2 < without_roll == pytest.approx(least_support(forms, np.array([[0.0, 0, 1]])), abs=0.003)


def test_the_simplex_finds_the_pose_that_lays_points_on_a_circle():
    y, x = np.mgrid[:201, :201] - 100
    costs = ((np.hypot(x, y) - 60) ** 2 / 400).astype(np.float32)
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    ring = np.column_stack((np.cos(angles), np.sin(angles), 0 * angles))
    _, centre, cost = fit_outline(ring, np.array([0.1, -0.08, 5.6]), 1.0, costs, 300.0, 0.1, 600)
    assert np.allclose(centre, (0, 0, 300 / 60), atol=0.03)
    assert cost < 1e-3


def test_an_edge_fit_to_a_blank_frame_stays_put_and_claims_nothing(telescope_model):
    pose = pose_of(telescope_model)
    points, blank = draw_edges(telescope_model, CAMERA, pose).points, np.zeros((CAMERA.height, CAMERA.width), np.uint8)
    fit = fit_edges(points, pose, Pyramid(blank, CAMERA)[0], np.array([fit_pass(1, 3, 400, (1, 0.4), 5, True)]))
    assert errors(fit.pose, pose)[0] < 1e-6
    assert np.degrees(np.sqrt(fit.covariance.diagonal()[:3])).min() > 3


def test_shading_is_lamberts_with_the_shadow_of_a_map_and_the_sun_is_found_again():
    sphere, rng, node, fill = geodesic_sphere(), np.random.default_rng(0), 300, 0.06
    normals = Rotation.random(200, random_state=0).apply([0, 0, 1.0])
    points = np.column_stack((0.5 * normals, normals, rng.uniform(0.2, 1, 200))).astype(np.float32)
    maps = np.full((642, 96, 96), 255, dtype=np.uint8)
    maps[node, :, :48] = 0
    tables = sphere.rotations, maps, np.zeros(3), 1.0
    lit = np.maximum(normals @ sphere.nodes[node], 0) * (normals @ sphere.rotations[node, 0] > 0)
    assert shade(points, tables, node, fill) == pytest.approx(np.sqrt(points[:, 6] * (fill + lit)), abs=1e-4)
    maps[node] = 255
    greys = 200 * np.sqrt(points[:, 6] * (fill + np.maximum(normals @ sphere.nodes[node], 0))).astype(np.float32)
    assert fit_light(points, greys, tables, NO_SUN) == pytest.approx((1, node, fill), abs=0.01)
