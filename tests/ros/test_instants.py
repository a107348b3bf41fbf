from types import SimpleNamespace

import pytest

from berthsight import InputError
from berthsight.ros.instants import Instants
from berthsight.ros.stamps import Stamps

MS = 10**6


def released(messages, longest_wait_s=0.25):
    """Each instant's stamp, sensors and time of release, from each message's arrival, sensor and stamp, all in ms."""
    instants, found, late = Instants(longest_wait_s), [], 0
    for now in range(max(arrival for arrival, _, _ in messages) + 300):
        for _, sensor, stamp in (each for each in messages if each[0] == now):
            try:
                instants.add(sensor, stamp * MS, 1.0, now / 1000)
            except InputError:
                late += 1
        found += [(each.stamp_ns // MS, sorted(each.taken), now) for each in instants.due(now / 1000)]
    return found, late


def test_images_wait_for_a_late_lidar_for_about_as_long_as_it_is_late():
    images = [(stamp + 10, "image", stamp) for stamp in range(0, 1500, 30)]
    sweeps = [(stamp + 90, "lidar", stamp) for stamp in range(5, 1400, 100)]
    found, late = released(images + sweeps)
    stamps = [stamp for stamp, _, _ in found]
    assert stamps == sorted(stamps) and {stamp for _, _, stamp in images + sweeps[2:]} <= set(stamps) and late <= 1
    assert max(now - stamp for stamp, _, now in found) <= 10 + 80 + 12
    assert released(images + sweeps, longest_wait_s=0.02)[1] == len(sweeps) - 1


def test_readings_with_an_images_stamp_go_with_it_at_once_however_slowly_a_bag_is_played():
    pairs = [(400 * n + delay, name, 100 * n) for n in range(4) for delay, name in ((0, "image"), (25, "tof"))]
    assert released(pairs) == ([(0, ["image"], 0), *((100 * n, ["image", "tof"], 400 * n + 25) for n in (1, 2, 3))], 0)


def test_a_clock_that_is_set_back_holds_nothing_up():
    stamps = 900, 1000, 0, 100
    found, late = released(
        [(100 * n + k, name, s) for n, s in enumerate(stamps) for k, name in enumerate(("image", "tof"))]
    )
    assert [stamp for stamp, _, _ in found] == list(stamps) and found[-1][1] == ["image", "tof"] and late <= 1


def test_a_stamp_of_zero_is_the_time_of_arrival_on_its_topics_clock():
    def message(sec):
        return SimpleNamespace(header=SimpleNamespace(stamp=SimpleNamespace(sec=sec, nanosec=0)))

    clock, warnings = iter(range(100 * 10**9, 200 * 10**9, 10**9)), []
    stamps = Stamps(lambda: next(clock), warnings.append)
    found = [stamps.of(message(sec), topic) / 10**9 for sec, topic in ((0, "/a"), (0, "/a"), (7, "/b"), (0, "/b"))]
    assert found == pytest.approx([100, 101, 7, 8]) and len(warnings) == 2
