"""A real Dask scheduler and its workers, as processes on loopback."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest


@contextmanager
def dask_cluster(count=2):
    """Yield the scheduler's address and the workers' processes. Workers can import the tests' helper modules."""
    distributed = pytest.importorskip("distributed")
    processes = []
    with tempfile.TemporaryDirectory() as folder:
        contact = Path(folder) / "scheduler.json"

        def start(role, *flags):
            local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command = [
                sys.executable,
                "-m",
                f"distributed.cli.dask_{role}",
                *local,
                "--scheduler-file",
                contact,
                *flags,
            ]
            processes.append(subprocess.Popen(command, cwd=Path(__file__).parent, stderr=subprocess.DEVNULL))

        try:
            start("scheduler", "--port", "0")
            for _ in range(count):
                start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", folder)
            deadline = time.monotonic() + 180
            while not (contact.exists() and contact.read_text().rstrip().endswith("}")):
                assert time.monotonic() < deadline and processes[0].poll() is None, "the scheduler did not start"
                time.sleep(0.1)
            address = json.loads(contact.read_text())["address"]
            with distributed.Client(address, set_as_default=False, timeout=180) as client:
                client.wait_for_workers(count, timeout=180)
            yield address, processes[1:]
        finally:
            for process in processes:
                process.kill()
                process.wait()
