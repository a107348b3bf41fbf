from dataclasses import replace

import cv2
import numpy as np
import pytest
from labelled_sets import CAMERA, SCENE, poses_of

from berthsight import Marker, Pose, SeenMarker
from berthsight.guidance.advice import Advice, Cause, Cue, Phase
from berthsight.rendering.synthetic_camera import SyntheticCamera
from berthsight.reporting.overlay import draw_overlay
from berthsight.training.model_report import write_model_report
from berthsight.training.model_summary import description, summary
from berthsight.vision.measurement import Measurement, Reason


def test_the_overlay_s_edges_lie_on_the_target_and_say_whether_it_is_valid(telescope_model):
    truth = poses_of(telescope_model, 1)[0]
    frame = SyntheticCamera(telescope_model.mesh, CAMERA).render(truth, SCENE)
    target = (
        cv2.dilate(SyntheticCamera(telescope_model.mesh, CAMERA).layer(truth, SCENE.light).coverage, np.ones((5, 5)))
        > 0
    )
    valid = Measurement(True, Reason.NONE, 1.0, truth)
    for measurement, is_colour in (
        (valid, lambda red, green, blue: (green > red + 100) & (blue > red + 30)),
        (replace(valid, valid=False), lambda red, green, blue: (red > green + 60) & (green > blue + 60)),
    ):
        drawn = is_colour(*draw_overlay(frame, telescope_model, CAMERA, measurement).astype(int).transpose(2, 0, 1))[
            50:
        ]
        assert drawn.sum() > 500 and target[50:][drawn].mean() > 0.97


def test_the_cue_s_arrow_points_the_way_to_move(telescope_model):
    def arrow(right, down):
        advice = Advice(Phase.APPROACH, Cause.NONE, cue=Cue(np.array([right, down, 3.0]), np.zeros(3)))
        nothing = Measurement(False, Reason.NO_TARGET)
        dial = draw_overlay(np.zeros((480, 640), np.uint8), telescope_model, CAMERA, nothing, advice=advice)[360:, 520:]
        return np.argwhere(dial[..., 0].astype(int) - dial[..., 2] > 100).mean(axis=0)[::-1] - 60

    assert (arrow(1, -1) * (1, -1) > 10).all() and (arrow(-1, 1) * (-1, 1) > 10).all()


def test_each_landmark_is_ringed_where_it_was_seen(telescope_model):
    pixels, blank = np.array([[100.5, 200], [500, 300.25], [np.nan, 5]], np.float32), np.zeros((480, 640), np.uint8)
    found = Measurement(False, Reason.POOR_FIT, landmarks_px=pixels)
    drawn = draw_overlay(blank, telescope_model, CAMERA, found)[50:, :, 2]
    _, _, _, centres = cv2.connectedComponentsWithStats(np.uint8(drawn > 0))
    np.testing.assert_allclose(centres[1:], pixels[:2] - (0, 50), atol=0.5)
    assert drawn[150, 100] == 0


def test_markers_are_drawn_at_the_pose_and_where_this_camera_read_them(telescope_model):
    tag = Marker("apriltag_36h11", 3, 1.0, np.array([-3.0, 0, -10]), np.array([0, 0, -1.0]), np.array([0, -1.0, 0]))
    square, blank = np.array([[0, 0], [40, 0], [40, 40], [0, 40.0]]), np.zeros((480, 640), np.uint8)
    seen = [(square + 300, True, "image"), (square + 400, False, "image"), (square + 100, True, "side")]
    found = Measurement(False, Reason.POOR_FIT, markers=tuple(SeenMarker(tag.family, 3, *each) for each in seen))
    red, green, _ = draw_overlay(blank, telescope_model, CAMERA, found).astype(int).transpose(2, 0, 1)
    assert green[297:304, 297:304].max() > 150 and red[320, 320] == 0
    assert red[420, 420] > 150 > green[420, 420] and not red[90:150, 90:150].any()

    placed = Measurement(True, Reason.NONE, 1.0, Pose(np.eye(3), np.array([0, 0, 20.0])))
    models = (replace(telescope_model, markers=markers) for markers in ((), (tag,)))
    rows, columns = np.nonzero(
        np.not_equal(*(draw_overlay(blank, each, CAMERA, placed) for each in models)).any(axis=2)
    )
    # A metre at 10 m is 70 pixels, and the tick stands a quarter of that above the top.
    assert [columns.min(), columns.max(), rows.min(), rows.max()] == pytest.approx([74.5, 144.5, 187, 274.5], abs=2)


def test_inspect_and_its_report_list_the_markers(telescope_model, tmp_path):
    (port,) = telescope_model.ports
    model = replace(telescope_model, markers=(Marker("aruco_4x4_50", 7, 0.25, port.position_m, port.axis, port.up),))
    assert summary(model, CAMERA)["markers"][0]["side_m"] == 0.25
    assert any(line.startswith("Marker aruco_4x4_50 7: 0.25 m square") for line in description(model, CAMERA))
    write_model_report(tmp_path / "model.html", model, CAMERA)
    assert "The marker aruco_4x4_50 7, with its top up" in (tmp_path / "model.html").read_text()
