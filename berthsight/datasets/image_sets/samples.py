"""An image set as evaluation sees it, whatever layout it came in, and how a label finds its image."""

from __future__ import annotations

import os
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from berthsight.datasets.bags.bag import Bag
from berthsight.datasets.frames import FrameSource, open_frames
from berthsight.datasets.images import IMAGE_SUFFIXES, image_names
from berthsight.datasets.text import other_readings
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose, finite_vector
from berthsight.numerics.arrays import Array

QuaternionOrder = Literal["wxyz", "xyzw"]
LengthUnit = Literal["m", "cm", "mm", "in"]

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254, "km": 1000.0, "ft": 0.3048}
# A quaternion or a rotation matrix rounded to two decimals is this near to unit length; anything else is a mistake.
UNIT_TOLERANCE = 0.02


@dataclass(frozen=True)
class LabelFormat:
    """What the user says of the labels. It fills in what a file leaves unsaid, and overrides what it says."""

    quaternion_order: QuaternionOrder | None = None
    units: LengthUnit | None = None
    object_id: int | None = None
    """Which of a BOP set's objects the model is."""

    def __post_init__(self) -> None:
        if self.quaternion_order not in (None, "wxyz", "xyzw"):
            raise InputError(f"the quaternion order must be 'wxyz' or 'xyzw', not {self.quaternion_order!r}")
        if self.units not in (None, *METRES):
            raise InputError(f"the labels' units must be 'm', 'cm', 'mm' or 'in', not {self.units!r}")


@dataclass(frozen=True, slots=True, eq=False)
class Sample:
    """One frame of a set."""

    name: str
    path: str | None
    """None for a label whose image is not there, and for a frame of a video."""
    target_visible: bool | None = None
    """None where the frame has no label."""
    labels: tuple[Pose, ...] = ()
    """`camera_from_body` of each instance of the target; only BOP has more than one."""
    time_s: float | None = None
    spin_body_rad_s: Array | None = None
    scene: int = 0
    """Frames of one scene make one sequence."""
    camera: Camera | None = None
    """Where the layout gives one for each frame."""
    stamp_s: float | None = None
    """In a sequence: the time that was stated, where `time_s` counts from its first frame."""
    sun_camera: Array | None = None
    """(3,) towards the Sun."""


@dataclass(frozen=True, eq=False)
class ImageSet:
    path: Path
    layout: str
    samples: tuple[Sample, ...]
    """Empty for a video or a bag, whose frames are not known until they are read."""
    size: tuple[int, int]
    """Width and height of the first image."""
    images_without_label: int = 0
    object_id: int | None = None
    label_file: Path | None = None
    bag: Bag | None = None
    pixel_aspect: float = 1.0
    """A pixel's width over its height, as a video states it."""
    only_object: bool = False
    """Whether a BOP set is known to have no other."""

    def unlisted_frames(self, fps: float | None = None, need_times: bool = True) -> FrameSource:
        """Those of a video or a bag."""
        if self.bag:
            return self.bag.frames(fps, need_times=need_times)
        return open_frames(self.path, fps, need_times=need_times)


def labelled_pose(quaternion: Any, position: Any, order: str, units: str) -> Pose:
    values = finite_vector(quaternion, 4, "quaternion")
    if not (abs(values).max() < 2 and abs((length := float(values @ values) ** 0.5) - 1) <= UNIT_TOLERANCE):
        raise InputError(f"the quaternion {values.tolist()} does not have length 1")
    return Pose.from_quaternion_wxyz(
        (values if order == "wxyz" else values[[3, 0, 1, 2]]) / length, _position_m(position, units)
    )


def labelled_matrix_pose(rows: Any, position: Any, units: str) -> Pose:
    """From nine numbers, row by row, which are brought to the nearest true rotation."""
    matrix = finite_vector(rows, 9, "rotation matrix").reshape(3, 3)
    left, lengths, right = np.linalg.svd(matrix)
    # LM-O's own matrices are up to a percent from orthonormal.
    if abs(lengths - 1).max() > 2 * UNIT_TOLERANCE or np.linalg.det(matrix) < 0:
        raise InputError(f"{matrix.tolist()} is not a rotation matrix")
    return Pose(left @ right, _position_m(position, units))


def _position_m(position: Any, units: str) -> Array:
    metres = finite_vector(position, 3, "position") * METRES[units]
    if not 1e-12 < abs(metres).max() < 1e12:
        raise InputError(f"the position {metres.tolist()} m is not one from which a target can be seen")
    return metres


class ImageFinder:
    """Finds a label's image despite a missing extension, another case, another machine's folders or code page."""

    def __init__(self, label_file: Path) -> None:
        self._root = root = label_file.parent
        # SPEED keeps `train.json`'s images in `images/train`.
        places = (root / "images" / label_file.stem, root / "images", root / label_file.stem, root)
        others = sorted(place for place in root.iterdir() if place.name.lower() in ("images", "rgb", "img", "frames"))
        self._places = [place for place in dict.fromkeys((*places, *others)) if place.is_dir()]
        self._indexes: dict[Path, dict[str, list[str]]] = {}
        self._found: dict[str, str] = {}

    def find(self, name: str) -> str | None:
        """The path of the image, or None. A name that fits several images is refused."""
        for reading in (name, *other_readings(name)):
            folder, _, file = reading.strip().replace("\\", "/").rpartition("/")
            # A folder of this machine that lacks the image is not second-guessed; another machine's is dropped.
            named = [place / folder for place in self._places if folder and os.path.isdir(place / folder)]
            for place in named or self._places:
                for key in (file, *_loose_names(file, os.path.splitext(file)[1].lower() in IMAGE_SUFFIXES)):
                    matches = self._index(place).get(key, [])
                    if len(matches) > 1:
                        raise InputError(f"{name!r} fits both {matches[0]} and {matches[1]}; give the whole name")
                    if matches:
                        return os.path.join(place, matches[0])
        return None

    def claim(self, name: str) -> str | None:
        """As `find`, but a second label for one image is refused."""
        path = self.find(name)
        if path in self._found:
            raise InputError(f"{name!r} labels the same image as an earlier {self._found[path]!r}")
        if path:
            self._found[path] = name
        return path

    def unclaimed(self) -> int:
        """The number of images beside the claimed ones that have no label."""
        folders = {Path(path).parent for path in self._found}
        return sum(len(image_names(folder)) for folder in folders) - len(self._found)

    def _index(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._indexes:
            index = self._indexes[folder] = {}
            for file in image_names(folder):
                for key in (file, *_loose_names(file, True)):
                    index.setdefault(key, []).append(file)
        return self._indexes[folder]


def _loose_names(file: str, has_suffix: bool) -> tuple[str, str]:
    """The name without case; then without extension, and without the leading zeros that a spreadsheet drops."""
    folded = unicodedata.normalize("NFKC", file).casefold()
    stem = os.path.splitext(folded)[0] if has_suffix else folded
    return f"/{folded}", f"//{stem.lstrip('0') if stem.isdecimal() else stem}"
