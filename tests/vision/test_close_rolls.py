"""A cold start beside the port, where the telescope's eight-sided end matches at several rolls."""

import numpy as np
import pytest
from built import closing
from scenes import CAMERA, frame_of
from scipy.spatial.transform import Rotation

from berthsight import Hints, Pose, Reason, Stage
from berthsight.fitting.pyramid import Pyramid
from berthsight.vision.verification.verifier import Verifier


def is_valid(model, truth, roll_deg):
    """If a search had proposed nothing but that roll."""
    rolled = Pose(truth.rotation @ Rotation.from_euler("x", roll_deg, degrees=True).as_matrix(), truth.translation)
    verifier = Verifier(model, Pyramid(frame_of(model, truth), CAMERA), Hints())
    verifier.candidates.append(verifier.verify(rolled, Stage.EDGE_SEARCH))
    verifier.doubt_by_rolls()
    return verifier.posterior().reason is Reason.NONE


@pytest.mark.parametrize("range_m", [4.0, 5.0])
def test_a_wrong_roll_is_ruled_out_by_the_right_one_that_no_search_proposed(telescope_model, range_m):
    truth = Pose(closing(telescope_model, 0).rotation, np.array([0.0, 0.2, range_m]))
    assert [roll for roll in (0, 45, 90, 135, 180) if is_valid(telescope_model, truth, roll)] == [0]
