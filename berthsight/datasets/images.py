"""Finding image files and reading them as grey frames."""

import io
import os
import re
import unicodedata
import warnings
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from berthsight.datasets.text import MEGABYTE, read_bytes
from berthsight.errors import InputError
from berthsight.geometry.arrays import Array
from berthsight.vision.images import grey_frame

IMAGE_SUFFIXES = frozenset({".png", ".jpg", ".jpeg", ".tif", ".tiff", ".pgm", ".ppm", ".pnm", ".bmp", ".webp"})
# Four times the largest machine-vision frame that the service takes, and that many pixels in 16-bit RGBA.
MOST_IMAGE_PIXELS = 100_000_000
LARGEST_IMAGE_BYTES = 800 * MEGABYTE

_FORMATS = ("PNG", "JPEG", "TIFF", "PPM", "BMP", "WEBP")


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
    # Names that are times, such as 3.25.png and 3.5.png, go by value.
    if all(re.fullmatch(r"[0-9]+(\.[0-9]+)?\.\w+", name) for name in names):
        return sorted(names, key=_by_value)
    return sorted(names, key=natural_order)


def _by_value(name: str) -> tuple[int, str, str]:
    whole, _, fraction = os.path.splitext(name)[0].partition(".")
    return int(whole), fraction, name


def list_images(folder: Path) -> list[Path]:
    """A folder's images, or those of its `images` or `rgb` subfolder, in natural order; at least one."""
    for place in (folder, folder / "images", folder / "rgb"):
        if (place is folder or place.is_dir()) and (names := image_names(place)):
            return [place / name for name in names]
    raise InputError(f"{folder} holds no images (PNG, JPEG, TIFF, PGM or BMP)")


def read_image(path: str | os.PathLike[str]) -> Array:
    """An image file as a (height, width) uint8 grey frame. Pixels stay as the sensor gave them: EXIF turns nothing."""
    return decode_image(read_bytes(Path(path), LARGEST_IMAGE_BYTES), str(path))


def decode_image(content: bytes, name: str) -> Array:
    """As `read_image`, from the bytes of a file called `name`."""
    try:
        with _opened(content) as header:
            if header.width * header.height > MOST_IMAGE_PIXELS:
                raise Image.DecompressionBombError
            # OpenCV fills a cut JPEG with grey and says nothing; Pillow narrows 16-bit colour. Each reads its part.
            if header.format in ("JPEG", "MPO"):
                return grey_frame(np.array(header if header.mode == "L" else header.convert("RGB")))
            if header.format == "PNG":
                header.verify()
        pixels = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    except Image.DecompressionBombError:
        raise InputError(f"{name} has more than {MOST_IMAGE_PIXELS // 10**6} megapixels, the limit") from None
    except Image.UnidentifiedImageError:
        raise InputError(f"{name} is not an image that can be read (PNG, JPEG, TIFF, PGM or BMP)") from None
    except (OSError, ValueError, SyntaxError, cv2.error) as error:
        raise InputError(f"{name} is cut short or damaged") from error
    if pixels is None:
        raise InputError(f"{name} is cut short or damaged")
    if pixels.ndim == 3 and pixels.shape[2] >= 3:
        pixels = pixels[..., [2, 1, 0, 3][: pixels.shape[2]]]
    try:
        return grey_frame(pixels)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _opened(content: bytes) -> Image.Image:
    # Pillow's own warning starts a little below the limit that is enforced here.
    warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)
    return Image.open(io.BytesIO(content), formats=_FORMATS)
