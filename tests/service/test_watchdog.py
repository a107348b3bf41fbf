"""Which calls count as hung. Waits are counted in checks, so these tests need not wait."""

import threading
import time
from contextlib import contextmanager

import pytest
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from berthsight.service.workers.watchdog import CHECKS_A_STALL, Watchdog

STALL_S = 0.02


def compute(seconds):
    until = time.thread_time() + seconds
    while time.thread_time() < until:
        pass


@contextmanager
def blocked(watchdog, work):
    """A call on another thread, which does `work(block)` and has come to `block`."""
    arrived, released = threading.Event(), threading.Event()

    def run():
        with watchdog.call("answer"):
            work(lambda: (arrived.set(), released.wait()))

    (thread := threading.Thread(target=run)).start()
    arrived.wait()
    try:
        yield
    finally:
        released.set()
        thread.join()


def first_fault(watchdog, stalls):
    return next(filter(None, (watchdog.check(10) for _ in range(round(stalls * CHECKS_A_STALL)))), None)


def test_a_blocked_call_is_found_after_its_time_and_not_before_with_where_it_is():
    with blocked(watchdog := Watchdog(), lambda block: block()):
        assert first_fault(watchdog, 1) is None
        fault = first_fault(watchdog, 0.1)
    assert "`answer` has been blocked for 10 s" in fault and "test_watchdog.py" in fault
    assert watchdog.check(10) is None


@pytest.mark.parametrize(("steps", "long", "hung"), [(False, False, True), (True, False, False), (False, True, False)])
def test_a_call_that_computes_on_and_on_is_hung_unless_it_takes_steps_or_is_a_long_one(steps, long, hung):
    watchdog, faults = Watchdog(), []
    with watchdog.call("search", long):
        for _ in range(2 * CHECKS_A_STALL):
            compute(STALL_S / 5)
            if steps:
                watchdog.step()
            faults.append(watchdog.check(STALL_S))
    assert any(faults) == hung


def test_a_call_that_a_loaded_machine_gives_a_hundredth_of_a_core_is_not_hung():
    with (watchdog := Watchdog()).call("search"):
        for _ in range(10 * CHECKS_A_STALL):
            compute(0.01 / CHECKS_A_STALL)
            assert watchdog.check(1) is None


def test_compiling_is_excused_for_ten_minutes_and_only_while_it_lasts():
    def compiling(block):
        with global_compiler_lock:
            block()

    def compiled(block):
        compiling(lambda: None)
        block()

    with event.install_listener(Watchdog.COMPILING, watchdog := Watchdog()):
        with blocked(watchdog, compiling):
            assert first_fault(watchdog, 60) is None
            assert "no step for 600 s" in first_fault(watchdog, 1)
        with blocked(watchdog, compiled):
            assert "blocked" in first_fault(watchdog, 2)
