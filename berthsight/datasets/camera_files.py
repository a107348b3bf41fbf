"""Camera files as calibration tools save them, recognised by the keys that they hold."""

import logging
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path

from berthsight.datasets.calibrations.documents import read_document
from berthsight.datasets.calibrations.entries import Table, find_cameras
from berthsight.datasets.calibrations.reading import Reading, Size, read_camera
from berthsight.datasets.text import MEGABYTE, printable
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera

# OpenCV's calibration tool saves every corner that it found, which comes to about a megabyte.
LARGEST_CALIBRATION_BYTES = 16 * MEGABYTE
STRUCTURED_SUFFIXES, PLAIN_SUFFIXES = (".json", ".yaml", ".yml", ".xml"), (".txt", ".ini")
# Television's two conventions for a pixel's shape differ by 2.3%.
_SAME_ASPECT_SHARE = 0.03

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Calibration:
    """One camera of a file, and how it was understood."""

    name: str
    names: tuple[str, ...]
    """Of all the file's cameras."""
    reading: Reading
    warnings: tuple[str, ...]
    """Each names the file."""


def load_camera(
    path: str | os.PathLike[str], name: str | None = None, size: Size | None = None, rectified: bool | None = None
) -> Camera:
    """The camera in a calibration file.

    `name` picks one of several; without it the first is taken, with a warning if the others differ. `size` is the
    images' width and height, which a file that states none needs. `rectified` takes a ROS file's P and no distortion;
    False takes K, and so does None, with a warning if they differ.
    """
    calibration = read_calibration(Path(path), name, size, rectified)
    if size is None and not calibration.reading.size_stated:
        raise InputError(f"{path} does not state the image's size; add `width` and `height`, or give it an image")
    for warning in calibration.warnings:
        _log.warning("%s", warning)
    return calibration.reading.camera


def read_calibration(
    path: Path, name: str | None = None, size: Size | None = None, rectified: bool | None = None
) -> Calibration:
    """As `load_camera`, but nothing is logged and no size is needed."""
    document, source = read_document(path, LARGEST_CALIBRATION_BYTES), str(path)
    try:
        found = find_cameras(document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if not found:
        raise InputError(
            f"{path} holds no camera: it needs a camera matrix, `intrinsics`, or `fx`, `fy`, `cx` and `cy`, "
            "as OpenCV, ROS, Kalibr, COLMAP, MATLAB, Open3D, SPEED+, BOP, M3T and ViSP save them"
        )
    names, warnings = printable(", ".join(list(found)[:8]) + (", ..." if len(found) > 8 else "")), []
    if name is not None:
        if name not in found:
            raise InputError(f"{path} has no camera named {name!r}; it has {names}")
        source += f", camera {name}"
    chosen = next(iter(found)) if name is None else name
    try:
        reading = read_camera(found[chosen], size, rectified)
    except InputError as error:
        raise InputError(printable(f"{source}: {error}")) from error
    if name is None and not all(_gives(table, reading.camera, size, rectified) for table in found.values()):
        warnings.append(f"{path} holds several cameras ({names}); using {chosen}. Choose with --camera-name")
    warnings += [f"{source}: {each}" for each in reading.warnings + reading.doubts]
    return Calibration(chosen, tuple(found), reading, tuple(map(printable, warnings)))


def _gives(table: Table, camera: Camera, size: Size | None, rectified: bool | None) -> bool:
    try:
        return read_camera(table, size, rectified).camera == camera
    except InputError:
        return False


def require_fit(camera: Camera, size: Size, source: str, image: object = "the first image") -> None:
    """Refuse a camera, which `source` names, for images of another size."""
    if size != (camera.width, camera.height):
        swapped = size == (camera.height, camera.width)
        cure = "were the frames turned, or is its size height first?" if swapped else "use one made at the images' size"
        raise InputError(f"{image} is {size[0]}x{size[1]}, but {source} is for {camera.width}x{camera.height}; {cure}")


def with_pixel_aspect(camera: Camera, pixel_aspect: float, by_width: bool) -> Camera:
    """A camera of square pixels, for frames whose pixels are `pixel_aspect` times as wide as high.

    It keeps its field of view across if `by_width`, and otherwise down, as a player that stretches the frames does.
    """
    if pixel_aspect == 1:
        return camera
    fx, fy = (camera.fx, camera.fx * pixel_aspect) if by_width else (camera.fy / pixel_aspect, camera.fy)
    _log.warning("the video's pixels are %.4g times as wide as high, so fx is %.5g and fy %.5g", pixel_aspect, fx, fy)
    return replace(camera, fx=fx, fy=fy)


def check_pixel_aspect(camera: Camera, pixel_aspect: float, source: str) -> None:
    """A calibration is measured, so it stands. But one that the frames' tag contradicts may be for other frames."""
    if pixel_aspect != 1 and abs(camera.fy / camera.fx / pixel_aspect - 1) > _SAME_ASPECT_SHARE:
        _log.warning(
            "the video's pixels are tagged as %.4g times as wide as high, but by %s they are %.4g; using that. "
            "If it was not made from such frames, poses will be wrong",
            *(pixel_aspect, source, camera.fy / camera.fx),
        )


def camera_from_field_of_view(size: Size, horizontal_deg: float) -> Camera:
    """An ideal camera that sees `horizontal_deg` from the image's left edge to its right."""
    if not 0 < horizontal_deg < 170:
        raise InputError(f"the field of view must be between 0 and 170 degrees, not {horizontal_deg:g}")
    return Camera.centred(*size, size[0] / 2 / math.tan(math.radians(horizontal_deg) / 2))
