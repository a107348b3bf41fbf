"""Programs that start with an empty cache, each in a process of its own."""

import itertools
import logging
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from joblib import cpu_count
from served import eventually

from berthsight.numerics import progress
from berthsight.numerics.vectors import take

KERNELS = """
from typing import NamedTuple
import numpy as np
from berthsight.numerics.kernels import kernel

class Sums(NamedTuple):
    each: np.ndarray
    last: float

@kernel
def sums(values):
    if not len(values):
        raise ValueError("no values")
    each, total = np.empty_like(values), 0.0
    for i in range(len(values)):
        total += values[i]
        each[i] = total
    return Sums(each, total)

@kernel
def doubled_sum(values):
    return 2 * sums(values).last

@kernel
def following(number):
    return number + 1

def failing_job(_):
    raise RuntimeError

def job(number):
    following(number)
    open("done", "w").close()
"""
CALLER_THEN_CALLEE = """
import numpy as np, made
values = np.arange(4.0) / 10
print(made.doubled_sum(values).hex(), made.sums(values).each.tobytes().hex(), len(made.sums.stats.cache_hits))
try:
    made.doubled_sum(values[:0])
except ValueError as error:
    print(error)
"""
# It has no guard on `__main__`, and ends without leaving the block.
HELPED = """
import os, time, psutil, made
from berthsight.numerics.ahead import compiling_ahead
with compiling_ahead([made.failing_job, made.job], 1j):
    made.following(1)
    while not os.path.exists("done"):
        time.sleep(0.01)
    print(made.following(1j), len(made.following.stats.cache_hits), psutil.Process().children()[0].pid, flush=True)
    os._exit(0)
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "made.py").write_text(KERNELS)

    def started(program):
        (script := tmp_path / f"program{len(list(tmp_path.iterdir()))}.py").write_text(program)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.Popen(
            [sys.executable, script], cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
        )

    return started


def words(process):
    try:
        return process.communicate(timeout=300)[0].split()
    finally:
        process.kill()


def test_a_kernel_that_python_and_kernels_both_call_answers_alike_fresh_and_cached(start):
    sums = [0.0, 0.1, 0.1 + 0.2, 0.1 + 0.2 + 0.3]
    expected = [(2 * sums[-1]).hex(), np.array(sums).tobytes().hex()]
    assert words(start(CALLER_THEN_CALLEE)) == [*expected, "0", "no", "values"]
    assert words(start(CALLER_THEN_CALLEE)) == [*expected, "1", "no", "values"]


def test_programs_that_start_together_compile_each_kernel_once_between_them(start):
    program = "import made; print(*map(made.following, {}), len(made.following.stats.cache_misses))"
    together = [start(program.format(numbers)) for numbers in ("(1j, 0.5)", "(0.5, 1j)")]
    (*one, compiled), (*other, compiled_too) = map(words, together)
    assert one == other[::-1] == ["(1+1j)", "1.5"]
    assert int(compiled) + int(compiled_too) == 2


@pytest.mark.skipif(cpu_count() < 2, reason="one core has no helper")
def test_another_core_compiles_what_a_job_calls_and_stops_when_the_program_dies(start):
    answer, loaded, helper = words(start(HELPED))
    assert (answer, loaded) == ("(1+1j)", "1")
    with suppress(psutil.NoSuchProcess):
        eventually(lambda: psutil.Process(int(helper)).status() == psutil.STATUS_ZOMBIE)


def test_a_kernel_can_be_sent_to_another_process(start):
    sent = pickle.dumps(take)
    assert words(start(f"import pickle; print(*pickle.loads({sent!r})((1, 2, 3, 4), 1))")) == ["2", "3", "4"]


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_on_a_terminal_and_a_few_lines_in_a_file(terminal, monkeypatch, capsys):
    monkeypatch.setattr(logging.getLogger("berthsight.compiling"), "disabled", False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    undo, compiling = progress.show_compiling(), progress.CompilingProgress(iter(np.arange(0, 2, 1 / 64)).__next__)
    for _ in range(50):
        compiling.advance()
    compiling.finish()
    undo()
    out, err = capsys.readouterr()
    assert not out
    if terminal:
        *bars, wiped, _ = err.split("\r")
        assert "\n" not in err and wiped.isspace() and bars[0].count("#") < bars[5].count("#") < bars[-1].count("#")
    else:
        assert "\r" not in err and 3 <= len(err.splitlines()) <= 6 and err.endswith("100%\n")
