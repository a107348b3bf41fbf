"""`berthsight train`: from a CAD file or a target file to a model file."""

from pathlib import Path
from typing import Annotated

import typer

from berthsight.cli.target_options import Scale, Seed, Units
from berthsight.errors import InputError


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

    from berthsight.datasets.text import printable
    from berthsight.models.model_file import save_model
    from berthsight.training import model_summary
    from berthsight.training.progress import shown_steps
    from berthsight.training.target_file import load_target
    from berthsight.training.trainer import train

    target = load_target(source, units, scale)
    print(printable(f"{target.name}: {model_summary.size_text(target.mesh)}"), flush=True)
    with shown_steps() as progress:
        model = train(target, seed=seed, progress=progress)
    save_model(model, output)
    print(printable(f"Wrote {output} ({output.stat().st_size / 1e6:.1f} MB)"))
    print("\n".join(model_summary.findings(model)))
