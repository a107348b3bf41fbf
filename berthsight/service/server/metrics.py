"""Prometheus metrics, and the port that serves them."""

import logging
import socket
import socketserver
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

import prometheus_client as prometheus

from berthsight.errors import InputError
from berthsight.service.access import Address, Credentials
from berthsight.service.logs import log

# From a tracked frame's fraction of a millisecond to a search over the Earth.
_BUCKETS_S = (0.0001, 0.00025, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.033, 0.1, 0.25, 0.5, 1, 2.5, 10)
# A scraper that stalls gives its thread back after this long.
_SCRAPE_TIMEOUT_S = 5
_MOST_SCRAPES = 8


class Metrics:
    """One server's metrics. No label takes its value from a request, so their number is bounded."""

    def __init__(self) -> None:
        self.registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=self.registry)
        ours: dict[str, Any] = {"namespace": "berthsight", "registry": self.registry}
        self.stage = prometheus.Histogram(
            "stage_seconds", "Time taken, by stage", ["stage"], buckets=_BUCKETS_S, **ours
        )
        self.frames = prometheus.Counter("frames", "Frames answered, by the state of the track", ["state"], **ours)
        self.dropped = prometheus.Counter("frames_dropped", "Stale frames dropped by latest-frame streams", **ours)
        self.calls = prometheus.Counter("calls", "Calls ended, by method and status", ["method", "status"], **ours)
        self.active = prometheus.Gauge("calls_active", "Streams and single-frame calls in progress", **ours)
        self.models = prometheus.Gauge("models", "Targets on offer", **ours)
        self.workers = prometheus.Gauge("workers", "Worker processes that are serving", **ours)
        self.recording = prometheus.Gauge("recording", "1 while a recording is being written", **ours)


class MetricsPort(socketserver.ThreadingTCPServer):
    """Serves `/metrics` under the same TLS and token as the service."""

    daemon_threads = True
    allow_reuse_address = True

    def __init__(self, address: Address, metrics: Metrics, credentials: Credentials) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self.metrics, self.credentials = metrics, credentials
        self._tls = credentials.tls_context() if credentials.certificate else None
        self._room = threading.Semaphore(_MOST_SCRAPES)
        try:
            super().__init__(address, _Scrape)
        except OSError as error:
            raise InputError(f"cannot serve metrics on {address}: {error.strerror or error}") from error
        self.address = address._replace(port=self.server_address[1])
        threading.Thread(target=self.serve_forever, args=(0.1,), name="berthsight-metrics", daemon=True).start()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            request.settimeout(_SCRAPE_TIMEOUT_S)
            with self._tls.wrap_socket(request, server_side=True) if self._tls else request as connection:
                super().finish_request(connection, client_address)
        except OSError as error:
            log("scrape_failed", logging.DEBUG, error=error)
        finally:
            self._room.release()

    def close(self) -> None:
        self.shutdown()
        self.server_close()


class _Scrape(BaseHTTPRequestHandler):
    server: MetricsPort

    def do_GET(self) -> None:
        if not self.server.credentials.admits(self.headers.get("Authorization", "")):
            self.send_error(HTTPStatus.UNAUTHORIZED, "The bearer token is missing or wrong")
        elif self.path.partition("?")[0] != "/metrics":
            self.send_error(HTTPStatus.NOT_FOUND, "Ask for /metrics")
        else:
            body = prometheus.generate_latest(self.server.metrics.registry)
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes are routine, and standard error is for JSON lines."""
