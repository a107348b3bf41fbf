from types import SimpleNamespace

import numpy as np
import pytest

from berthsight import InputError
from berthsight.control.motion_log import MotionLog
from berthsight.ros.imu import add_imu

QUANTITIES = "orientation", "angular_velocity", "linear_acceleration"


def imu(without=None, acceleration=(0.5, 0.0, 9.8)):
    """The fields of a `sensor_msgs/Imu` on a level testbed."""
    values = (0.0, 0.0, 0.0), (0.0, 0.0, 0.1), acceleration
    fields = {name: SimpleNamespace(x=x, y=y, z=z, w=1.0) for name, (x, y, z) in zip(QUANTITIES, values, strict=True)}
    covariances = {f"{name}_covariance": np.array([-1.0 * (name == without)] + [0.0] * 8) for name in QUANTITIES}
    return SimpleNamespace(**fields, **covariances)


@pytest.mark.parametrize(
    ("message", "burn"),
    [(imu(), 0.1), (imu("linear_acceleration"), 0), (imu("linear_acceleration", [np.nan] * 3), 0)],
)
def test_an_acceleration_is_a_burn_only_if_the_unit_says_that_it_has_one(message, burn):
    log = MotionLog()
    for time_s in (5.0, 5.1, 5.2):
        add_imu(log, time_s, message, 9.8, flown=False)
    motion = log.report(log.at(5.2), 5.2)
    assert motion.delta_v_chaser_m_s == pytest.approx([burn, 0, 0]) and motion.rate_chaser_rad_s[2] == 0.1


@pytest.mark.parametrize(
    ("without", "flown"), [("orientation", False), ("angular_velocity", False), ("linear_acceleration", True)]
)
def test_a_reading_without_what_is_needed_is_refused_by_name(without, flown):
    log = MotionLog()
    with pytest.raises(InputError, match=f"no {without}"):
        add_imu(log, 0.0, imu(without), 9.8, flown)
    assert log.latest is None


def test_a_clock_that_is_set_back_loses_no_burn_from_before():
    log = MotionLog()
    for time_s in (50.0, 50.1):
        add_imu(log, time_s, imu(), 9.8, flown=True)
    for time_s in (1.2, 1.3):
        with pytest.raises(InputError, match="forwards"):
            add_imu(log, time_s, imu(), 9.8, flown=True)
    for time_s in (1.4, 1.5):
        add_imu(log, time_s, imu(), 9.8, flown=True)
    assert log.report(log.at(1.5), 1.5).delta_v_chaser_m_s == pytest.approx([0.1, 0, 0])
