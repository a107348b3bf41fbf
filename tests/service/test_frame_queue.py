"""Streams take turns at the cores, and answers go first."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from served import PATIENCE_S, eventually

from berthsight.service.workers import frame_queue


@pytest.fixture
def one_core(monkeypatch):
    monkeypatch.setattr(frame_queue, "_LONGEST_TURN_S", 2 * PATIENCE_S)
    return frame_queue.FrameQueue(1)


def order_of(queue, can_wait_by_name, meanwhile=lambda: None):
    """They join the queue one after another while this thread has the core."""
    order = []

    def work(name, can_wait):
        queue.enter(can_wait)
        order.append(name)
        queue.leave()

    with ThreadPoolExecutor(len(can_wait_by_name)) as pool:
        queue.enter()
        try:
            for count, each in enumerate(can_wait_by_name.items(), 1):
                pool.submit(work, *each)
                eventually(lambda count=count: len(queue._waiting) == count)
            meanwhile()
        finally:
            queue.leave()
    return order


def test_answers_go_in_order_and_before_the_work_between_frames(one_core):
    waiting = {"review": lambda: True, "answer": None, "later review": lambda: True, "later answer": None}
    assert order_of(one_core, waiting) == ["answer", "later answer", "review", "later review"]


def test_a_stream_whose_next_frame_has_come_is_passed_over_no_more(one_core):
    came = threading.Event()
    waiting = {"idle": lambda: True, "needed": lambda: not came.is_set(), "answer": None}
    assert order_of(one_core, waiting, came.set) == ["needed", "answer", "idle"]


def test_a_frame_that_hangs_does_not_keep_the_core():
    queue = frame_queue.FrameQueue(1)
    with ThreadPoolExecutor(1) as pool:
        queue.enter()
        try:
            assert pool.submit(queue.enter).result(PATIENCE_S) is None
        finally:
            queue.leave()
