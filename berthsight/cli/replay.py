"""`berthsight replay`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from berthsight.cli import run_options
from berthsight.cli.options import Json, print_json

_MOST_PRINTED = 20

arranged = run_options.with_bare_view


def command(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help="A file from `berthsight serve --record`.")],
    model: Annotated[
        Path | None, typer.Option("--model", metavar="MODEL", help="Run on this model, not on the recording's own.")
    ] = None,
    json: Json = False,
    view: run_options.View = None,
) -> None:
    """Run a recording's requests again, and report any answer that differs. Exits 1 if one does."""
    from berthsight.models.model_file import load_model
    from berthsight.service.recording.reader import Recording
    from berthsight.service.recording.replay import replay

    source, count, differing = Recording(recording), 0, 0
    with run_options.viewer(view) as viewer:
        for replayed in replay(source, load_model(model) if model else None, viewer.track if viewer else None):
            count, differing = count + 1, differing + bool(replayed.differences)
            if json:
                print_json({"same": not replayed.differences, **asdict(replayed)})
            elif replayed.differences and differing <= _MOST_PRINTED:
                first, *others = replayed.differences
                where = (
                    "single image" if replayed.track is None else f"track {replayed.track} at {replayed.time_s:.3f} s"
                )
                change = f"{first.field} was {first.recorded!s:.60}, and is now {first.replayed!s:.60}"
                print(f"{where}: {change}" + (f"; {len(others)} more fields differ" if others else ""))

    summary = f"{count} requests replayed: " + (f"{differing} answers differ" if differing else "no difference")
    ending = "; the recording was cut short, and was replayed as far as it goes" if source.cut_short else ""
    print(summary + ending, file=sys.stderr if json else sys.stdout)
    if differing:
        raise typer.Exit(1)
