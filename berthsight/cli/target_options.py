"""Flags of `train`, `inspect` and `render`, which start from a target and have no image."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from berthsight.cli import options
from berthsight.errors import InputError

if TYPE_CHECKING:
    from berthsight.geometry.camera import Camera

Units = Annotated[
    Literal["m", "cm", "mm", "in"] | None,
    typer.Option("--units", help="The mesh's unit, in place of what its file states. With neither, metres."),
]
Scale = Annotated[float | None, typer.Option("--scale", metavar="S", help="Metres in one unit of the mesh.")]
Seed = Annotated[int, typer.Option("--seed", min=0, max=2**31 - 1, metavar="N", help="One seed, one result.")]
ImageSize = Annotated[
    str | None,
    typer.Option(
        "--size", metavar="WxH", help="The image's size; by default the file's, or 640x480.", rich_help_panel="Camera"
    ),
]

_DEFAULT_SIZE, _DEFAULT_FOCAL_PX = (640, 480), 700.0
_MOST_PIXELS = 40_000_000


def chosen_size(size: str | None) -> tuple[int, int] | None:
    if size is None:
        return None
    if not (sides := re.fullmatch(r"([1-9]\d{1,4})[xX,]([1-9]\d{1,4})", size.strip())):
        raise InputError(f"--size must be like 640x480, and at least 10x10, not {size!r}")
    return int(sides[1]), int(sides[2])


def chosen_camera(
    file: Path | None,
    name: str | None,
    focal_px: float | None,
    fov_deg: float | None,
    size: str | None,
    rectified: bool | None = None,
) -> "Camera":
    """The camera of the flags, where there is no image to take a size from. With none, 49 degrees across."""
    pixels = chosen_size(size) or (None if file else _DEFAULT_SIZE)
    if pixels and file is None and focal_px is None and fov_deg is None:
        focal_px = _DEFAULT_FOCAL_PX * pixels[0] / _DEFAULT_SIZE[0]
    camera = options.camera_from_options(file, name, focal_px, fov_deg, pixels, rectified=rectified)
    if camera.width * camera.height > _MOST_PIXELS:
        raise InputError(f"{camera.width}x{camera.height} is more than {_MOST_PIXELS // 10**6} megapixels, the limit")
    return camera
