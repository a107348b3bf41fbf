"""Compiled loops against closed forms and plain NumPy."""

import numba
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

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


def test_the_simplex_finds_the_pose_that_lays_points_on_a_circle():
    y, x = np.mgrid[:201, :201] - 100
    costs = ((np.hypot(x, y) - 60) ** 2 / 400).astype(np.float32)
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    ring = np.column_stack((np.cos(angles), np.sin(angles), 0 * angles))
    _, centre, cost = fit_outline(ring, np.array([0.1, -0.08, 5.6]), 1.0, costs, 300.0, 0.1, 600)
    assert np.allclose(centre, (0, 0, 300 / 60), atol=0.03)
    assert cost < 1e-3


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
