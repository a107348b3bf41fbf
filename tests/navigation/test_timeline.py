import pytest

from berthsight.errors import InputError
from berthsight.navigation.timeline import Timeline


@pytest.mark.parametrize(
    ("time", "cause"),
    [(1.8e18, "like nanoseconds"), (1.8e15, "microseconds"), (1.8e12, "milliseconds"), (float("inf"), "finite")],
)
def test_a_time_in_a_smaller_unit_is_told_which(time, cause):
    with pytest.raises(InputError, match=cause):
        Timeline().interval_s(time)
