"""The solver and each modality's equations, against finite differences and SciPy."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hinged import hinged_frame
from scenes import CAMERA, errors, frame_of, is_near, pose_of, spun, turning
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from berthsight import Frame, Pipeline
from berthsight.fitting.belief import Cells, Regions
from berthsight.fitting.edges.fit import Edges, fit_edges, fit_pass
from berthsight.fitting.edges.hinge_rows import fill_hinge_rows
from berthsight.fitting.edges.refinement import draw_edges
from berthsight.fitting.edges.search_lines import empty_lines, lay_lines
from berthsight.fitting.landmarks.patches import MATCH_COLUMNS, SCORE, XX, XY, YY, U, V
from berthsight.fitting.landmarks.sighting import Landmarks, Sighting
from berthsight.fitting.pyramid import Pyramid
from berthsight.fitting.solver import OWN_CAMERA, adjoint, solve
from berthsight.geometry.hinges import HingedPose, body_points
from berthsight.geometry.pose import Pose
from berthsight.models.network import GRID, REGIONS
from berthsight.numerics.arrays import Array
from berthsight.vision import joint_fit

PRECISE = np.array([fit_pass(1, 3, 600, (1.0, 0.4), 5, precise=True)] * 4)
ELSEWHERE = Pose.from_rotation_vector([0.4, -0.7, 1.1], [0.5, -2.0, 1.5])


def differences(function, steps):
    """The Jacobian at zero, by central differences."""
    return np.column_stack([(function(step) - function(-step)) / (2 * step.sum()) for step in np.diag(steps)])


def moved(pose, pivot, step):
    """By a turn about the pivot, a shift, and any change of angles."""
    turn = Rotation.from_rotvec(step[:3]).as_matrix()
    rigid = turn @ pose.rotation, turn @ (pose.translation - pivot) + pivot + step[3:6]
    return HingedPose(*rigid, pose.angles_rad + step[6:], pose.joints) if len(step) > 6 else Pose(*rigid)


def whitened(matrix, information):
    """It is the identity if the two are equal, and every entry counts alike whatever its units."""
    root = np.linalg.inv(np.linalg.cholesky(information))
    return root @ matrix @ root.T


def gradients_slope(modality, pose, pivot, steps):
    """How fast the gradient falls as the pose moves, over the information, which claims to be that."""
    nothing = np.zeros((len(steps), len(steps) + 1))
    slope = differences(lambda step: modality.equations(moved(pose, pivot, step), pivot, 0, nothing)[0, :, -1], steps)
    return whitened(-slope, modality.equations(pose, pivot, 0, nothing)[0, :, :-1])


@dataclass
class Beacons:
    """A modality of the tests' own: points of the body, each measured in a sensor's frame."""

    body_m: Array
    measured_m: Array
    deviation_m: float
    sensor_from_camera: Pose = OWN_CAMERA

    def misses(self, sensor_from_body):
        return (self.measured_m - sensor_from_body.apply(self.body_m)).ravel() / self.deviation_m

    def equations(self, sensor_from_body, pivot, iteration, others):
        rows = -differences(lambda step: self.misses(moved(sensor_from_body, pivot, step)), np.full(6, 1e-6))
        found = np.zeros((3, *others.shape))
        found[0] = rows.T @ np.column_stack((rows, self.misses(sensor_from_body)))
        return found


@pytest.fixture(params=["rigid", "hinged"])
def seen(request):
    """A model, its true pose, the edge points there, and the frame's finest level."""
    if request.param == "rigid":
        model = request.getfixturevalue("telescope_model")
        image = frame_of(model, truth := pose_of(model))
    else:
        model = request.getfixturevalue("hinged_model")
        truth = model.linkage.posed(pose_of(model), np.radians([70]))
        image = hinged_frame(model, truth, 70)
    return model, truth, draw_edges(model, CAMERA, truth).points, Pyramid(image, CAMERA)[0]


