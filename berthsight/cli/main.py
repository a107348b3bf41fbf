"""The `berthsight` program. Each command is the function `command` of the module that bears its name."""

import importlib
import io
import logging
import re
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Annotated

import typer

from berthsight.errors import InputError

COMMANDS = (
    "demo",
    "train",
    "inspect",
    "serve",
    "estimate",
    "track",
    "ros",
    "evaluate",
    "compare",
    "render",
    "simulate",
    "replay",
    "health",
)
# These run kernels. So does `serve`, which has a log of its own.
_COMPILING = {"demo", "train", "estimate", "track", "ros", "evaluate", "render", "simulate", "replay"}
_SERVER_LOST, _BAD_INPUT = 1, 2
# A stream's address that was given for a file, and so has lost a slash. Any part of it may be a password.
_ADDRESS_SECRETS = re.compile(r"(?:(?<=rtsp:/)|(?<=rtsps:/)|(?<=http:/)|(?<=https:/))[^/\s]\S*", re.IGNORECASE)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit with its status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    for name in arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS:
        module = importlib.import_module(f"berthsight.cli.{name}")
        app.command(name)(module.command)
        # A command may have a form of argument that the parser lacks.
        if arguments[:1] == [name] and hasattr(module, "arranged"):
            arguments = module.arranged(arguments)

    # A target's name may have letters that the terminal's encoding lacks.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")
    log, handler = logging.getLogger("berthsight"), logging.StreamHandler()
    handler.setLevel(logging.WARNING)
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    log.addHandler(handler)
    (undo := ExitStack()).callback(log.removeHandler, handler)
    try:
        if arguments and arguments[0] in _COMPILING and "--help" not in arguments:
            from berthsight.numerics.kernel_cache import warn_if_kernels_are_not_cached
            from berthsight.numerics.progress import show_compiling

            warn_if_kernels_are_not_cached()
            undo.callback(show_compiling())
        app(arguments, prog_name="berthsight")
    except InputError as error:
        print(f"error: {_ADDRESS_SECRETS.sub('***', str(error))}", file=sys.stderr)
        sys.exit(_BAD_INPUT)
    except ConnectionError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_SERVER_LOST)
    finally:
        undo.close()


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"berthsight {version('berthsight')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version and exit.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Pose, spin and berthing corrections from one camera and a CAD model."""
