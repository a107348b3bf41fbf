"""One camera from its keys. Each that may matter is used, or named in a warning or a refusal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from berthsight.datasets.calibrations.entries import PINHOLE_KEYS, Entry, Table
from berthsight.datasets.calibrations.keys import may_matter
from berthsight.datasets.calibrations.lenses import Lens, lens_named, pinhole_of, require_coefficients
from berthsight.datasets.calibrations.plausibility import doubts_about
from berthsight.datasets.camera_info import Readout, rectified_camera, rectified_doubts
from berthsight.datasets.text import plain_key
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera

Size = tuple[int, int]

_COEFFICIENTS = {
    "pinhole": ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6", "s1", "s2", "s3", "s4"),
    "fisheye": ("k1", "k2", "k3", "k4", "k5"),
}
_DISTORTION_ROLES = ("distortion", "radial", "tangential", "kud", "kdu", *_COEFFICIENTS["pinhole"])
_ROI = ("roixoffset", "roiyoffset", "roiwidth", "roiheight")
_TRUE, _FALSE = ("1", "10", "true", "yes", "on"), ("0", "00", "false", "no", "off", "none")
# These say nothing of the distortion, and so go with any model of it.
_NEUTRAL_MODELS = ("pinhole", "perspective")
_MOST_NAMED = 12


@dataclass(frozen=True)
class Reading:
    camera: Camera
    size_stated: bool
    """If not, and none was given, the camera has the size that its principal point suggests."""
    used: tuple[str, ...]
    """The keys that the camera came from."""
    warnings: tuple[str, ...]
    doubts: tuple[str, ...]
    """Of numbers that were read as they stand, and are unlikely to be meant."""


def read_camera(table: Table, size: Size | None = None, rectified: bool | None = None) -> Reading:
    """`size` is the frames', and `rectified` as for `camera_from_info`."""
    keys = _Keys(table)
    if rectified:
        keys.pass_over("model", "kind", "fisheye", *_DISTORTION_ROLES)
    lens = "pinhole" if rectified else _lens(keys)
    pinhole, stated = _pinhole(keys), _size(keys)
    sensor = stated or size or (max(1, round(2 * pinhole[2] + 1)), max(1, round(2 * pinhole[3] + 1)))
    if rectified:
        projection, turn = keys.numbers("projection"), keys.numbers("rectification")
        camera = rectified_camera(sensor, projection)
        keys.warnings += rectified_doubts(None, projection, turn)
    else:
        camera = Camera(*sensor, *pinhole, _distortion(keys, lens), lens)
        if (entry := keys.first("projection")) and len(projection := entry.numbers_if_any() or []) in (9, 12):
            keys.pass_over("projection")
            keys.warnings += rectified_doubts(camera, projection, ()) if rectified is None else []
        keys.pass_over("rectification")
    windowed = _readout(keys).applied(camera)
    if windowed != camera and not stated:
        raise InputError("binning and `roi` need the sensor's size; add `width` and `height`")
    if size == sensor and size != (windowed.width, windowed.height):
        keys.warnings.append(f"its binning and `roi` leave {windowed.width}x{windowed.height} of the sensor's pixels")
    keys.warn_of_the_rest()
    doubts = doubts_about(camera, size_stated=stated is not None)
    return Reading(windowed, stated is not None, tuple(map(str, keys.used)), tuple(keys.warnings), tuple(doubts))