def test_the_adjoint_gives_the_same_motion_in_other_axes_about_another_point():
    first, arm = np.array([1.0, -2, 7]), np.array([0.3, 1.5, -0.8])
    second = ELSEWHERE.apply(first) + arm

    def in_b(step):
        motion = ELSEWHERE @ moved(Pose.identity(), first, step[:6]) @ ELSEWHERE.inverse()
        return np.concatenate(
            (Rotation.from_matrix(motion.rotation).as_rotvec(), motion.apply(second) - second, step[6:])
        )

    assert adjoint(ELSEWHERE.rotation, arm, 8) == pytest.approx(differences(in_b, np.full(8, 1e-6)), abs=1e-7)


@pytest.mark.parametrize("distortion", [(), (-0.25, 0.08, 0.003, -0.002)])
def test_each_search_lines_jacobian_is_how_its_point_moves_along_it(hinged_model, distortion):
    model, camera = hinged_model, replace(CAMERA, distortion=distortion)
    pose = model.linkage.posed(pose_of(model, aside=(0.15, -0.1)), np.radians([70]))
    points, level = draw_edges(model, camera, pose).points, Pyramid(frame_of(model, None), camera)[0]
    placed, pivot = np.ascontiguousarray(body_points(points, pose)[:, :8]), pose.apply(np.array([1.0, 0.5, -0.4]))
    lines, rigid = empty_lines(len(points), 1), (pose.rotation, pose.translation, pivot)
    count = lay_lines(placed, *rigid, level.image.shape, level.lens, level.clearance, 1, 4, lines)
    fill_hinge_rows(lines, count, points, pose.joints, *rigid)
    laid, normals = points[lines.point[:count].astype(int)], np.column_stack((lines.nx, lines.ny))[:count]

    def along(step):
        there = moved(pose, pivot, step)
        return (camera.project(there.apply(body_points(laid, there)[:, :3])) * normals).sum(axis=1)

    expected = differences(along, np.full(7, 2e-3))
    scales = abs(expected).max(axis=0)
    assert count > 100 and scales.min() > 1
    assert lines.jacobian[:, :count].T / scales == pytest.approx(expected / scales, abs=1e-3)


def test_the_edges_information_is_the_slope_of_their_gradient(seen):
    _, truth, points, level = seen
    # With so wide a weight, a line's match does not change as the pose moves.
    edges = Edges(points, level, np.array([fit_pass(1, 3, 600, (4.0, 4.0), 2, precise=True)]), 0.3)
    size, pivot = 6 + isinstance(truth, HingedPose), truth.apply(np.array([1.0, 0.5, -0.4]))
    information = edges.equations(truth, pivot, 0, np.zeros((size, size + 1)))[0, :, :-1]
    slope = gradients_slope(edges, truth, pivot, 8 / information.diagonal() ** 0.5)
    assert slope == pytest.approx(np.eye(size), abs=0.25) and slope.trace() == pytest.approx(size, rel=0.1)


def test_the_beliefs_information_is_the_slope_of_its_gradient_and_it_finds_its_pose_from_another_sensor():
    rng, half_slope, truth = np.random.default_rng(0), 0.2, Pose.from_rotation_vector([0.9, -0.5, 0.4], [0.3, -0.2, 9])
    # Each region lies exactly on the middle of one cell, which is sure of it.
    rows, columns = np.divmod(np.arange(REGIONS), GRID)
    slopes = (np.column_stack((columns, rows)) - (GRID - 1) / 2) * half_slope / (GRID / 2)
    places = np.column_stack((slopes, np.ones(REGIONS))) * rng.uniform(7, 11, (REGIONS, 1))
    cells = Cells(np.zeros((GRID, GRID, 1 + REGIONS), np.float32), np.ones((GRID, GRID), np.float32), half_slope)
    cells.probabilities[rows, columns, 1 + np.arange(REGIONS)] = rng.uniform(0.5, 1, REGIONS)
    belief = Regions(truth.inverse().apply(places), cells, ELSEWHERE, 0.6)
    slope = gradients_slope(belief, truth, np.array([0.5, -0.4, 8.0]), np.full(6, 1e-5))
    assert slope == pytest.approx(np.eye(6), abs=2e-3)
    in_camera = ELSEWHERE.inverse() @ truth
    found = belief.fit(in_camera.perturbed(np.array([0.05, -0.04, 0.06, 0.1, -0.1, 0.2]))).pose
    assert found.error_to(in_camera) == pytest.approx(np.zeros(6), abs=1e-5)


