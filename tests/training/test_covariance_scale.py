"""A covariance's scale that too few trials have measured."""

import pytest

from berthsight.training.calibration import UNCALIBRATED, calibrate
from berthsight.training.network.calibration import calibrate as calibrate_with_network
from berthsight.training.trials import Trial


@pytest.mark.parametrize(("seen", "scale"), [([], 30), ([2.0] * 4, 30), ([2.0, 400.0], 400)])
def test_it_is_warned_of_and_covers_every_error_that_was_seen(seen, scale, caplog):
    trials = [Trial(False, nees=3.0)] * 5 + [Trial(True, nees=each) for each in seen]
    assert calibrate(trials).covariance_scale.tolist() == [3, scale]
    (warning,) = caplog.messages
    assert "close range is not calibrated" in warning and f"{len(seen)} did" in warning


def test_the_networks_is_warned_of_too(caplog):
    calibrate_with_network([Trial(False, nees=0.5)] * 5, UNCALIBRATED)
    assert not caplog.messages
    calibrate_with_network([Trial(False, nees=0.5)] * 4, UNCALIBRATED)
    assert "network's own pose is not calibrated" in caplog.text
