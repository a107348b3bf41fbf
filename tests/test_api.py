import subprocess
import sys

import numpy as np
import pytest
from labelled_sets import CAMERA, SCENE, poses_of

import berthsight
from berthsight.datasets.synthetic_camera import SyntheticCamera


def test_importing_the_package_loads_nothing_heavy():
    check = "import berthsight, sys; assert not {'numpy', 'cv2', 'numba', 'grpc'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_every_public_name_is_there_and_no_other():
    assert all(getattr(berthsight, name).__name__ == name for name in dir(berthsight))
    with pytest.raises(AttributeError):
        berthsight.estimat  # noqa: B018


def test_a_saved_model_estimates_and_tracks_on_arrays_of_any_depth(telescope_model, tmp_path):
    berthsight.save(telescope_model, str(tmp_path / "copy"))
    model, truth = berthsight.load(str(tmp_path / "copy")), poses_of(telescope_model, 1)[0]
    frames = [SyntheticCamera(model.mesh, CAMERA).render(truth, SCENE, seed) for seed in range(3)]
    found = berthsight.estimate(model, np.dstack([frames[0] / 255] * 3), CAMERA)
    assert found.valid and np.linalg.norm(found.pose.translation - truth.translation) < 0.02 * truth.range_m
    answers = list(berthsight.track(model, (frame.astype(np.uint16) << 4 for frame in frames), CAMERA, fps=2))
    assert [answer.time_s for answer in answers] == [0, 0.5, 1] and answers[-1].measurement.valid


@pytest.mark.parametrize(("image", "cause"), [(np.zeros((4, 4)), "4x4, but the calibration"), ("a.png", "read_image")])
def test_an_image_that_does_not_fit_is_refused(telescope_model, image, cause):
    with pytest.raises(berthsight.InputError, match=cause):
        berthsight.estimate(telescope_model, image, CAMERA)