def test_two_sensors_give_the_pose_and_the_covariance_of_least_squares():
    rng, truth = np.random.default_rng(0), Pose.from_rotation_vector([0.9, -0.5, 0.4], [0.3, -0.2, 9])
    modalities = []
    for sensor, deviation_m in ((OWN_CAMERA, 0.03), (ELSEWHERE, 0.01)):
        body = rng.normal((4, -3, 2), (2, 1, 0.3), (5, 3))
        modalities.append(Beacons(body, rng.normal((sensor @ truth).apply(body), deviation_m), deviation_m, sensor))
    found = solve(modalities, truth.perturbed(np.full(6, 0.1)), np.array([4.0, -3, 2]), 6)

    def misses(step):
        return np.concatenate(
            [each.misses(each.sensor_from_camera @ found.pose.perturbed(step)) for each in modalities]
        )

    assert least_squares(misses, np.full(6, 0.01)).x == pytest.approx(np.zeros(6), abs=1e-6)
    rows = differences(misses, np.full(6, 1e-6))
    assert found.covariance @ rows.T @ rows == pytest.approx(np.eye(6), abs=1e-4)


def test_the_solver_makes_of_the_edges_alone_what_their_own_fit_does(seen):
    model, truth, points, level = seen
    size = 6 + isinstance(truth, HingedPose)
    start = moved(truth, truth.apply(model.mesh.centre), np.array([4, -3, 5, 8, -8, 30, 15])[:size] * 1e-3)
    fit = fit_edges(points, start, level, PRECISE)
    pivot = body_points(points, truth)[:48, :3].mean(axis=0, dtype=float)
    found = solve([Edges(points, level, PRECISE, fit.summary.scatter**2)], start, pivot, len(PRECISE))
    gap = found.pose.error_to(fit.pose)
    assert errors(fit.pose, truth)[0] < 0.2 and gap @ np.linalg.solve(fit.covariance, gap) < 0.01
    assert whitened(found.covariance[:6, :6], fit.covariance) == pytest.approx(np.eye(6), abs=0.02)
    assert found.covariance.diagonal()[6:] == pytest.approx(fit.angle_variances, rel=0.02)
    assert getattr(found.pose, "angles_rad", 0) == pytest.approx(getattr(fit.pose, "angles_rad", 0), abs=1e-4)


def test_edges_in_a_second_camera_give_the_same_pose_and_two_cameras_a_firmer_one(telescope_model):
    model, truth = telescope_model, pose_of(telescope_model)
    second = pose_of(model, (-0.3, 0.8, 1.9), radii=3.8, aside=(-0.05, 0.02)) @ truth.inverse()
    cameras = []
    for sensor in (OWN_CAMERA, second):
        points, image = draw_edges(model, CAMERA, sensor @ truth).points, frame_of(model, sensor @ truth)
        cameras.append(Edges(points, Pyramid(image, CAMERA)[0], PRECISE, 0.1, sensor))
    start = spun(model, truth, 0.6)
    own, other, both = (solve(each, start, model.mesh.centre, 6) for each in (cameras[:1], cameras[1:], cameras))
    direct = solve([replace(cameras[1], sensor_from_camera=OWN_CAMERA)], second @ start, model.mesh.centre, 6)
    assert (second @ other.pose).error_to(direct.pose) == pytest.approx(np.zeros(6), abs=1e-4)
    assert all(np.less(errors(each.pose, truth), (0.2, 0.002)).all() for each in (own, other, both))
    summed = np.linalg.inv(own.covariance) + np.linalg.inv(other.covariance)
    assert whitened(np.linalg.inv(both.covariance), summed) == pytest.approx(np.eye(6), abs=0.15)


