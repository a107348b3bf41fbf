"""Camera files as OpenCV, ROS, Kalibr, SPEED+, BOP, M3T and ViSP save them, recognised by the keys that they hold."""

import logging
import math
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from berthsight.datasets.documents import read_document
from berthsight.datasets.text import MEGABYTE, plain_key
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera

# OpenCV's calibration tool saves every corner that it found, which comes to about a megabyte.
LARGEST_CALIBRATION_BYTES = 16 * MEGABYTE

_MATRIX_KEYS = ("cameramatrix", "camk", "k", "intrinsicmatrix", "mtx", "intrinsics")
_SCALAR_KEYS = (
    ("fx", "fy", "cx", "cy"),
    ("fu", "fv", "ppx", "ppy"),  # M3T
    ("fx", "fy", "ppx", "ppy"),  # RealSense
    ("px", "py", "u0", "v0"),  # ViSP
)
_DISTORTION_KEYS = ("distortioncoefficients", "distcoeffs", "distortioncoeffs", "d", "dist", "distortion", "coeffs")
_COEFFICIENT_KEYS = {
    "pinhole": ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"),
    "fisheye": ("k1", "k2", "k3", "k4", "k5"),
}
_SIZE_KEYS = (("imagewidth", "imageheight"), ("width", "height"), ("nu", "nv"))
_MODEL_KEYS = ("cameramodel", "distortionmodel", "lens", "type")
_PINHOLE_MODELS = {
    *("", "none", "pinhole", "plumbbob", "rationalpolynomial", "radtan", "radialtangential", "brownconrady", "opencv"),
    *("perspectiveprojwithdistortion", "perspectiveprojwithoutdistortion"),
}
_FISHEYE_MODELS = {"equidistant", "equi", "fisheye", "opencvfisheye", "projwithkannalabrandtdistortion"}
# Skew shifts a pixel by this much at most, at 45 degrees off the axis, and is still passed over.
_HARMLESS_SKEW_PX = 0.5
# A camera sits at most this many levels down: a file, its list of cameras, a camera.
_DEEPEST_CAMERA = 4

_log = logging.getLogger(__name__)

Fields = dict[str, Any]
Size = tuple[int, int]


def load_camera(path: str | os.PathLike[str], name: str | None = None, size: Size | None = None) -> Camera:
    """The camera in a calibration file.

    `name` picks one of several; without it the first is taken, with a warning if the others differ. `size` is the
    images' width and height, which a file that states none needs.
    """
    path = Path(path)
    document = read_document(path, LARGEST_CALIBRATION_BYTES)
    found = _by_unique_name(_find_cameras(document, "camera", _DEEPEST_CAMERA, set()))
    if not found:
        raise InputError(
            f"{path} holds no camera: it needs a camera matrix, `intrinsics`, or `fx`, `fy`, `cx` and `cy`, "
            "as OpenCV, ROS, Kalibr, SPEED+, BOP, M3T and ViSP save them"
        )
    names = ", ".join(list(found)[:8]) + (", ..." if len(found) > 8 else "")
    if name is not None:
        if name not in found:
            raise InputError(f"{path} has no camera named {name!r}; it has {names}")
        return camera_from_fields(found[name], size, f"{path}, camera {name}")
    first, fields = next(iter(found.items()))
    if any(_pinhole(other, str(path)) != _pinhole(fields, str(path)) for other in found.values()):
        _log.warning("%s holds several cameras (%s); using %s. Choose with --camera-name", path, names, first)
    return camera_from_fields(fields, size, str(path))


def camera_from_fields(fields: Fields, size: Size | None, source: str) -> Camera:
    """The camera that one mapping of a calibration file describes."""
    fields = _plain(fields)
    lens = _lens(fields, source)
    fx, fy, cx, cy = _pinhole(fields, source)
    size = _size(fields, source) or size
    if size is None:
        raise InputError(f"{source} does not state the image's size; add `width` and `height`, or give it an image")
    distortion = _distortion(fields, lens, source)
    try:
        camera = Camera(*size, fx, fy, cx, cy, distortion, lens)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    if not (0 <= cx <= size[0] and 0 <= cy <= size[1]):
        _log.warning("%s: the principal point (%g, %g) lies outside the %dx%d image", source, cx, cy, *size)
    return camera


def require_fit(camera: Camera, size: Size, source: str, image: object = "the first image") -> None:
    """Refuse a camera, which `source` names, for images of another size."""
    if size != (camera.width, camera.height):
        raise InputError(
            f"{image} is {size[0]}x{size[1]}, but {source} is for {camera.width}x{camera.height}; "
            "use one made at the images' size"
        )


