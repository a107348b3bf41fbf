"""The caller's side of a connection. It imports nothing heavy, so that a health check is quick."""

import time

import grpc
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc

from berthsight.service.access import Address, Credentials
from berthsight.service.wire.limits import MOST_MESSAGE_BYTES, Refusal

TRANSPORT_OPTIONS = (
    ("grpc.max_receive_message_length", MOST_MESSAGE_BYTES),
    ("grpc.max_send_message_length", MOST_MESSAGE_BYTES),
    # Pings find a peer that has vanished without closing its connection, within the sum of these two times. Older
    # releases of gRPC take the second from the keepalive's timeout, and newer ones from the ping's.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
)
RETRY_EVERY_S = 0.1
# The statuses that are the request's fault, so that sending it again would not help.
_REFUSALS = frozenset(
    {
        StatusCode.INVALID_ARGUMENT,
        StatusCode.NOT_FOUND,
        StatusCode.RESOURCE_EXHAUSTED,
        StatusCode.UNAUTHENTICATED,
        StatusCode.PERMISSION_DENIED,
        StatusCode.UNIMPLEMENTED,
        StatusCode.ABORTED,
    }
)


class Unreachable(ConnectionError):
    """No answer came: the server is down, starting or too slow, or it failed. The request may be tried again."""


class Endpoint:
    """A server's address, and the credentials to call it with."""

    def __init__(self, address: str, credentials: Credentials | None = None) -> None:
        self.address = Address.parse(address)
        credentials = credentials or Credentials()
        self._tls = credentials.for_client()
        self.metadata = (("authorization", f"Bearer {credentials.token}"),) if credentials.token else ()

    def connect(self) -> grpc.Channel:
        """A connection of its own: it waits neither behind another stream's frames, nor out another's back-off."""
        options = (
            *TRANSPORT_OPTIONS,
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_retries", 0),
            ("grpc.enable_http_proxy", int(not self.address.is_loopback)),
        )
        target = f"dns:///{self.address}"
        return grpc.secure_channel(target, self._tls, options) if self._tls else grpc.insecure_channel(target, options)

    def explain(self, error: grpc.RpcError) -> Refusal | Unreachable:
        if error.code() in _REFUSALS:
            return Refusal(error.code(), error.details())
        return Unreachable(f"no answer from {self.address}: {error.code().name}: {error.details()}")

    def too_old_for(self, what: str) -> Refusal:
        return Refusal(
            StatusCode.UNIMPLEMENTED,
            f"the server at {self.address} would pass over {what}; upgrade it to Berthsight 1.2 or later, "
            "or do without",
        )

    def wait_until_serving(self, timeout_s: float) -> None:
        """Return once the server's health is SERVING, or raise `Unreachable`. It is asked at least once."""
        deadline = time.monotonic() + timeout_s
        while True:
            try:
                with self.connect() as channel:
                    request = health_pb2.HealthCheckRequest()
                    status = health_pb2_grpc.HealthStub(channel).Check(request, timeout=5).status
                if status == health_pb2.HealthCheckResponse.SERVING:
                    return
                cause = "it is starting, stopping, or has no model"
            except grpc.RpcError as error:
                cause = error.details()
            if time.monotonic() >= deadline:
                raise Unreachable(f"{self.address} is not serving: {cause}")
            time.sleep(RETRY_EVERY_S)
