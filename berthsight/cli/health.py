"""`berthsight health`."""

import math
from typing import Annotated

import typer

from berthsight.cli.credentials import ClientCert, ClientKey, ServerCa, credentials_from_options, setting
from berthsight.errors import InputError


def command(
    server: Annotated[str, setting("--server", "The server to ask.", "HOST:PORT")] = "127.0.0.1:50051",
    wait_s: Annotated[float, typer.Option(min=0, metavar="SECONDS", help="How long to go on asking.")] = 0.0,
    server_ca: ServerCa = None,
    client_cert: ClientCert = None,
    client_key: ClientKey = None,
) -> None:
    """Exit 0 if a server is serving, and 1 if it is not."""
    from berthsight.service.client.channel import Endpoint

    if math.isnan(wait_s):
        raise InputError("--wait-s must be a number of seconds")
    Endpoint(server, credentials_from_options(client_cert, client_key, server_ca, None)).wait_until_serving(wait_s)
    print("SERVING")
