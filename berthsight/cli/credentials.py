"""Flags for the credentials of the commands that run or call a server."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from berthsight.errors import InputError

if TYPE_CHECKING:
    from berthsight.service.access import Credentials

_LONGEST_TOKEN_FILE = 16_384


def setting(flag: str, text: str, metavar: str | None = None, panel: str | None = None) -> Any:
    """A flag that the environment can give too: `--token-file` is BERTHSIGHT_TOKEN_FILE."""
    variable = "BERTHSIGHT_" + flag.removeprefix("--").replace("-", "_").upper()
    return typer.Option(flag, help=text, metavar=metavar, envvar=variable, rich_help_panel=panel)


TokenFile = Annotated[
    Path | None, setting("--token-file", "Holds the bearer token; or put that in BERTHSIGHT_TOKEN.", "FILE", "Access")
]
ServerCa = Annotated[
    Path | None, setting("--server-ca", "Call over TLS, trusting this authority's certificates.", "PEM", "Access")
]
ClientCert = Annotated[
    Path | None, setting("--client-cert", "The caller's certificate, for mutual TLS.", "PEM", "Access")
]
ClientKey = Annotated[Path | None, setting("--client-key", "Its private key.", "PEM", "Access")]


def credentials_from_options(
    certificate: Path | None, key: Path | None, authority: Path | None, token_file: Path | None
) -> Credentials:
    """No flag takes the token itself, since other users of a machine can read a command line."""
    from berthsight.datasets.text import read_text
    from berthsight.service.access import Credentials

    token = read_text(token_file, _LONGEST_TOKEN_FILE) if token_file else os.environ.get("BERTHSIGHT_TOKEN")
    token = token and token.strip()
    try:
        Credentials(token=token)
    except InputError as error:
        raise InputError(f"{token_file or 'BERTHSIGHT_TOKEN'}: {error}") from None
    return Credentials(certificate, key, authority, token)
