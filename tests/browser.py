"""A page open in headless Chromium, driven over its DevTools pipe."""

import itertools
import json
import os
import select
import shutil
import subprocess
import tempfile
from contextlib import contextmanager

import pytest

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync "
    "--disable-component-update --remote-debugging-pipe"
)


@contextmanager
def browsing(path):
    """Yield a function that evaluates JavaScript in the loaded page, and the list of the browser's events."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("Chromium is not installed")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        flags = [*FLAGS.split(), f"--user-data-dir={profile}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
        # Chromium reads commands from descriptor 3 and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 0</dev/null 1>/dev/null 2>&1', "sh", chromium, *flags]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
            numbers, events, unread = itertools.count(1), [], bytearray()

            def wait_for(wanted):
                while not (found := [event for event in events if wanted(event)]):
                    assert select.select([process.stdout], [], [], 180)[0], "Chromium does not answer"
                    chunk = process.stdout.read(1 << 20)
                    assert chunk, "Chromium stopped"
                    *whole, unread[:] = (unread + chunk).split(b"\0")
                    events.extend(map(json.loads, whole))
                return found[0]

            def call(method, session=None, **parameters):
                message = {"id": next(numbers), "method": method, "params": parameters}
                process.stdin.write(json.dumps(message | ({"sessionId": session} if session else {})).encode() + b"\0")
                return wait_for(lambda event: event.get("id") == message["id"])["result"]

            def evaluate(expression):
                result = call("Runtime.evaluate", page, expression=expression, returnByValue=True)
                assert "exceptionDetails" not in result, result
                return result["result"].get("value")

            try:
                target = call("Target.createTarget", url="about:blank")["targetId"]
                page = call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]
                for domain in ("Page", "Network", "Log", "Runtime"):
                    call(f"{domain}.enable", page)
                call("Page.navigate", page, url=path.as_uri())
                while evaluate("location.protocol + document.readyState") != "file:complete":
                    select.select([process.stdout], [], [], 0.1)
                yield evaluate, events
            finally:
                process.terminate()
