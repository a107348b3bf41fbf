"""`berthsight serve`."""

from __future__ import annotations

import gc
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from berthsight.cli.credentials import TokenFile, credentials_from_options, setting
from berthsight.errors import InputError

if TYPE_CHECKING:
    from berthsight.service.server.server import Server

_SIGNALS_SEEN_EVERY_S = 0.05


def command(
    models: Annotated[
        list[Path],
        typer.Argument(
            metavar="MODEL...",
            envvar="BERTHSIGHT_MODELS",
            help="Model files, or folders of them. New and retrained files are picked up as they appear.",
        ),
    ],
    listen: Annotated[str, setting("--listen", "Port 0 takes a free one.", "HOST:PORT")] = "127.0.0.1:50051",
    metrics: Annotated[str | None, setting("--metrics", "Serve Prometheus metrics here.", "HOST:PORT")] = None,
    record: Annotated[
        str | None,
        setting("--record", "Write requests and answers to this new MCAP file, or into this folder.", "PATH"),
    ] = None,
    tls_cert: Annotated[Path | None, setting("--tls-cert", "Serve TLS with this certificate.", "PEM", "Access")] = None,
    tls_key: Annotated[Path | None, setting("--tls-key", "Its private key.", "PEM", "Access")] = None,
    tls_client_ca: Annotated[
        Path | None, setting("--tls-client-ca", "Admit only callers certified by this authority.", "PEM", "Access")
    ] = None,
    token_file: TokenFile = None,
    allow_unprotected: Annotated[
        bool, setting("--allow-unprotected", "Listen beyond loopback with no TLS and no token.", panel="Access")
    ] = False,
    max_streams: Annotated[int, setting("--max-streams", "Streams and single images at once.", "N", "Limits")] = 32,
    idle_s: Annotated[float, setting("--idle-s", "End a stream that is idle this long.", "SECONDS", "Limits")] = 60.0,
    resume_s: Annotated[
        float, setting("--resume-s", "Keep a track this long for its caller to come back.", "SECONDS", "Limits")
    ] = 30.0,
    workers: Annotated[
        int, setting("--workers", "Run the tracks in this many other processes. For many streams, one a core.", "N")
    ] = 0,
    stall_s: Annotated[
        float, setting("--stall-s", "Replace a worker that stalls this long.", "SECONDS", "Limits")
    ] = 10.0,
) -> None:
    """Serve pose, spin and corrections over gRPC, until SIGTERM or Ctrl-C."""
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: signals.append(received))
    # Idle BLAS threads spin, on the core that is meant to be left for tracking.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")

    from berthsight.service.logs import log_as_json
    from berthsight.service.server.server import Server
    from berthsight.service.wire.limits import ServerLimits
    from berthsight.service.workers.search_scheduler import tune_process

    tune_process()
    log_as_json()
    server = Server(
        models,
        listen,
        credentials=credentials_from_options(tls_cert, tls_key, tls_client_ca, token_file),
        allow_unprotected=allow_unprotected,
        limits=ServerLimits(max_streams, idle_s, resume_s, stall_s),
        metrics=metrics,
        record=_record_path(record) if record else None,
        workers=workers,
    )
    _run(server, signals)


def _record_path(text: str) -> Path:
    """A name that ends in a slash is a folder, even if it has yet to be made."""
    path = Path(text)
    if text.endswith(("/", os.sep)):
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {text} to record into: {error.strerror or error}") from error
    return path


def _run(server: Server, signals: list[int]) -> None:
    def start() -> None:
        server.start()
        # Otherwise each full collection would stall every stream while it walked the compiler's objects.
        gc.freeze()

    starting = ThreadPoolExecutor(1).submit(start)
    try:
        while not signals:
            time.sleep(_SIGNALS_SEEN_EVERY_S)
            if starting.done():
                starting.result()
    finally:
        server.stop()
    # A compilation or a search cannot be interrupted, and a normal exit would wait for it.
    sys.stderr.flush()
    os._exit(0)
