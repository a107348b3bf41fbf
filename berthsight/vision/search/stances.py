"""The rigid targets whose templates stand for a hinged one's."""

from dataclasses import replace

import numpy as np

from berthsight.models.model import TargetModel
from berthsight.models.views import Stance
from berthsight.numerics.arrays import Array


def stances_of(model: TargetModel) -> list[tuple[TargetModel, Array]]:
    """Each with its angles. The bus alone, whose angles are NaN, serves where the hinges are like no stance."""
    return model.derived(_stances) if model.hinges else [(model, model.linkage.stored_angles)]


def _stances(model: TargetModel) -> list[tuple[TargetModel, Array]]:
    parts, stored = model.part_views, model.linkage.stored_angles
    assert parts is not None
    rigid = replace(model, hinges=(), part_views=None)

    def standing(stance: Stance) -> TargetModel:
        coarse = (stance.coarse_points, stance.middles, stance.core_radii_m)
        return replace(
            rigid, views=replace(model.views, coarse_points=coarse[0], middles=coarse[1], core_radii_m=coarse[2])
        )

    others = [(standing(each), each.angles_rad) for each in parts.stances]
    return [(rigid, stored), *others, (standing(parts.bus), np.nan * stored)]
