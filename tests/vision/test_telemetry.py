import os
import subprocess
import sys

# It stands in for ONNX Runtime, whose privacy notes say that the variable must be set before it starts.
STAND_IN = "import os; print(os.environ.get('ORT_DISABLE_TELEMETRY')); raise SystemExit"
PROGRAM = "from berthsight.vision.network.runtime import Runtime; Runtime(None)"


def test_onnx_runtimes_telemetry_is_off_before_it_starts(tmp_path):
    (tmp_path / "onnxruntime.py").write_text(STAND_IN)
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    environment["PYTHONPATH"] = os.pathsep.join((str(tmp_path), *sys.path))
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True) == "1\n"
