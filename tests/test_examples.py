"""The examples that draw the manual's pictures read the package's insides, so a change there may break them."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scenes import CAMERA, frame_of, pose_of


def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def test_the_stages_of_a_frame_end_in_its_true_range(telescope_model):
    truth = pose_of(telescope_model)
    panels = example("stages")["draw_stages"](telescope_model, CAMERA, frame_of(telescope_model, truth)).axes
    verdict, found = (text.get_text() for text in panels[5].texts)
    assert verdict.startswith("valid")
    assert float(found.split()[0]) == pytest.approx(truth.range_m, rel=0.02)
    assert all(axes.collections for axes in panels[2:])


def test_the_stages_of_an_empty_frame_say_that_it_is_empty(telescope_model):
    blank = np.zeros((CAMERA.height, CAMERA.width), np.uint8)
    panels = example("stages")["draw_stages"](telescope_model, CAMERA, blank).axes
    assert panels[5].texts[0].get_text().startswith("no_target")


def test_the_zones_are_drawn_at_the_sizes_that_the_manual_gives(telescope_model):
    (axes,) = example("zones")["draw_zones"](telescope_model, telescope_model.ports[0]).axes
    radius_m = telescope_model.mesh.radius
    assert axes.patches[1].radius == pytest.approx(radius_m + 2 * 0.15 * radius_m)
    assert axes.lines[0].get_xdata() == pytest.approx(0.4 * radius_m)
