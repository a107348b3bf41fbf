import numpy as np
import pytest

from berthsight.cad.primitives import box
from berthsight.models.distance_field import build_distance_field

HALF_SIDES = np.array([2.0, 1.0, 0.02])


def test_distances_and_directions_are_a_boxs_own_near_it_and_far_beyond_the_grid():
    field, rng = build_distance_field(box(2 * HALF_SIDES)), np.random.default_rng(0)
    for point in rng.normal(size=(300, 3)) * rng.choice([1, 3, 30], (300, 1)):
        away = point - np.clip(point, -HALF_SIDES, HALF_SIDES)
        distance, *direction = field.nearest(*point)
        assert distance == pytest.approx(np.linalg.norm(away), abs=field.spacing_m, rel=0.02)
        if np.linalg.norm(away) > 3 * field.spacing_m:
            assert direction @ away / np.linalg.norm(away) > 0.95


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e300])
def test_a_point_that_is_nowhere_has_no_distance(value):
    assert np.isnan(build_distance_field(box([1, 1, 0.01])).nearest(value, 0.0, 0.0)[0])
