import os
import shutil
import subprocess
import sys
from pathlib import Path

import berthsight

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
    (package / "numerics").mkdir(parents=True)
    (package / "__init__.py").touch()
    shutil.copy(Path(berthsight.__file__).parent / "numerics" / "kernels.py", package / "numerics")
    (package / "caller.py").write_text(CALLER)
    command = [sys.executable, "-B", "-c", "from berthsight.caller import doubled; print(doubled())"]
    printed = []
    for value in (1, 21):
        (package / "callee.py").write_text(CALLEE.format(value))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        printed.append(int(subprocess.check_output(command, cwd=tmp_path, env=environment)))
    assert list((tmp_path / "cache").rglob("caller*.nbi"))
    assert printed == [2, 42]
