"""A mesh that is centimetres from the craft: what a fit makes of its tolerance, stated or not."""

import numpy as np
import pytest
from built import built, stated
from scenes import CAMERA, LIT, frame_of, is_near, nees, pose_of
from scipy.linalg import block_diag

import berthsight
from berthsight import Frame, Hints, Pipeline
from berthsight.fitting.edges.tolerance import marginalise_offsets


@pytest.mark.parametrize(("freedoms", "further"), [(6, 2), (6, 0), (7, 2)])
def test_marginalised_offsets_give_the_step_and_the_covariance_of_a_solve_that_has_them_as_unknowns(freedoms, further):
    rng, count, unknowns = np.random.default_rng(0), 90, freedoms + further
    # The last group has no line, and the last rows are padding.
    holding, groups = np.array([0.3, 4.0, 50.0, 1e6, 1.0], np.float32), np.append(rng.integers(0, 4, 120), 4)
    offsets = np.column_stack((groups, holding[groups])).astype(np.float32)
    points, weights = rng.permutation(120)[:96].astype(np.float32), rng.uniform(0, 1, 96).astype(np.float32)
    columns = rng.normal(size=(freedoms + 3, 96)).astype(np.float32)
    rows, misses = columns[:unknowns, :count].T.astype(float), columns[-1, :count]
    weighted = rows.T * weights[:count]
    normal, gradient = weighted @ rows, weighted @ misses
    marginalise_offsets(offsets, points, count, weights, (columns[:-3], *columns[-3:]), unknowns, normal, gradient)
    normal = np.tril(normal) + np.tril(normal, -1).T

    # A group's offset moves its points as a shift of the whole pose would.
    member = groups[points[:count].astype(int)]
    whole = np.hstack((rows, *(rows[:, 3:6] * (member == group)[:, None] for group in range(5))))
    information = whole.T * weights[:count] @ whole + block_diag(0 * normal, np.diag(np.repeat(holding, 3)))
    covariance = np.linalg.inv(information)[:unknowns]
    assert np.linalg.inv(normal) == pytest.approx(covariance[:, :unknowns], abs=1e-6)
    step = covariance @ (whole.T * weights[:count]) @ misses
    assert np.linalg.solve(normal, gradient) == pytest.approx(step, abs=1e-6)


def stills(model, telescope, metres):
    """Each of six craft that are built so far off, from a side of its own."""
    for seed, turn in enumerate(np.random.default_rng(0).normal(size=(6, 3))):
        image = built(telescope, metres, seed).render(truth := pose_of(model, turn, radii=2.6), LIT, seed)
        found = Pipeline(model, CAMERA).search(Frame(image, 0, Hints(truth)))
        assert is_near(found, truth, 5, 0.05)
        yield found, truth


def test_a_stated_tolerance_widens_the_covariance_to_cover_a_craft_that_is_built_so_far_off(telescope_model):
    honest, boastful = (list(stills(stated(telescope_model, each), telescope_model, 0.03)) for each in (0.03, 0.001))
    assert 0.1 < np.mean([nees(*each) for each in honest]) < 3 < np.mean([nees(*each) for each in boastful])
    assert all(found.tolerance_m is None for found, _ in honest)


def test_a_tolerance_that_is_not_stated_is_estimated_to_the_right_order(telescope_model):
    seeming_m = [found.tolerance_m or 0 for found, _ in stills(telescope_model, telescope_model, 0.02)]
    assert 0.02 / 4 < np.median(seeming_m) <= max(seeming_m) < 0.02 * 2


def test_an_exact_mesh_seems_to_have_no_tolerance(telescope_model):
    for seed, turn in enumerate(np.random.default_rng(0).normal(size=(6, 3))):
        truth = pose_of(telescope_model, turn, radii=2.6)
        found = berthsight.estimate(telescope_model, CAMERA, frame_of(telescope_model, truth, seed=seed))
        assert is_near(found, truth) and found.tolerance_m is None
