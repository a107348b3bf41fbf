import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import berthsight

NO_CACHES = shutil.ignore_patterns("__pycache__")
CALLER = """
from berthsight.numerics.kernels import kernel
from berthsight.callee import number

@kernel
def doubled():
    return 2 * number()
"""
CALLEE = """
from berthsight.numerics.kernels import kernel

@kernel
def number():
    return {}
"""


def test_a_cached_kernel_follows_a_change_to_one_that_it_calls_in_another_file(tmp_path):
    package = tmp_path / "berthsight"
    shutil.copytree(Path(berthsight.__file__).parent / "numerics", package / "numerics", ignore=NO_CACHES)
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    command = [sys.executable, "-B", "-c", "from berthsight.caller import doubled; print(doubled())"]
    printed = []
    for value in (1, 21):
        (package / "callee.py").write_text(CALLEE.format(value))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        printed.append(int(subprocess.check_output(command, cwd=tmp_path, env=environment)))
    assert list((tmp_path / "cache").rglob("caller*.nbi"))
    assert printed == [2, 42]


@pytest.mark.parametrize("remedied", [False, True])
def test_with_nowhere_to_cache_a_program_says_so_once_and_its_remedy_works(tmp_path, remedied):
    package = tmp_path / "berthsight"
    shutil.copytree(Path(berthsight.__file__).parent, package, ignore=NO_CACHES)
    # A file where the folder should be stops root too.
    (blocked := package / "numerics" / "__pycache__").touch()
    environment = os.environ | {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    environment["NUMBA_CACHE_DIR"] = str(tmp_path / "cache" if remedied else blocked)
    command = [sys.executable, "-B", "-m", "berthsight", "estimate"]
    errors = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stderr
    assert "Usage" in errors and errors.count("set NUMBA_CACHE_DIR") == (0 if remedied else 1)
