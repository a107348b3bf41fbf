from types import SimpleNamespace

import numpy as np
import pytest

from berthsight.cad.primitives import box
from berthsight.training.symmetry import find_likeness
from berthsight.vision.surface import ALBEDO


@pytest.mark.parametrize(
    ("albedos", "exact_orders"),
    [([0.5] * 6, [2, 2, 2]), ([0.1, 0.9, 0.3, 0.7, 0.5, 0.2], []), ([0.5, 0.5, 0.5, 0.5, 0.1, 0.9], [2])],
)
def test_a_symmetry_is_exact_only_if_the_paint_shares_it(albedos, exact_orders):
    rng, size = np.random.default_rng(0), np.array([1.0, 1.4, 2.0])
    spots, sides = rng.uniform(-0.5, 0.5, (12_000, 7)), rng.integers(0, 6, 12_000)
    spots[np.arange(len(sides)), sides // 2] = sides % 2 - 0.5
    spots[:, :3] *= size
    spots[:, ALBEDO] = np.take(albedos, sides)
    views = SimpleNamespace(surface_points=spots.reshape(60, -1, 7), edge_points=spots.reshape(60, -1, 7)[:, :0])
    found = find_likeness(box(size), views, rng).symmetries
    assert len(found) >= 3 and [each.order for each in found if each.exact] == exact_orders