def camera_from_field_of_view(size: Size, horizontal_deg: float) -> Camera:
    """An ideal camera that sees `horizontal_deg` from the image's left edge to its right."""
    if not 0 < horizontal_deg < 170:
        raise InputError(f"the field of view must be between 0 and 170 degrees, not {horizontal_deg:g}")
    return Camera.centred(*size, size[0] / 2 / math.tan(math.radians(horizontal_deg) / 2))


def _plain(mapping: dict[Any, Any]) -> Fields:
    return {plain_key(key): value for key, value in mapping.items() if value not in (None, "", "null", "~")}


def _by_unique_name(cameras: Iterator[tuple[str, Fields]]) -> dict[str, Fields]:
    """ViSP repeats a camera's name for each image size, so a second `left` becomes `left#2`."""
    found, counts = {}, Counter[str]()
    for name, fields in cameras:
        counts[name] += 1
        found[name if counts[name] == 1 else f"{name}#{counts[name]}"] = fields
    return found


def _find_cameras(node: Any, name: str, depth: int, seen: set[int]) -> Iterator[tuple[str, Fields]]:
    """Each mapping that describes a camera, by name. `seen` keeps YAML's aliases from being walked twice."""
    if depth == 0 or not isinstance(node, dict | list) or id(node) in seen:
        return
    seen.add(id(node))
    if isinstance(node, list):
        for index, child in enumerate(node):
            yield from _find_cameras(child, str(index), depth - 1, seen)
        return
    fields = _plain(node)
    # M3T nests the numbers under `intrinsics`; ViSP under `model`, once without distortion and once with.
    for key in ("intrinsics", "model"):
        parts = fields.get(key)
        parts = [_plain(part) for part in (parts if isinstance(parts, list) else [parts]) if isinstance(part, dict)]
        if parts := [part for part in parts if "data" not in part]:
            del fields[key]
            fields |= max(parts, key=len)
    if any(key in fields for key in _MATRIX_KEYS) or any(set(keys) <= fields.keys() for keys in _SCALAR_KEYS):
        yield next((fields[key] for key in ("cameraname", "name") if isinstance(fields.get(key), str)), name), fields
    elif stereo := [(letter + side, side) for side in "12" for letter in "mk" if f"{letter + side}" in fields]:
        # OpenCV's stereo calibration: M1 and D1, M2 and D2.
        shared = {key: value for key, value in fields.items() if key not in ("k1", "k2")}
        for key, side in stereo:
            if isinstance(fields[key], dict | list):
                yield side, shared | {"k": fields[key], "d": fields.get(f"d{side}", [])}
    else:
        for key, child in node.items():
            yield from _find_cameras(child, str(key), depth - 1, seen)


def _numbers(fields: Fields, key: str, source: str) -> list[float]:
    """A scalar, a list, a list of rows or an OpenCV matrix, flat."""
    value = fields[key]
    if isinstance(value, dict):
        value = _plain(value).get("data", [value])
    if isinstance(value, str):
        value = value.split()
    rows = value if isinstance(value, list) else [value]
    if len(rows) > 16 or any(isinstance(row, list) and len(row) > 16 for row in rows):
        raise InputError(f"{source}: `{key}` holds too many numbers")
    numbers = []
    for item in (item for row in rows for item in (row if isinstance(row, list) else [row])):
        try:
            numbers.append(float(item))
        except (TypeError, ValueError, OverflowError):
            shown = "a table" if isinstance(item, list | dict) else repr(item)[:40]
            cure = "; write decimals with a point" if "," in shown else ""
            raise InputError(f"{source}: `{key}` must hold numbers, not {shown}{cure}") from None
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"{source}: `{key}` holds a NaN or an infinity")
    return numbers


def _number(fields: Fields, key: str, source: str) -> float:
    numbers = _numbers(fields, key, source)
    if len(numbers) != 1:
        raise InputError(f"{source}: `{key}` must be one number, not {len(numbers)}")
    return numbers[0]


