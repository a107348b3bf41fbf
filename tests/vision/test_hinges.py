"""Finding and following a target whose array turns, declared or not."""

import math

import cv2
import numpy as np
import pytest
from hinged import hinged_frame
from scenes import CAMERA, is_near, pose_of, spun, turning

import berthsight
from berthsight import Frame, Pipeline, Settings
from berthsight.fitting.edges.refinement import draw_edges
from berthsight.fitting.pyramid import Pyramid
from berthsight.models.appendages import appendages_of, fixed_appendages
from berthsight.vision.verification import bus_check
from berthsight.vision.verification.bus_check import parts_disagree


def degrees_off(measurement, truth_deg):
    """The array is flat, and looks alike at half a turn."""
    return abs(math.remainder(math.degrees(measurement.hinge_angles_rad["long"]) - truth_deg, 180))


@pytest.mark.parametrize("degrees", [-70, 25, 80, 150])
def test_the_pose_and_the_angle_are_found_with_no_prior(hinged_model, degrees):
    truth = pose_of(hinged_model)
    found = berthsight.estimate(hinged_model, CAMERA, hinged_frame(hinged_model, truth, degrees))
    assert is_near(found, truth)
    assert degrees_off(found, degrees) < max(1.5, 4 * math.degrees(found.hinge_deviations_rad["long"])) < 8


def test_an_array_that_is_hidden_has_no_angle_and_costs_no_pose(hinged_model):
    truth, masked = pose_of(hinged_model), np.ones((CAMERA.height, CAMERA.width), np.uint8)
    leaf = hinged_model.hinges[0].leaves[0]
    for angle in np.arange(0, math.tau, 0.3):
        corners = hinged_model.linkage.mesh_at(np.array([angle])).with_faces(leaf.faces).vertices
        cv2.fillConvexPoly(masked, cv2.convexHull(CAMERA.project(truth.apply(corners)).astype(np.int32)), 0)
    found = berthsight.estimate(hinged_model, CAMERA.masked(masked), hinged_frame(hinged_model, truth, 70))
    assert is_near(found, truth)
    assert found.hinge_angles_rad == found.hinge_deviations_rad == {"long": None}


def test_a_frame_with_no_target_still_names_the_hinge_and_a_rigid_target_has_none(hinged_model, telescope_model):
    black = np.zeros((CAMERA.height, CAMERA.width), np.uint8)
    assert berthsight.estimate(hinged_model, CAMERA, black).hinge_angles_rad == {"long": None}
    assert berthsight.estimate(telescope_model, CAMERA, black).hinge_angles_rad == {}


def test_a_turning_array_is_followed_through_a_tumble(hinged_model):
    pipeline, first, off = Pipeline(hinged_model, CAMERA), pose_of(hinged_model), []
    for step in range(30):
        truth, degrees = spun(hinged_model, first, 1.2 * step), 70 + 0.5 * step
        found = pipeline.process(Frame(hinged_frame(hinged_model, truth, degrees, seed=step), step / 2)).measurement
        assert is_near(found, truth) and (step == 0 or found.stage == "track")
        off.append(degrees_off(found, degrees))
    assert np.median(off) < 1


def test_the_signature_method_keeps_to_the_stored_angle_and_refuses_the_rest(hinged_model):
    truth = pose_of(hinged_model)
    stored, turned = (
        berthsight.estimate(hinged_model, CAMERA, hinged_frame(hinged_model, truth, degrees), method="signature")
        for degrees in (25, 45)
    )
    assert is_near(stored, truth, 5, 0.05) and not turned.valid


def test_the_arrays_and_their_lines_are_found_from_the_shape_alone(telescope_model, hinged_model):
    long = max(telescope_model.derived(appendages_of), key=lambda each: each.middle_m[1])
    assert long.middle_m == pytest.approx((-1.1, 2.3, 0), abs=0.1)
    assert long.axes[0] == pytest.approx((0, 1, 0), abs=0.03)
    assert [each.middle_m[1] > 1 for each in hinged_model.derived(fixed_appendages)] == [False, False]


def test_a_pose_that_follows_an_undeclared_wing_is_told_from_the_buss(telescope_model, hinged_model):
    truth = pose_of(telescope_model)
    pyramid = Pyramid(hinged_frame(hinged_model, truth, 25 + 20), CAMERA)
    following = truth @ hinged_model.hinges[0].leaves[0].turn(math.radians(20))
    verdicts = [
        parts_disagree(telescope_model, pyramid, draw_edges(telescope_model, CAMERA, x), x) for x in (truth, following)
    ]
    assert verdicts == [False, True]


@pytest.mark.parametrize(("method", "unchecked_s"), [("auto", 30), ("signature", 0)])
def test_no_search_is_valid_while_the_bus_prefers_another_pose_nor_a_track_once_a_check_has_found_so(
    telescope_model, monkeypatch, method, unchecked_s
):
    pipeline, found_out = Pipeline(telescope_model, CAMERA, Settings(method)), []
    frames = [Frame(turning(telescope_model, second)[0], second) for second in range(6 + unchecked_s)]
    assert all(pipeline.process(frame).measurement.valid for frame in frames[:4])
    monkeypatch.setattr(bus_check, "bus_firmness", lambda *_: 0.0)
    monkeypatch.setattr(bus_check, "bus_prefers_another", lambda *_: found_out.append(True) or True)
    for frame in frames[4:]:
        valid = pipeline.process(frame, search=False).measurement.valid
        assert not (valid and found_out)
        pipeline.prepare()
    assert not valid and not pipeline.search(frames[4]).valid


def test_a_track_keeps_to_the_bus_while_an_undeclared_wing_turns(telescope_model, hinged_model):
    pipeline, truth = Pipeline(telescope_model, CAMERA), pose_of(telescope_model)
    for step in range(15):
        frame = Frame(hinged_frame(hinged_model, truth, 25 + step, seed=step), step / 2)
        assert is_near(pipeline.process(frame, search=step == 0).measurement, truth)


def test_a_track_that_starts_at_a_wrong_angle_finds_the_right_one(hinged_model):
    pipeline, truth = Pipeline(hinged_model, CAMERA), pose_of(hinged_model)
    pipeline.process(Frame(hinged_frame(hinged_model, truth, 140), 0.0))
    frames = [Frame(hinged_frame(hinged_model, truth, 80, seed=step), step / 5) for step in range(1, 10)]
    found = [pipeline.process(frame, search=False).measurement for frame in frames]
    assert is_near(found[-1], truth) and degrees_off(found[-1], 80) < 2
