"""One file from Hugging Face, with no telemetry and no long wait.

The hub's client reads its settings as it is imported, and retries for minutes with no way to stop it. So it has a
process of its own.
"""

import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

# How long the hub may send nothing, unless the user has set the hub's own variable for that.
_SILENCE_S, _SILENCE_VARIABLE = 20, "HF_HUB_DOWNLOAD_TIMEOUT"
_CHECK_EVERY_S = 0.25
# The client's own 10 MB would hide the progress of a slow download, as would Xet, its other way to fetch.
_CHUNK_BYTES = 1 << 16
_SETTINGS = {"HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_UPDATE_CHECK": "1", "HF_HUB_DISABLE_XET": "1"}


def fetch(repository: str, name: str) -> Path:
    """The file in the hub's cache. If it is there already, nothing is sent. A `ConnectionError` gives the cause."""
    environment = {_SILENCE_VARIABLE: str(_SILENCE_S), **os.environ, **_SETTINGS}
    ended = subprocess.run(
        [sys.executable, "-P", "-m", __name__, repository, name],
        env=environment | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONIOENCODING": "utf-8"},
        stdout=subprocess.PIPE,
        encoding="utf-8",
        check=False,
    )
    said = (ended.stdout.splitlines() or [f"its client ended with status {ended.returncode}"])[-1]
    if ended.returncode:
        raise ConnectionError(said)
    return Path(said)


def _end_when_silent(folder: Path, silence_s: float) -> None:
    held, since = 0, time.monotonic()
    while time.monotonic() - since < silence_s:
        time.sleep(_CHECK_EVERY_S)
        with suppress(OSError):
            if (size := sum(each.stat().st_size for each in folder.rglob("*.incomplete"))) != held:
                held, since = size, time.monotonic()
    print(f"it sent nothing for {silence_s:g} s; {_SILENCE_VARIABLE} sets how long to wait", flush=True)
    os._exit(1)


def _main(repository: str, name: str) -> int:
    from huggingface_hub import constants, hf_hub_download, try_to_load_from_cache

    if not isinstance(path := try_to_load_from_cache(repository, name), str):
        constants.DOWNLOAD_CHUNK_SIZE = _CHUNK_BYTES
        folder = Path(constants.HF_HUB_CACHE, f"models--{repository.replace('/', '--')}")
        threading.Thread(target=_end_when_silent, args=(folder, constants.HF_HUB_DOWNLOAD_TIMEOUT), daemon=True).start()
        try:
            path = hf_hub_download(repository, name)
        except Exception as error:  # The hub's client raises the errors of whichever HTTP library it has.
            print(type(error).__name__)
            return 1
    print(path)
    return 0


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
