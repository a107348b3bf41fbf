"""The example that draws the manual's zones reads the package's insides, so a change there may break it."""

import runpy
from pathlib import Path

import pytest


def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def test_the_zones_are_drawn_at_the_sizes_that_the_manual_gives(telescope_model):
    (axes,) = example("zones")["draw_zones"](telescope_model, telescope_model.ports[0]).axes
    radius_m = telescope_model.mesh.radius
    assert axes.patches[1].radius == pytest.approx(radius_m + 2 * 0.15 * radius_m)
    assert axes.lines[0].get_xdata() == pytest.approx(0.4 * radius_m)