def _pinhole(fields: Fields, source: str) -> list[float]:
    """`fx fy cx cy` in pixels. A matrix comes first, since beside one SPEED+'s `fx` and `fy` are metres."""
    key = next((key for key in _MATRIX_KEYS if key in fields), None)
    if key is None:
        if {"fx", "fy", "ppx", "ppy", "nu", "nv"} <= fields.keys():
            fx, fy, pitch_x, pitch_y = (_number(fields, key, source) for key in ("fx", "fy", "ppx", "ppy"))
            if min(pitch_x, pitch_y) <= 0:
                raise InputError(f"{source}: the pixel pitch `ppx`, `ppy` must be above zero")
            fields = {"ccx": _number(fields, "nu", source) / 2, "ccy": _number(fields, "nv", source) / 2} | fields
            return [fx / pitch_x, fy / pitch_y, _number(fields, "ccx", source), _number(fields, "ccy", source)]
        keys = next((keys for keys in _SCALAR_KEYS if set(keys) <= fields.keys()), None)
        if keys is None:
            raise InputError(f"{source} has no camera matrix")
        return [_number(fields, key, source) for key in keys]
    numbers = _numbers(fields, key, source)
    if key == "intrinsics" and len(numbers) != 9:
        return numbers
    if len(numbers) != 9:
        raise InputError(f"{source}: the camera matrix must be 3 by 3, but holds {len(numbers)} numbers")
    if numbers[6:] != [0, 0, 1] or numbers[3] != 0:
        cause = "looks transposed" if numbers[2] == numbers[5] == 0 and numbers[8] == 1 else "is not a pinhole's"
        raise InputError(f"{source}: the camera matrix {cause}; its rows must be (fx 0 cx), (0 fy cy), (0 0 1)")
    if abs(numbers[1]) > _HARMLESS_SKEW_PX:
        raise InputError(f"{source}: the camera matrix has a skew of {numbers[1]:g}; calibrate with skew fixed at 0")
    return [numbers[0], numbers[4], numbers[2], numbers[5]]


def _lens(fields: Fields, source: str) -> Literal["pinhole", "fisheye"]:
    # `type` and `lens` are common words: a value of theirs that is not known is not taken for a lens model.
    models = {key: plain_key(fields[key]) for key in _MODEL_KEYS if isinstance(fields.get(key), str)}
    for key, model in models.items():
        if key.endswith("model") and model not in _PINHOLE_MODELS | _FISHEYE_MODELS:
            raise InputError(
                f"{source}: the lens model {fields[key]!r} is not supported; calibrate with a pinhole "
                "(radial-tangential or rational) or an equidistant fisheye model"
            )
    if "intrinsics" in fields and (count := len(_numbers(fields, "intrinsics", source))) not in (4, 9):
        raise InputError(f"{source}: `intrinsics` must be fx, fy, cx and cy, but holds {count} numbers")
    flagged = any(fields.get(key) in (1, "1", "true", "True") for key in ("fisheyemodel", "fisheye"))
    return "fisheye" if flagged or _FISHEYE_MODELS & set(models.values()) else "pinhole"


def _distortion(fields: Fields, lens: str, source: str) -> tuple[float, ...]:
    key = next((key for key in _DISTORTION_KEYS if key in fields), None)
    if key and isinstance(fields[key], dict) and "data" not in _plain(fields[key]):
        fields, key = _plain(fields[key]), None
    if key:
        numbers = _numbers(fields, key, source)
        if any(numbers) and len(numbers) not in ((4, 5, 8, 12, 14) if lens == "pinhole" else (4, 5)):
            expected = "4, 5, 8 or 12" if lens == "pinhole" else "4"
            raise InputError(f"{source}: a {lens} lens has {expected} distortion coefficients, not {len(numbers)}")
        if _may_be_fisheye(fields, lens, numbers):
            _log.warning(
                "%s names no lens model, and its four coefficients are read as k1, k2, p1 and p2; "
                "if they are a fisheye's, add `distortion_model: equidistant`",
                source,
            )
    else:
        if "kud" in fields:  # ViSP's undistorted-to-distorted term is OpenCV's k1.
            fields = fields | {"k1": fields["kud"]}
        numbers = [_number(fields, key, source) if key in fields else 0.0 for key in _COEFFICIENT_KEYS[lens]]
        if not any(numbers) and (unread := [key for key in fields if "dist" in key and key not in _MODEL_KEYS]):
            _log.warning("%s: `%s` is not read as distortion; name that `distortion_coefficients`", source, unread[0])
    return tuple(numbers) if any(numbers) else ()


def _may_be_fisheye(fields: Fields, lens: str, numbers: list[float]) -> bool:
    """`cv2.fisheye` gives four coefficients and `cv2.calibrateCamera` five or more, and neither names its model."""
    stated = any(key in fields for key in ("distortionmodel", "fisheyemodel", "fisheye", "lens"))
    return lens == "pinhole" and not stated and len(numbers) == 4 and any(numbers)


def _size(fields: Fields, source: str) -> Size | None:
    if keys := next((keys for keys in _SIZE_KEYS if set(keys) <= fields.keys()), None):
        size = [_number(fields, key, source) for key in keys]
    elif key := next((key for key in ("resolution", "imagesize") if key in fields), None):
        size = _numbers(fields, key, source)
    else:
        return None
    if len(size) != 2 or not all(side.is_integer() and side < 1e6 for side in size):
        raise InputError(f"{source}: the image's size must be a whole width and height in pixels, not {size}")
    return int(size[0]), int(size[1])