class _Keys:
    """A camera's entries, nearest to its matrix first, and which have been accounted for."""

    def __init__(self, table: Table) -> None:
        self.used: list[Entry] = []
        self.warnings: list[str] = []
        self._by_role: dict[str | None, list[Entry]] = {}
        self._left: dict[Entry, None] = {}
        for usable, others in (each.own for each in table.with_ancestors()):
            self._left |= dict.fromkeys(usable + others)
            for entry in usable:
                self._by_role.setdefault(entry.role, []).append(entry)
        self._usable = {entry for entries in self._by_role.values() for entry in entries}

    def __contains__(self, role: str) -> bool:
        return role in self._by_role

    def all(self, *roles: str) -> list[Entry]:
        return [entry for role in roles for entry in self._by_role.get(role, [])]

    def first(self, role: str) -> Entry | None:
        return next(iter(self.all(role)), None)

    def use(self, entry: Entry) -> Entry:
        self.used.append(entry)
        self._left.pop(entry, None)
        return entry

    def numbers(self, role: str) -> list[float]:
        entry = self.first(role)
        numbers = self.use(entry).numbers() if entry else []
        self.agree(role, numbers)
        return numbers

    def number(self, role: str) -> float:
        """0 if there is none."""
        entry = self.first(role)
        number = self.use(entry).number() if entry else 0.0
        self.agree(role, [number])
        return number

    def agree(self, role: str, numbers: Sequence[float]) -> None:
        """Account for the keys that only repeat what is known."""
        for entry in self.all(role):
            found = entry.numbers_if_any() or []
            pairs = zip(found, numbers, strict=False)
            if len(found) == len(numbers) and all(math.isclose(*pair, rel_tol=1e-4) for pair in pairs):
                self._left.pop(entry, None)

    def pass_over(self, *roles: str) -> None:
        for entry in self.all(*roles):
            self._left.pop(entry, None)

    def warn_of_the_rest(self) -> None:
        self.pass_over("name")
        unread = [str(entry) for entry in self._left if self._matters(entry)]
        if unread:
            named = ", ".join(unread[:_MOST_NAMED]) + (", ..." if len(unread) > _MOST_NAMED else "")
            self.warnings.append(f"not used, though it may matter: {named}. `berthsight inspect` shows what is")

    def _matters(self, entry: Entry) -> bool:
        numbers, key = entry.numbers_if_any(), plain_key(entry.path[-1])
        is_factor = any(word in key for word in ("bin", "scale", "zoom", "sampl", "decimat"))
        if entry.word in (*_FALSE[2:], "camera", "global") or (numbers and set(numbers) <= {0, float(is_factor)}):
            return False
        named_lens = entry.names_a_lens and entry.word not in _NEUTRAL_MODELS
        # A word under `lens`, such as its maker's name, is judged by its own key alone.
        path = entry.path[-1:] if numbers is None and isinstance(entry.value, str) else entry.path
        return named_lens or (entry.role is not None and entry in self._usable) or may_matter(path)


def _lens(keys: _Keys) -> Lens:
    named = [entry for entry in keys.all("model") if not isinstance(entry.value, list)]
    named += [entry for entry in keys.all("kind") if entry.names_a_lens]
    distorts = any(any(entry.numbers_if_any() or ()) for entry in keys.all(*_DISTORTION_ROLES))
    lenses = {keys.use(entry): lens_named(str(entry.value), distorts) for entry in named}
    for entry in keys.all("fisheye"):
        if entry.word in _TRUE + _FALSE:
            lenses[keys.use(entry)] = "fisheye" if entry.word in _TRUE else "pinhole"
    fisheye = next((entry for entry, lens in lenses.items() if lens == "fisheye"), None)
    for entry, lens in lenses.items():
        if fisheye and lens == "pinhole" and entry.word not in _NEUTRAL_MODELS:
            keys.warnings.append(f"{fisheye} makes the lens a fisheye, though {entry} says otherwise")
        if distorts and entry.word.endswith("none"):
            keys.warnings.append(f"the distortion coefficients are used, though {entry} is {entry.value}")
    if _is_like_a_fisheyes(keys) and all(entry.word in _NEUTRAL_MODELS for entry in lenses):
        keys.warnings.append(
            "it names no lens model, and its four coefficients are read as radial-tangential; "
            "if they are a fisheye's, add `distortion_model: equidistant`"
        )
    return "fisheye" if fisheye else "pinhole"


def _is_like_a_fisheyes(keys: _Keys) -> bool:
    """`cv2.fisheye` gives k1 to k4, and `cv2.calibrateCamera` five or more with p1, and neither names its model."""
    if listed := keys.first("distortion"):
        numbers = listed.numbers_if_any() or []
        return len(numbers) == 4 and any(numbers)
    return "k4" in keys and "k5" not in keys and "p1" not in keys


