"""Flags that several commands share, and their two forms of output. Heavy imports stay inside functions."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from berthsight.errors import InputError

if TYPE_CHECKING:
    from berthsight.datasets.bags.bag import Bag
    from berthsight.geometry.camera import Camera
    from berthsight.vision.measurement import Hints

# A prior's quaternion may be typed roughly; one further than this from length 1 is taken for a position typed first.
_ROUGH_UNIT_LENGTH = 0.1

_log = logging.getLogger(__name__)


def _camera(name: str, text: str, metavar: str) -> Any:
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel="Camera")


def _hint(name: str, text: str, metavar: str) -> Any:
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel="Hints (none is needed)")


ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file from `berthsight train`.")]
CameraFile = Annotated[
    Path | None,
    _camera("--camera", "A calibration from OpenCV, ROS, Kalibr, COLMAP, MATLAB, SPEED+, BOP and others.", "FILE"),
]
CameraName = Annotated[str | None, _camera("--camera-name", "Which camera, where the file holds several.", "NAME")]
Rectified = Annotated[
    bool | None,
    typer.Option(
        "--rectified/--raw",
        help="Use a ROS calibration's P and no distortion; or its K, as by default, with no warning.",
        show_default=False,
        rich_help_panel="Camera",
    ),
]
FocalPx = Annotated[float | None, _camera("--focal-px", "With no file: the focal length in pixels.", "F")]
FovDeg = Annotated[float | None, _camera("--fov-deg", "With no file: the horizontal field of view.", "DEGREES")]
MaskFile = Annotated[
    Path | None, _camera("--mask", "An image of the frames' size, black where the target never shows.", "IMAGE")
]
FocalSigma = Annotated[
    float,
    _camera("--focal-sigma-share", "How wrong the focal length may be: a standard deviation, 0.01 for 1%.", "SHARE"),
]
PrincipalPointSigma = Annotated[
    float, _camera("--principal-point-sigma-px", "The same of the principal point. Covariances allow for both.", "PX")
]
MethodName = Annotated[
    Literal["auto", "signature"],
    typer.Option("--method", help="`signature` runs the trees and the simplex fit alone."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON Lines, and nothing else, on standard output.")]
Overlay = Annotated[
    Path | None,
    typer.Option(
        "--overlay",
        metavar="PATH",
        help="Draw the model on each frame, into a folder, a video (.mp4, .avi, .webm) or one picture (.png, .jpg).",
    ),
]
Jobs = Annotated[int | None, typer.Option("--jobs", min=1, metavar="N", help="Cores to use; by default, all.")]
Cluster = Annotated[
    str | None, typer.Option("--cluster", metavar="ADDRESS", help="Spread the work over this Dask scheduler's workers.")
]
Prior = Annotated[
    str | None, _hint("--prior", "A rough pose: quaternion, scalar first, then metres.", "QW,QX,QY,QZ,X,Y,Z")
]
Range = Annotated[str | None, _hint("--range", "The nearest and furthest that the target can be, metres.", "NEAR,FAR")]
Region = Annotated[
    str | None, _hint("--region", "A box of pixels that holds the middle of the target.", "LEFT,TOP,WIDTH,HEIGHT")
]
Sun = Annotated[str | None, _hint("--sun", "The direction towards the sun, in the camera frame.", "X,Y,Z")]


def numbers(text: str, count: int, flag: str) -> list[float]:
    """A flag's value as `count` finite numbers."""
    try:
        values = [float(part) for part in text.strip("()[] ").replace(",", " ").split()]
    except ValueError:
        values = []
    if len(values) != count or not all(map(math.isfinite, values)):
        raise InputError(f"{flag} takes {count} numbers with commas between them, not {text!r}")
    return values


def camera_from_options(
    file: Path | None,
    name: str | None,
    focal_px: float | None,
    fov_deg: float | None,
    size: tuple[int, int] | None,
    image: object = "the first image",
    bag: Bag | None = None,
    rectified: bool | None = None,
    pixel_aspect: float = 1.0,
) -> Camera:
    """The camera that the four camera flags give, for images of `size` (width, height), which it must fit.

    With none of them, a bag's is its own. `pixel_aspect` is a pixel's width over its height, as a video states it.
    """
    from berthsight.datasets.calibrations.plausibility import doubt_of_focal_length
    from berthsight.datasets.camera_files import (
        camera_from_field_of_view,
        check_pixel_aspect,
        load_camera,
        require_fit,
        with_pixel_aspect,
    )
    from berthsight.geometry.camera import Camera

    if bag and all(value is None for value in (file, name, focal_px, fov_deg)):
        return bag.camera(rectified)
    pixel_aspect = bag.pixel_aspect if bag else pixel_aspect
    if sum(value is not None for value in (file, focal_px, fov_deg)) != 1:
        raise InputError("give the camera in exactly one way: --camera FILE, --focal-px F or --fov-deg DEGREES")
    if file is not None:
        camera = load_camera(file, name, size, rectified)
        require_fit(camera, size or (camera.width, camera.height), f"the calibration in {file}", image)
        check_pixel_aspect(camera, pixel_aspect, f"the calibration in {file}")
        return camera
    if name is not None:
        raise InputError("--camera-name picks a camera from a file; give that with --camera")
    if rectified:
        raise InputError("--rectified picks the P of a ROS calibration; give that with --camera")
    if size is None:
        raise InputError("--focal-px and --fov-deg need the image's size")
    if fov_deg is not None:
        return with_pixel_aspect(camera_from_field_of_view(size, fov_deg), pixel_aspect, by_width=True)
    camera = Camera.centred(*size, focal_px or 0.0)
    if doubt := doubt_of_focal_length(camera):
        _log.warning("--focal-px: %s", doubt)
    return with_pixel_aspect(camera, pixel_aspect, by_width=False)


def masked(camera: Camera, mask_file: Path | None) -> Camera:
    from berthsight.datasets.images import read_mask

    return camera if mask_file is None else camera.masked(read_mask(mask_file, camera))


def hints_from_options(prior: str | None, range_m: str | None, region: str | None, sun: str | None) -> Hints:
    import numpy as np

    from berthsight.geometry.pose import Pose
    from berthsight.vision.measurement import Hints

    hints: dict[str, Any] = {}
    if prior is not None:
        values = numbers(prior, 7, "--prior")
        if abs(math.hypot(*values[:4]) - 1) > _ROUGH_UNIT_LENGTH:
            raise InputError(f"--prior must begin with a unit quaternion, scalar first, not {values[:4]}")
        hints["prior"] = Pose.from_quaternion_wxyz(values[:4], values[4:])
    if range_m is not None:
        near, far = numbers(range_m, 2, "--range")
        if not 0 <= near < far:
            raise InputError(f"--range must be NEAR,FAR in metres with 0 <= NEAR < FAR, not {range_m!r}")
        hints["range_m"] = near, far
    if region is not None:
        box = tuple(round(value) for value in numbers(region, 4, "--region"))
        if min(box[2:]) < 1 or max(map(abs, box)) > 1e6:
            raise InputError(f"--region must be LEFT,TOP,WIDTH,HEIGHT in pixels, and not empty: {region!r}")
        hints["region"] = box
    if sun is not None:
        direction = numbers(sun, 3, "--sun")
        if not any(direction):
            raise InputError("--sun must be a direction, not zero")
        hints["sun_camera"] = np.array(direction)
    return Hints(**hints)


def print_json(line: dict[str, Any]) -> None:
    """One line of strict JSON, flushed: arrays become lists, and NaN and infinities null."""
    print(json.dumps(_plain(line), allow_nan=False), flush=True)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  " + "   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
