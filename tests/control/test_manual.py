import re
import shutil
from pathlib import Path

import numpy as np


def test_the_manuals_whole_loop_docks(telescope_model_path, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "guidance-loop.md").read_text("utf-8")
    shutil.copy(telescope_model_path, tmp_path / "probe.model")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"## The whole loop.*?```python(.*?)```", page, re.DOTALL)[1], names := {})
    gap_m = names["pose"].apply(names["probe"].position_m) - names["port"].position_m
    assert names["answer"].advice.phase == "capture" and np.linalg.norm(gap_m) < 0.06
    assert 0.05 < -names["velocity"] @ names["port"].axis < 0.1
