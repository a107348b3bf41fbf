import itertools
import math
import socket

import pytest

from berthsight.errors import InputError
from berthsight.evaluation import parallel
from berthsight.evaluation.journal import Journal
from berthsight.evaluation.parallel import ordered_map


@pytest.mark.parametrize(("jobs", "threads"), [(1, False), (2, True), (2, False)])
def test_results_come_in_order_and_items_are_taken_only_as_needed(jobs, threads):
    items = itertools.count()
    results = ordered_map(math.isqrt, items, jobs=jobs, threads=threads)
    assert list(itertools.islice(results, 50)) == [math.isqrt(item) for item in range(50)]
    results.close()
    assert next(items) < 100


def run(path, key, fail_at=None):
    worked = []

    def work(item):
        if item == fail_at:
            raise KeyboardInterrupt
        worked.append(item)
        return {"third": item / 3}

    with Journal(key, path) as journal:
        assert list(ordered_map(work, range(6), jobs=1, journal=journal)) == [{"third": item / 3} for item in range(6)]
    return worked


def test_a_run_resumes_after_each_interruption_even_with_a_cut_line(tmp_path):
    for fail_at in (2, 4):
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path / "journal", "key", fail_at)
        with (tmp_path / "journal").open("ab") as file:
            file.write(b'{"third": 0.')
    assert run(tmp_path / "journal", "key") == [4, 5]
    assert not (tmp_path / "journal").exists()


def test_another_run_s_journal_is_not_used(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "journal", "one", 4)
    assert run(tmp_path / "journal", "other") == list(range(6))


def test_a_journal_that_cannot_be_kept_costs_only_the_resuming(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file" / "journal", "key") == list(range(6))
    assert "cannot be resumed" in caplog.text


def test_a_log_gets_lines_of_progress(capsys, monkeypatch):
    monkeypatch.setattr(parallel, "_PROGRESS_PERIOD_S", 0)
    list(ordered_map(abs, [1, 2], label="Working", jobs=1))
    assert capsys.readouterr() == ("", "Working: 1 of 2\nWorking: 2 of 2\n")


def test_a_scheduler_that_is_not_there_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "_SCHEDULER_PATIENCE_S", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(InputError, match=f"no Dask scheduler answers at {address}"):
            list(ordered_map(abs, [1], cluster=address))