def _pinhole(keys: _Keys) -> tuple[float, float, float, float]:
    """`fx fy cx cy` in pixels. A matrix comes first, since beside one SPEED+'s `fx` and `fy` are metres."""
    in_metres = all(role in keys for role in ("fx", "fy", "ppx", "ppy")) and any(
        plain_key(entry.path[-1]) == "nu" for entry in keys.all("width")
    )
    if entry := next((each for each in keys.all("matrix") if len(each.numbers_if_any() or ()) != 1), None):
        numbers = keys.use(entry).numbers()
        keys.agree("matrix", numbers)
        if "intrinsic" in plain_key(entry.path[-1]) and len(numbers) != 9:
            if len(numbers) != 4:
                raise InputError(f"{entry} must be fx, fy, cx and cy, but holds {len(numbers)} numbers")
            fx, fy, cx, cy = numbers
        else:
            fx, fy, cx, cy = pinhole_of(numbers)
    elif in_metres:
        pitch_x, pitch_y = keys.number("ppx"), keys.number("ppy")
        if min(pitch_x, pitch_y) <= 0:
            raise InputError("the pixel pitch `ppx`, `ppy` must be above zero")
        fx, fy = keys.number("fx") / pitch_x, keys.number("fy") / pitch_y
        cx = keys.number("ccx") if "ccx" in keys else keys.number("width") / 2
        cy = keys.number("ccy") if "ccy" in keys else keys.number("height") / 2
    else:
        roles = next((roles for roles in PINHOLE_KEYS if all(role in keys for role in roles)), None)
        if roles is None:
            raise InputError("it has no camera matrix")
        fx, fy, cx, cy = map(keys.number, roles)
    if in_metres:
        keys.pass_over("fx", "fy", "ppx", "ppy")
    for roles in (*PINHOLE_KEYS, ("fx", "fy", "ccx", "ccy")):
        for role, number in zip(roles, (fx, fy, cx, cy), strict=True):
            keys.agree(role, [number])
    return fx, fy, cx, cy


def _distortion(keys: _Keys, lens: Lens) -> tuple[float, ...]:
    # CamOdoCal counts a fisheye's coefficients from k2, since its k1 is always 1.
    roles = _COEFFICIENTS[lens][1:] if lens == "fisheye" and "mu" in keys and "k1" not in keys else _COEFFICIENTS[lens]
    if "distortion" in keys:
        numbers = list(require_coefficients(keys.numbers("distortion"), lens))
    elif "radial" in keys and lens == "pinhole":
        radial, tangential = (
            keys.numbers("radial"),
            keys.numbers("tangential") or [keys.number("p1"), keys.number("p2")],
        )
        if len(radial) not in (2, 3, 6) or len(tangential) != 2:
            raise InputError("there must be 2, 3 or 6 radial coefficients, and 2 tangential ones")
        numbers = [*radial[:2], *tangential, *radial[2:]]
    else:
        numbers = [keys.number(role) for role in roles]
        if "kud" in keys:  # ViSP's undistorted-to-distorted term is OpenCV's k1, and `kdu` its inverse.
            numbers[0] = keys.number("kud")
            keys.pass_over("kdu")
        numbers = numbers if any(numbers[8:]) else numbers[:8]
    for role, number in zip(roles, numbers, strict=False):
        keys.agree(role, [number])
    return tuple(numbers) if any(numbers) else ()


def _size(keys: _Keys) -> Size | None:
    if "width" in keys and "height" in keys:
        # Beside `image_width`, a bare `width` may be the chessboard's.
        sides = (
            max(keys.all(role), key=lambda each: "image" in plain_key(each.path[-1])) for role in ("width", "height")
        )
        size = [keys.use(entry).number() for entry in sides]
    elif "size" in keys:
        size = keys.numbers("size")
        # Basalt lists a size for each camera.
        size = size[:2] if size == size[:2] * (len(size) // 2) else size
    else:
        return None
    if len(size) != 2 or not all(side.is_integer() and side < 1e6 for side in size):
        raise InputError(f"the image's size must be a whole width and height in pixels, not {size}")
    for role, numbers in (("width", size[:1]), ("height", size[1:]), ("size", size)):
        keys.agree(role, numbers)
    return int(size[0]), int(size[1])


def _readout(keys: _Keys) -> Readout:
    """Only by ROS's own keys: under others, the numbers may already be the window's."""
    roles = ("binningx", "binningy", *(_ROI if all(role in keys for role in _ROI) else ()))
    numbers = [keys.number(role) for role in roles] + [0.0] * (6 - len(roles))
    if not all(number.is_integer() for number in numbers):
        raise InputError("binning and `roi` must be whole numbers of pixels")
    keys.pass_over("roidorectify")
    across, down, left, top, width, height = map(int, numbers)
    return Readout((across, down), (left, top, width, height))
