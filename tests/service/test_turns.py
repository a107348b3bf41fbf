from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from berthsight.service.wire.turns import Turns


def turns():
    """An item is its sensors, and the numbers of the frames that it stands for."""
    return Turns(lambda item: item[0], lambda later, dropped: (later[0], dropped[1] + later[1]))


def test_a_slow_consumer_gives_each_sensor_its_turn_however_fast_the_others_are():
    queue, taken = turns(), Counter()
    for tick in range(3000):
        queue.append(({"lidar" if tick % 30 == 7 else "image" if tick % 5 == 0 else "finder"}, [tick]))
        if tick % 100 == 99:
            taken.update(queue.popleft()[0])
    assert taken == {"lidar": 10, "image": 10, "finder": 10}


def test_one_sensors_newest_frame_stands_for_all_before_it():
    queue = turns()
    for tick in range(4):
        queue.append(({"image"}, [tick]))
    assert (len(queue), queue.popleft()[1]) == (1, [0, 1, 2, 3])


@given(st.lists(st.none() | st.sets(st.sampled_from("abc")), max_size=40))
def test_every_frame_is_accounted_for_once_and_in_order_and_few_wait(events):
    queue, numbers, count = turns(), [], 0
    for sensors in events:
        if sensors is not None:
            queue.append((sensors, [count]))
            count += 1
        elif queue:
            numbers += queue.popleft()[1]
        assert len(queue) <= 4
    assert numbers + (queue.pop_all() or ((), []))[1] == list(range(count))
