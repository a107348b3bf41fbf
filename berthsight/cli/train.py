"""`berthsight train`: from a CAD file or a target file to a model file."""

from pathlib import Path
from typing import Annotated

import typer

from berthsight.cli.target_options import Scale, Seed, Units
from berthsight.errors import InputError

_WHEN_TO_ADD_A_NETWORK = (
    "For a real camera, an unpainted or rough mesh, or a thin craft over the Earth, --network is worth its minutes."
)


def command(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="MESH|TARGET.toml",
            help="STL, OBJ, PLY, glTF, GLB, COLLADA, 3MF, STEP, 3DS, URDF or TOML. With --network, a model will do.",
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="MODEL", help="The model file to write.")],
    units: Units = None,
    scale: Scale = None,
    tolerance_m: Annotated[
        float | None,
        typer.Option(
            "--tolerance",
            metavar="METRES",
            help="How far the mesh is from the craft as built: one standard deviation. Parts keep their own.",
        ),
    ] = None,
    seed: Seed = 0,
    network: Annotated[
        bool,
        typer.Option(
            "--network",
            help="Train a network too, for real cameras. It takes minutes, and resumes if it is interrupted.",
            rich_help_panel="Network",
        ),
    ] = False,
    crops: Annotated[
        int | None,
        typer.Option(
            "--crops",
            metavar="N",
            help="How many crops to learn from. The default is 96,000; more take longer, and do better.",
            rich_help_panel="Network",
        ),
    ] = None,
    backgrounds: Annotated[
        Path | None,
        typer.Option(
            "--backgrounds",
            metavar="FOLDER",
            help="Your own pictures without the target, to put behind it.",
            rich_help_panel="Network",
        ),
    ] = None,
    pretrained: Annotated[
        Path | None,
        typer.Option(
            "--pretrained",
            metavar="FILE",
            help="The model.safetensors of timm/resnet18.a1_in1k, in place of a download.",
            rich_help_panel="Network",
        ),
    ] = None,
) -> None:
    """Train a model of a target from its CAD file."""
    from berthsight.datasets.text import printable
    from berthsight.files import require_writable
    from berthsight.models.model_file import is_model_file, save_model
    from berthsight.training import model_summary
    from berthsight.training.job import read_source, run_job
    from berthsight.training.network.options import checked_options
    from berthsight.training.progress import shown_steps

    require_writable(output)
    checkpoint = output.with_name(f"{output.name}.checkpoint") if network else None
    options = checked_options(network, crops, backgrounds, pretrained, checkpoint)
    if output.exists() and source.exists() and output.samefile(source) and not (network and is_model_file(source)):
        raise InputError(f"{output} is the file to train from; give -o another name")

    start = read_source(source, units, scale, network, tolerance_m)
    print(printable(f"{start.name}: {model_summary.size_text(start.mesh)}"), flush=True)
    if start.tolerances_m is not None:
        print(model_summary.tolerance_text(start), flush=True)
    with shown_steps() as progress:
        model = run_job(start, options, seed, progress)
    save_model(model, output)
    print(printable(f"Wrote {output} ({output.stat().st_size / 1e6:.1f} MB)"))
    if checkpoint:
        checkpoint.unlink(missing_ok=True)
    else:
        print(_WHEN_TO_ADD_A_NETWORK)
    print("\n".join(model_summary.findings(model)))
