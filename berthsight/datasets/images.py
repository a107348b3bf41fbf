"""Finding image files and reading them as grey frames."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from PIL import Image

from berthsight.datasets.name_times import times_in_names
from berthsight.datasets.text import MEGABYTE, read_bytes
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.mask import Mask
from berthsight.numerics.arrays import Array
from berthsight.vision.images import IMAGE_FORMATS, decode_image
from berthsight.vision.narrowing import ByBrightest, Narrowing

IMAGE_SUFFIXES = frozenset({".png", ".jpg", ".jpeg", ".tif", ".tiff", ".pgm", ".ppm", ".pnm", ".bmp", ".webp"})
# The most pixels that are decoded, in 16-bit RGBA.
LARGEST_IMAGE_BYTES = 800 * MEGABYTE
_PAGED = ("TIFF", "PNG", "WEBP")
# Resolutions are rounded to whole dots.
_SQUARE_SHARE = 0.015
_TIMED_NAME = re.compile(r"(.*[/\\])?([0-9]{1,30})(\.[0-9]+)?\.[A-Za-z]+")


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sort key under which `frame2` comes before `frame10`, whatever the case or the form of accents."""
    stem = unicodedata.normalize("NFC", os.path.splitext(name)[0]).casefold()
    return [int(part) if index % 2 else part for index, part in enumerate(re.split("([0-9]+)", stem))], name


def image_names(folder: Path) -> list[str]:
    """The names of a folder's images in natural order. Hidden files, other kinds and subfolders are passed over."""
    try:
        with os.scandir(folder) as entries:
            names = [
                entry.name
                for entry in entries
                if os.path.splitext(entry.name)[1].lower() in IMAGE_SUFFIXES
                and not entry.name.startswith(".")
                and not entry.is_dir()
            ]
    except OSError as error:
        raise InputError(f"cannot read the folder {folder}: {error.strerror or error}") from error
    return sorted(names, key=frame_order(names))


def frame_order(names: Iterable[str]) -> Callable[[str], Any]:
    """The sort key for these frames' names: natural order, but times such as 3.25.png and 3.5.png go by value."""
    names = list(names)
    if times := times_in_names(names):
        return dict(zip(names, times.ns, strict=True)).__getitem__
    return _by_value if all(map(_TIMED_NAME.fullmatch, names)) else natural_order


def _by_value(name: str) -> tuple[object, int, str, str]:
    folder, whole, fraction = _TIMED_NAME.findall(name)[0]
    return natural_order(folder), int(whole), fraction, name


def list_images(folder: Path) -> list[Path]:
    """A folder's images, or those of its `images`, `rgb` or `data` subfolder, in natural order; at least one."""
    for place in (folder, folder / "images", folder / "rgb", folder / "data"):
        if (place is folder or place.is_dir()) and (names := image_names(place)):
            return [place / name for name in names]
    raise InputError(f"{folder} holds no images (PNG, JPEG, TIFF, PGM or BMP)")


def read_image(path: str | os.PathLike[str], narrowing: Narrowing | None = None) -> Array:
    """An image file as a (height, width) uint8 grey frame. The wide frames of a sequence share one `narrowing`."""
    return decode_image(read_bytes(Path(path), LARGEST_IMAGE_BYTES), str(path), narrowing=narrowing)


def is_a_stack(path: Path) -> bool:
    """Whether an image file has a second page of the first's size, which a thumbnail is not."""
    if not path.is_file():
        return False
    # Pillow has no one class of error for a second page that is missing or damaged.
    with suppress(Exception), Image.open(path, formats=_PAGED) as image:
        size = image.size
        image.seek(1)
        return image.size == size
    return False


def says_not_square(path: Path) -> bool:
    """Whether an image file states unlike resolutions across and down. Tools differ on which way round those go."""
    with suppress(Exception), Image.open(path, formats=IMAGE_FORMATS) as image:
        stated = (image.info.get(key) for key in ("jfif_density", "aspect", "dpi", "resolution"))
        across, down = map(float, next(filter(None, stated)))
        return min(across, down) > 0 and abs(across / down - 1) > _SQUARE_SHARE
    return False


def read_mask(path: str | os.PathLike[str], camera: Camera | None = None) -> Mask:
    """An image file as a mask, which must fit the camera if one is given."""
    image = read_image(path, ByBrightest())
    if camera is not None:
        camera.require_size(image.shape[1], image.shape[0], f"the mask {path}")
    try:
        return Mask(image)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
