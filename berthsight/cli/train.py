"""`berthsight train`: from a CAD file or a target file to a model file."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal

import typer

from berthsight.errors import InputError

Units = Annotated[
    Literal["m", "cm", "mm", "in"] | None,
    typer.Option("--units", help="The mesh's unit, in place of what its file states. With neither, metres."),
]
Scale = Annotated[float | None, typer.Option("--scale", metavar="S", help="Metres in one unit of the mesh.")]
Seed = Annotated[int, typer.Option("--seed", min=0, max=2**31 - 1, metavar="N", help="One seed, one result.")]


def command(
    source: Annotated[
        Path,
        typer.Argument(metavar="MESH|TARGET.toml", help="STL, OBJ, PLY, glTF, GLB, COLLADA, 3MF, STEP, 3DS or TOML."),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="MODEL", help="The model file to write.")],
    units: Units = None,
    scale: Scale = None,
    seed: Seed = 0,
) -> None:
    """Train a model of a target from its CAD file."""
    from berthsight.files import require_writable

    require_writable(output)
    if output.exists() and source.exists() and output.samefile(source):
        raise InputError(f"{output} is the file to train from; give -o another name")

    from berthsight.models.model_file import save_model
    from berthsight.training import model_summary
    from berthsight.training.target_file import load_target
    from berthsight.training.trainer import train

    target = load_target(source, units, scale)
    print(model_summary.printable(f"{target.name}: {model_summary.size_text(target.mesh)}"), flush=True)
    with _progress() as progress:
        model = train(target, seed=seed, progress=progress)
    save_model(model, output)
    print(model_summary.printable(f"Wrote {output} ({output.stat().st_size / 1e6:.1f} MB)"))
    print("\n".join(model_summary.findings(model)))


@contextmanager
def _progress() -> Iterator[Callable[[str, int, int], None]]:
    """A terminal gets a bar for each step, and a log a line."""
    from rich.console import Console
    from rich.progress import Progress, TaskID, TimeElapsedColumn

    steps: dict[str, TaskID] = {}
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    bars = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)

    def report(step: str, done: int, total: int) -> None:
        if step not in steps:
            steps[step] = bars.add_task(step)
            if not sys.stderr.isatty():
                print(f"{step}...", file=sys.stderr, flush=True)
        bars.update(steps[step], completed=done, total=total)

    if sys.stderr.isatty():
        with bars:
            yield report
    else:
        yield report
