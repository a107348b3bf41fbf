import numpy as np
import pytest

from berthsight.datasets.camera_info import camera_from_info
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera

K, D = [900, 0, 610, 0, 910, 395, 0, 0, 1], [-0.3, 0.1, 0, 0, 0]
P = [760, 0, 600, 0, 0, 770, 400, 0, 0, 0, 1, 0]


def test_raw_frames_take_k_and_rectified_frames_take_p(caplog):
    raw = Camera(1200, 800, 900, 910, 610, 395, tuple(D))
    assert camera_from_info(1200, 800, np.array(K), D, "plumb_bob", P, rectified=False) == raw
    assert camera_from_info(1200, 800, K, D, "plumb_bob", P, rectified=True) == Camera(1200, 800, 760, 770, 600, 400)
    assert not caplog.text
    assert camera_from_info(1200, 800, K, D, "plumb_bob", P) == raw
    assert "--rectified" in caplog.text


@pytest.mark.parametrize("rectified", [False, True])
def test_a_point_lands_where_cropping_and_binning_the_sensor_puts_it(rectified):
    whole = camera_from_info(1200, 800, K, D, "plumb_bob", P, rectified=rectified)
    part = camera_from_info(
        1200, 800, K, D, "plumb_bob", P, binning=(4, 2), roi=(100, 60, 800, 600), rectified=rectified
    )
    sensor = np.stack(np.meshgrid(np.arange(1200.0), np.arange(800.0)), axis=-1)
    centres = sensor[60:660, 100:900].reshape(300, 2, 200, 4, 2).mean(axis=(1, 3))
    assert (part.height, part.width) == centres.shape[:2]
    assert part.project(whole.unproject(centres[250, 30]))[0] == pytest.approx([30, 250])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"k": [0] * 9}, "not calibrated"),
        ({"distortion_model": "double_sphere"}, "not supported"),
        ({"roi": (700, 0, 600, 400)}, "not within the 1200x800 sensor"),
        ({"rectified": True}, "needs a projection matrix"),
    ],
)
def test_an_unusable_message_is_refused_by_its_cause(changes, cause):
    with pytest.raises(InputError, match=f"/camera_info: .*{cause}"):
        camera_from_info(**{"width": 1200, "height": 800, "k": K, "d": D, "source": "/camera_info"} | changes)
