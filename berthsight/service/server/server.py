"""The server: its ports, its start and its end."""

import logging
import os
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from berthsight.errors import InputError
from berthsight.models.model import TargetModel
from berthsight.numerics.kernel_cache import warn_if_kernels_are_not_cached
from berthsight.service.access import Address, Credentials, TokenCheck, require_protection
from berthsight.service.client.channel import TRANSPORT_OPTIONS
from berthsight.service.library import Library
from berthsight.service.logs import log
from berthsight.service.recording.recorder import Recorder
from berthsight.service.server.calls import SERVICE, Calls
from berthsight.service.server.metrics import Metrics, MetricsPort
from berthsight.service.server.sessions import Sessions
from berthsight.service.wire.limits import ServerLimits
from berthsight.service.workers.links import LinkLost
from berthsight.service.workers.runner import Runner
from berthsight.service.workers.search_scheduler import SearchScheduler
from berthsight.service.workers.worker_pool import WorkerPool

# Threads beyond the limit on streams, for health checks, reflection and refusals.
_SPARE_THREADS = 8
_UPKEEP_EVERY_S = 0.5
# These two keep a stop under 10 s.
_CALLS_GRACE_S = 4.0
_RECORDING_GRACE_S = 4.0
_OPTIONS = (
    *TRANSPORT_OPTIONS,
    ("grpc.so_reuseport", 0),  # Otherwise a second server would silently share the port.
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
)


