"""A search stands aside for frames."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from berthsight.service.workers import search_scheduler

PATIENCE_S = 30


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr(search_scheduler, "_LONGEST_PAUSE_S", 2 * PATIENCE_S)
    return search_scheduler.SearchScheduler()


def search(scheduler, started=None):
    with scheduler.slot() as pause:
        if started:
            started.set()
        pause()
    return "searched"


def test_a_search_pauses_until_the_frame_is_answered(patient):
    started = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        with patient.frame():
            searching = pool.submit(search, patient, started)
            assert started.wait(PATIENCE_S)
            assert not wait([searching], 0.05).done
        assert searching.result(PATIENCE_S) == "searched"


def test_a_frame_that_searches_does_not_pause_for_itself(patient):
    def answer():
        with patient.frame():
            return search(patient)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(answer).result(PATIENCE_S) == "searched"


def test_a_search_ends_on_a_server_that_is_never_idle():
    scheduler = search_scheduler.SearchScheduler()
    with ThreadPoolExecutor(1) as pool, scheduler.frame():
        assert pool.submit(search, scheduler).result(PATIENCE_S) == "searched"