def test_a_third_modality_joins_every_search_and_tracked_frame_by_one_line(telescope_model, monkeypatch):
    body, pipeline = 2 * np.eye(3), Pipeline(telescope_model, CAMERA)

    def beacons(_):
        return Beacons(body, (ELSEWHERE @ truth).apply(body), 1e-5, ELSEWHERE)

    monkeypatch.setattr(joint_fit, "FURTHER_MODALITIES", (*joint_fit.FURTHER_MODALITIES, beacons))
    for index in range(6):
        image, truth = turning(telescope_model, index / 5)
        found = pipeline.process(Frame(image, index / 5)).measurement
        assert is_near(found, truth, 1e-3, 1e-5) and found.covariance.diagonal().max() < 1e-4**2
    assert found.stage == "track"


def sighting_of(truth, camera, covariance):
    """Of twelve landmarks, each matched exactly where the pose puts it, but for the last, which is not found."""
    rng = np.random.default_rng(0)
    places = rng.uniform((-0.9, -0.7, 2.5), (0.9, 0.7, 3.5), (12, 3))
    landmarks = Landmarks(truth.inverse().apply(places), np.empty(0), np.empty(0), np.zeros(12, int), covariance, 0)
    matches = np.zeros((12, MATCH_COLUMNS))
    matches[:, [U, V]], matches[:-1, SCORE] = camera.project(places), rng.uniform(0.8, 1, 11)
    matches[:, [XX, XY, YY]] = rng.uniform((2, -1, 2), (6, 1, 6), (12, 3))
    return Sighting(landmarks, Pyramid(np.zeros((camera.height, camera.width), np.uint8), camera)[0], matches, None)


@pytest.mark.parametrize("distortion", [(), (-0.25, 0.08, 0.003, -0.002)])
def test_the_landmarks_equations_are_those_of_their_pixels_with_their_places_eliminated(distortion):
    camera, root = replace(CAMERA, distortion=distortion), np.random.default_rng(1).normal(0, 2e-4, (42, 42))
    truth, pivot = Pose.from_rotation_vector([0.9, -0.5, 0.4], [0.3, -0.2, 5]), np.array([0.2, -0.1, 3.0])
    sighting, start = sighting_of(truth, camera, root @ root.T), moved(truth, pivot, np.full(6, 1e-3))

    def pixels(step):
        points = sighting.landmarks.points + step[6:].reshape(-1, 3)
        return camera.project(moved(start, pivot, step[:6]).apply(points))[:-1].ravel()

    by_pose, by_places = np.hsplit(differences(pixels, np.full(42, 1e-6)), [6])
    noise = block_diag(*sighting.noise[:, [0, 1, 1, 2]].reshape(-1, 2, 2))
    weighted = by_pose.T @ np.linalg.inv(by_places @ (root @ root.T)[6:, 6:] @ by_places.T + noise)
    found = sighting.equations(start, pivot, 0, np.zeros((6, 7)))[0]
    assert whitened(found[:, :6], weighted @ by_pose) == pytest.approx(np.eye(6), abs=1e-4)
    misses = sighting.matches[:-1, [U, V]].ravel() - pixels(np.zeros(42))
    assert found[:, 6] == pytest.approx(weighted @ misses, rel=1e-3)


def test_landmarks_find_their_pose_and_leave_out_a_false_match():
    truth = Pose.from_rotation_vector([0.9, -0.5, 0.4], [0.3, -0.2, 5])
    sighting = sighting_of(truth, CAMERA, 1e-7 * np.eye(42))
    sighting.matches[3, U] += 6
    found = solve([sighting], truth.perturbed(np.full(6, 3e-3)), sighting.pivot_body, 4)
    assert found.pose.error_to(truth) == pytest.approx(np.zeros(6), abs=1e-5)
    assert sighting.agreeing.tolist() == [0, 1, 2, *range(4, 11)]
