"""Where a laboratory's markers sit and how its clock runs, and the file that keeps that."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from berthsight.datasets.image_sets.samples import UNIT_TOLERANCE
from berthsight.datasets.text import MEGABYTE, parse_json, read_text
from berthsight.errors import InputError
from berthsight.files import replacing
from berthsight.geometry.pose import Pose, finite_vector
from berthsight.numerics.arrays import Array

_FORMAT = 1
_MOUNTS = ("camera_from_marker", "body_from_marker")
_SIGMAS = ("attitude_sigma_deg", "position_sigma_m")


@dataclass(frozen=True, eq=False)
class TruthMount:
    """A marker's pose on the camera or on the target, in the laboratory's own metres."""

    pose: Pose = field(default_factory=Pose.identity)
    attitude_sigma_deg: Array | None = None
    """(3,) standard deviations about the camera's axes, or the body's; None if the pose was not fitted."""
    position_sigma_m: Array | None = None


@dataclass(frozen=True, eq=False)
class Alignment:
    """With no track of the camera, the room itself is the camera's marker."""

    camera_from_marker: TruthMount = field(default_factory=TruthMount)
    body_from_marker: TruthMount = field(default_factory=TruthMount)
    clock_offset_s: float = 0.0
    """Added to a frame's time, it gives the truth's."""
    clock_offset_sigma_s: float | None = None
    undetermined: tuple[str, ...] = ()
    """What the motion left open: "clock_offset", and "camera_" or "target_" before "attitude" or "position"."""
    frames: int = 0
    """How many it was fitted to."""
    camera_tracked: bool | None = None
    """Whether it was fitted with a track of the camera."""

    def as_json(self) -> dict[str, Any]:
        mounts = {name: _mount_json(getattr(self, name)) for name in _MOUNTS}
        return {**vars(self), **mounts, "undetermined": list(self.undetermined), "format": _FORMAT}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file that `evaluate` takes as its `alignment`."""
        with replacing(Path(path)) as draft:
            draft.write_text(json.dumps(self.as_json(), indent=1) + "\n")


def _mount_json(mount: TruthMount) -> dict[str, Any]:
    arrays = {"quaternion_wxyz": mount.pose.quaternion_wxyz, "translation_m": mount.pose.translation}
    arrays |= {name: getattr(mount, name) for name in _SIGMAS}
    return {name: None if array is None else array.tolist() for name, array in arrays.items()}


def load_alignment(path: Path) -> Alignment:
    """Every key is optional, so that what has been surveyed can be written by hand."""
    document = parse_json(read_text(path, MEGABYTE), path)
    try:
        if isinstance(document, dict) and document.get("format", _FORMAT) != _FORMAT:
            raise InputError(f"its format is {document['format']!r}, and this Berthsight reads only {_FORMAT}")
        table = _table(document, (*vars(Alignment()), "format"), "an alignment")
        values: dict[str, Any] = {name: _mount(table[name], name) for name in _MOUNTS if name in table}
        for name in table.keys() & {"clock_offset_s", "clock_offset_sigma_s"}:
            values[name] = float(finite_vector([table[name]], 1, name)[0])
        for name, kind in (("undetermined", list), ("frames", int), ("camera_tracked", bool)):
            if name in table:
                if not isinstance(table[name], kind):
                    raise InputError(f"`{name}` must be of the type {kind.__name__}, not {table[name]!r}")
                values[name] = tuple(map(str, table[name])) if kind is list else table[name]
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return Alignment(**values)


def _table(document: Any, keys: tuple[str, ...], name: str) -> dict[str, Any]:
    if not isinstance(document, dict):
        raise InputError(f"{name} must be an object, with keys such as `{keys[0]}`")
    if unknown := [key for key in document if key not in keys]:
        raise InputError(f"{name} has no key `{unknown[0]}`; its keys are {', '.join(keys)}")
    return {key: value for key, value in document.items() if value is not None}


def _mount(document: Any, name: str) -> TruthMount:
    table = _table(document, ("quaternion_wxyz", "translation_m", *_SIGMAS), f"`{name}`")
    quaternion = finite_vector(table.get("quaternion_wxyz", (1, 0, 0, 0)), 4, f"quaternion of {name}")
    if not (abs(quaternion).max() < 2 and abs(np.linalg.norm(quaternion) - 1) <= UNIT_TOLERANCE):
        raise InputError(f"the quaternion of {name} does not have length 1")
    position = finite_vector(table.get("translation_m", (0, 0, 0)), 3, f"translation of {name}")
    sigmas = (finite_vector(table[key], 3, f"{key} of {name}") if key in table else None for key in _SIGMAS)
    return TruthMount(Pose.from_quaternion_wxyz(quaternion, position), *sigmas)
