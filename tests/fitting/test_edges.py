"""The edge fit and its parts, against closed forms and plain NumPy."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hinged import hinged_frame
from scenes import CAMERA, errors, pose_of, spun
from scipy.linalg import eigh
from scipy.special import erf

from berthsight.fitting.edges import search_lines
from berthsight.fitting.edges.directional_support import least_support, support_forms
from berthsight.fitting.edges.fit import fit_edges, fit_pass
from berthsight.fitting.edges.line_scan import scan_lines
from berthsight.fitting.edges.refinement import draw_edges, polish
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.edge_sampling import OUTLINE
from berthsight.geometry.hinges import body_points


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


def test_an_edge_fit_to_a_blank_frame_stays_put_and_claims_nothing(telescope_model):
    pose = pose_of(telescope_model)
    points, blank = draw_edges(telescope_model, CAMERA, pose).points, np.zeros((CAMERA.height, CAMERA.width), np.uint8)
    fit = fit_edges(points, pose, Pyramid(blank, CAMERA)[0], np.array([fit_pass(1, 3, 400, (1, 0.4), 5, True)]))
    assert errors(fit.pose, pose)[0] < 1e-6
    assert np.degrees(np.sqrt(fit.covariance.diagonal()[:3])).min() > 3


def test_the_joint_fit_moves_the_angle_and_its_covariance_allows_for_it(hinged_model):
    model, truth = hinged_model, pose_of(hinged_model)
    pyramid = Pyramid(hinged_frame(model, truth, 70), CAMERA)
    start = model.linkage.posed(spun(model, truth, 0.7), np.radians([67.5]))
    edges = draw_edges(model, CAMERA, start)
    free = polish(model, pyramid, edges, start)
    assert math.degrees(free.pose.angles_rad[0]) == pytest.approx(70, abs=0.7)
    assert errors(free.pose, truth)[0] < 0.4
    # The array alone pins a rigid target down, but says nothing of a bus that may turn about its line.
    edges = replace(edges, points=edges.points[edges.points[:, -1] > 0])
    free = polish(model, pyramid, edges, free.pose)
    frozen = replace(edges, points=np.ascontiguousarray(body_points(edges.points, free.pose)[:, :8]))
    held = polish(model, pyramid, frozen, free.pose)
    line = truth.rotation @ model.hinges[0].leaves[0].axis
    assert line @ free.covariance[:3, :3] @ line > 10 * line @ held.covariance[:3, :3] @ line
