from contextlib import suppress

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


def ticks_of(*times):
    timeline, ticks = Timeline(), []
    for time in times:
        with suppress(InputError):
            ticks.append(timeline.take(time, timeline.interval_s(time)))
    return timeline, ticks


def test_the_steady_time_runs_on_each_time_that_the_clock_is_set_back():
    _, ticks = ticks_of(100, 101, 102, 3, 4, 5, 6, -43, -42, -41)
    assert [tick.steady_s for tick in ticks] == [100, 101, 102, 105, 106, 109]
    assert [tick.elapsed_s for tick in ticks[1:]] == [1, 1, 3, 1, 3]
    assert not any(tick.retracts for tick in ticks)


def test_one_time_stamped_ahead_is_retracted_and_leaves_no_doubt_of_its_size():
    timeline, (*_, ahead, back) = ticks_of(0, 1, 2, 900, 4, 5, 6)
    assert ahead.leaps and back.retracts and back.steady_s > ahead.steady_s
    assert back.elapsed_s == 4 and back.doubt_s <= 4
    assert back.steady_s - timeline.steady_at(2) == 4 and timeline.steady_at(900) is None


@pytest.mark.parametrize(("time", "steady"), [(9.5, 14), (8.5, 13), (7.5, 12), (6, None), (10, None)])
def test_an_earlier_time_is_placed_only_if_the_clock_has_passed_it_since_it_was_set_back(time, steady):
    assert ticks_of(6, 7, 8, 9, 10, 6.5, 7.5, 8.5, 9.5)[0].steady_at(time) == steady


def test_until_the_clock_is_set_back_every_time_is_steady():
    assert Timeline().steady_at(3.0) == ticks_of(7, 8)[0].steady_at(3.0) == 3.0