class Server:
    """`with Server([model]) as server:` serves on a free loopback port, `server.address`, until the block ends.

    `models` are models, model files and folders of model files. Files and folders are watched for changes.
    With `workers`, the tracks run in that many other processes, and so do not share one interpreter.
    """

    def __init__(
        self,
        models: Sequence[TargetModel | str | os.PathLike[str]],
        listen: str = "127.0.0.1:0",
        *,
        credentials: Credentials | None = None,
        allow_unprotected: bool = False,
        limits: ServerLimits | None = None,
        metrics: str | None = None,
        record: str | os.PathLike[str] | None = None,
        workers: int = 0,
    ) -> None:
        credentials, limits = credentials or Credentials(), limits or ServerLimits()
        self._runner = WorkerPool(workers, limits.stall_s) if workers else Runner()
        address, metrics_address = Address.parse(listen), Address.parse(metrics) if metrics else None
        for port in filter(None, (address, metrics_address)):
            require_protection(port, credentials, allow_unprotected)
        tls = credentials.for_server()
        self._library = Library([model if isinstance(model, TargetModel) else Path(model) for model in models])
        self._stopping, self._lock = threading.Event(), threading.Lock()
        self._metrics, self._health = Metrics(), health.HealthServicer()
        self._serving: bool | None = None
        self._report_health(False)

        # Each stream may have a successor, which reads its token while the old one is not yet known to be dead.
        threads = 2 * limits.streams + _SPARE_THREADS
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="berthsight-call")
        interceptors = [TokenCheck(credentials)] if credentials.token else []
        self._grpc = grpc.server(self._pool, None, interceptors, _OPTIONS, maximum_concurrent_rpcs=4 * threads)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._grpc)
        reflection.enable_server_reflection([SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], self._grpc)
        with ExitStack() as undo:
            self._metrics_port = MetricsPort(metrics_address, self._metrics, credentials) if metrics_address else None
            if self._metrics_port:
                undo.callback(self._metrics_port.close)
            self.address = str(address._replace(port=self._bind(address, tls)))
            undo.callback(self._release_port)
            self._recorder = Recorder(None if record is None else Path(record))
            undo.pop_all()
        self.metrics_address = str(self._metrics_port.address) if self._metrics_port else None

        self._scheduler = SearchScheduler(frames_run_here=not workers)
        self._sessions = Sessions(limits.resume_s, self._runner, self._scheduler, self._recorder, self._metrics)
        self._calls = Calls(self._library, self._sessions, limits)
        self._metrics.models.set_function(lambda: len(self._library.models))
        self._metrics.workers.set_function(lambda: self._runner.workers)
        self._metrics.recording.set_function(lambda: self._recorder.active)
        self._grpc.add_generic_rpc_handlers([self._calls.handler()])
        self._grpc.start()
        protection = {"tls": tls is not None, "mutual_tls": bool(credentials.authority), "token": bool(interceptors)}
        log("listening", address=self.address, metrics=self.metrics_address, **protection)

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Warm the kernels, and begin to serve. Until then health is NOT_SERVING, and calls get UNAVAILABLE.

        Raises `ConnectionError` if the workers cannot start. After `stop` from another thread, it just returns.
        """
        started = time.monotonic()
        warn_if_kernels_are_not_cached()
        self._runner.keep_up([])
        try:
            for served in self._library.models:
                self._load(served.model)
                if self._stopping.is_set():
                    return
                log("model_loaded", target=served.info.name, checksum=served.info.checksum, file=served.path)
        except LinkLost as error:
            raise ConnectionError(f"the workers could not start: {error}") from error
        self._library.refresh(self._load)
        with self._lock:
            if self._stopping.is_set():
                return
            self._calls.admit()
            self._report_health(bool(self._library.models))
        log("started", seconds=round(time.monotonic() - started, 2), targets=len(self._library.models))
        for job in (self._watch_models, self._keep_house):
            threading.Thread(target=job, name="berthsight-upkeep", daemon=True).start()

    def stop(self) -> None:
        """End each stream with UNAVAILABLE after its frame in hand, finish the recording, and close the ports."""
        self._end(_CALLS_GRACE_S)

    def kill(self) -> None:
        """Break off every call at once, as a crash would."""
        self._end(None)

    def _end(self, grace_s: float | None) -> None:
        with self._lock:
            if self._stopping.is_set():
                return
            self._stopping.set()
        self._health.enter_graceful_shutdown()
        if grace_s:
            self._calls.drain()
        self._grpc.stop(grace_s).wait(_CALLS_GRACE_S + 0.5)
        self._pool.shutdown(wait=False)
        self._runner.close()
        self._recorder.close(_RECORDING_GRACE_S)
        if self._metrics_port:
            self._metrics_port.close()
        log("stopped")

    def _bind(self, address: Address, tls: grpc.ServerCredentials | None) -> int:
        # gRPC is content with any one of a name's addresses, and would leave the others to another server.
        if address.port and address.is_taken():
            raise InputError(f"cannot listen on {address}: the port is in use")
        try:
            return self._grpc.add_secure_port(str(address), tls) if tls else self._grpc.add_insecure_port(str(address))
        except RuntimeError as error:
            raise InputError(
                f"cannot listen on {address}: the port is in use, or the address is not this machine's"
            ) from error

    def _release_port(self) -> None:
        """gRPC closes only the ports of a server that has started."""
        self._grpc.start()
        self._grpc.stop(None)

    def _report_health(self, serving: bool) -> None:
        if serving != self._serving:
            self._serving = serving
            status = health_pb2.HealthCheckResponse
            for service in ("", SERVICE):
                self._health.set(service, status.SERVING if serving else status.NOT_SERVING)

    def _load(self, model: TargetModel) -> None:
        """A worker may be lost through no fault of the model's, so its replacement is tried too."""
        try:
            self._runner.load(model)
        except LinkLost:
            self._keep_up()
            self._runner.load(model)

    def _keep_up(self) -> None:
        self._runner.keep_up([served.model for served in self._library.models])

    def _watch_models(self) -> None:
        def prepare(model: TargetModel) -> None:
            with self._scheduler.slot():
                self._load(model)

        while not self._stopping.wait(_UPKEEP_EVERY_S):
            self._library.refresh(prepare)

    def _keep_house(self) -> None:
        """Nothing here waits for a worker or a core, so health is always current."""
        while not self._stopping.wait(_UPKEEP_EVERY_S):
            try:
                self._keep_up()
            except Exception as error:
                log("worker_not_started", logging.ERROR, error=error)
            self._report_health(bool(self._library.models) and self._runner.ready)
            self._sessions.forget_old()
            self._calls.cancel_stalled()
