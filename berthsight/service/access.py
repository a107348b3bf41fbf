"""Who may call: addresses, TLS and the bearer token, for both ends."""

import errno
import hmac
import ipaddress
import re
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import grpc

from berthsight.errors import InputError

DEFAULT_ADDRESS = "127.0.0.1:50051"
# A shorter token could be guessed: nothing limits the rate of attempts.
_SHORTEST_TOKEN = 16


class Address(NamedTuple):
    host: str
    port: int

    @staticmethod
    def parse(text: str) -> "Address":
        match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]+)):([0-9]{1,5})", text.strip())
        if not match or int(match[3]) > 65535:
            raise InputError(f"{text!r} is no address; write HOST:PORT, such as {DEFAULT_ADDRESS} or [::1]:50051")
        return Address(match[1] or match[2], int(match[3]))

    @property
    def is_loopback(self) -> bool:
        """Other names count as beyond loopback without being looked up: what they stand for can change."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def is_taken(self) -> bool:
        """Whether something listens at any of the addresses that the host stands for."""
        # gRPC takes localhost for both loopbacks, whatever the system's resolver says.
        hosts = ("127.0.0.1", "::1") if self.host.lower() == "localhost" else (self.host,)
        try:
            places = [each for host in hosts for each in socket.getaddrinfo(host, self.port, type=socket.SOCK_STREAM)]
        except (OSError, UnicodeError):
            return False
        for family, *_, place in places:
            try:
                socket.create_server(place, family=family).close()
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    return True
        return False

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Credentials:
    """One end's means of proof. All files are PEM."""

    certificate: Path | None = None
    """This end's certificate chain. It turns TLS on in a server; in a client it is for mutual TLS."""
    key: Path | None = None
    """The certificate's private key, unencrypted."""
    authority: Path | None = None
    """The authority that must have signed the other end's certificate. It turns TLS on in a client, and mutual TLS
    in a server."""
    token: str | None = field(default=None, repr=False)
    """The bearer token."""

    def __post_init__(self) -> None:
        if (self.certificate is None) != (self.key is None):
            given, missing = (self.key, "certificate") if self.key else (self.certificate, "private key")
            raise InputError(f"{given} is of no use alone; give its {missing} too")
        if self.token is not None and not re.fullmatch(rf"[!-~]{{{_SHORTEST_TOKEN},4096}}", self.token):
            raise InputError(
                f"the token must be at least {_SHORTEST_TOKEN} printable ASCII characters with no space; "
                "`openssl rand -hex 32` makes one"
            )
        if self.certificate or self.authority:
            self.tls_context()  # gRPC would report a bad file only as a failure to bind or to connect.

    def tls_context(self) -> ssl.SSLContext:
        """The same terms as `for_server`, for the metrics port."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            if self.certificate:
                context.load_cert_chain(self.certificate, self.key, password="")
        except OSError as error:
            raise InputError(
                f"cannot use {self.certificate} and {self.key} as a PEM certificate and its unencrypted key: {error}"
            ) from error
        try:
            if self.authority:
                context.load_verify_locations(self.authority)
                context.verify_mode = ssl.CERT_REQUIRED
        except OSError as error:
            raise InputError(f"cannot use {self.authority} as a PEM certificate authority: {error}") from error
        return context

    def for_server(self) -> grpc.ServerCredentials | None:
        if self.certificate is None:
            if self.authority:
                raise InputError("mutual TLS needs the server's own certificate too; give --tls-cert and --tls-key")
            return None
        pair = (_read(self.key), _read(self.certificate))
        return grpc.ssl_server_credentials([pair], _read(self.authority), self.authority is not None)

    def for_client(self) -> grpc.ChannelCredentials | None:
        if self.certificate is None and self.authority is None:
            return None
        return grpc.ssl_channel_credentials(_read(self.authority), _read(self.key), _read(self.certificate))

    def admits(self, authorization: str | bytes) -> bool:
        """Whether a call with this `authorization` header may go on."""
        if self.token is None:
            return True
        header = authorization if isinstance(authorization, bytes) else authorization.encode(errors="replace")
        scheme, _, token = header.partition(b" ")
        return scheme.lower() == b"bearer" and hmac.compare_digest(token, self.token.encode())


def _read(path: Path | None) -> bytes | None:
    return None if path is None else Path(path).read_bytes()


def require_protection(address: Address, credentials: Credentials, allow_unprotected: bool) -> None:
    """Refuse to listen beyond loopback with neither TLS nor a token, unless the operator insists."""
    if not (address.is_loopback or credentials.certificate or credentials.token or allow_unprotected):
        raise InputError(
            f"{address} is open to other machines, and nothing protects it; give --tls-cert and --tls-key, "
            "or --token-file, or else pass --allow-unprotected"
        )


class TokenCheck(grpc.ServerInterceptor):
    """Turns away calls without the token before any of their messages is read. Health checks need none."""

    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials

    def intercept_service(self, continuation: Callable[[Any], Any], call: Any) -> Any:
        header = dict(call.invocation_metadata).get("authorization", "")
        if call.method.startswith("/grpc.health.v1.Health/") or self._credentials.admits(header):
            return continuation(call)
        return grpc.stream_stream_rpc_method_handler(
            lambda _, context: context.abort(grpc.StatusCode.UNAUTHENTICATED, "the bearer token is missing or wrong")
        )
