"""A run's frames as files: Berthsight's own CSV, which can be read back, and SPEED's and BOP's submissions."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from berthsight.datasets.image_sets.samples import ImageSet
from berthsight.datasets.tables import Row, decimal_mark, parse_number, table_from
from berthsight.datasets.text import plain_key, read_text
from berthsight.errors import InputError
from berthsight.evaluation.measures import MISSING, FrameResult
from berthsight.geometry.pose import Pose
from berthsight.reporting.spreadsheet import as_text, from_text, write_table

_FORMAT = 1
_POSE = ("qw", "qx", "qy", "qz", "x_m", "y_m", "z_m")
_NUMBERS = (
    *("attitude_error_deg", "position_error_m", "position_error_share", "nees", "add_m", "add_s_m"),
    *("spin_error_deg_s", "time_s", "elapsed_ms"),
)
_HEADER = (
    *("image", "outcome", "valid", "reason", "stage", "probability", "score", *_NUMBERS, *_POSE),
    *("target_visible", *(f"label_{name}" for name in _POSE), "target", "diameter_m", "format"),
)
# Only a run with other sensors has these. Names have no spaces or colons.
_SENSORS = ("sensors_used", "sensor_faults")

_log = logging.getLogger(__name__)


def _pose_cells(pose: Pose | None) -> list[float | None]:
    return [None] * 7 if pose is None else [*pose.quaternion_wxyz.tolist(), *pose.translation.tolist()]


def write_frames(path: Path, frames: Sequence[FrameResult], target: str, diameter_m: float) -> None:
    sensed = any(frame.sensors_used or frame.sensor_faults for frame in frames)

    def row(frame: FrameResult) -> list[object]:
        faults = (f"{name}:{fault}" for name, fault in frame.sensor_faults.items())
        target_visible = None if frame.target_visible is None else int(frame.target_visible)
        return [
            *(as_text(frame.image), frame.outcome, int(frame.valid), frame.reason, frame.stage, frame.probability),
            *(frame.score, *(getattr(frame, name) for name in _NUMBERS), *_pose_cells(frame.pose)),
            *(target_visible, *_pose_cells(frame.label), as_text(target), diameter_m, _FORMAT),
            *((" ".join(frame.sensors_used), " ".join(faults)) if sensed else ()),
        ]

    write_table(path, itertools.chain([_HEADER + _SENSORS * sensed], map(row, frames)))


def read_frames(path: Path) -> tuple[list[FrameResult], float]:
    """The frames that `write_frames` wrote, even if a spreadsheet has saved them since, and the target's diameter."""
    rows = table_from(read_text(path), path, lambda cells: "attitudeerrordeg" in map(plain_key, cells)) or []
    places = {plain_key(cell): column for column, cell in enumerate(rows[0].cells)} if rows else {}
    if not rows:
        raise InputError(f"{path} is not a table of frames from `berthsight evaluate --csv`")
    if missing := [name for name in _HEADER if plain_key(name) not in places]:
        raise InputError(f"{path} has no column `{missing[0]}`; write it again with `berthsight evaluate --csv`")
    if len(rows) == 1:
        raise InputError(f"{path} has a header but no rows")
    columns = {name: places[plain_key(name)] for name in _HEADER}
    mark = decimal_mark(row[columns[name]] for row in rows[1:] for name in ("probability", "qw", "diameter_m"))

    def needed(row: Row, name: str) -> float:
        try:
            return parse_number(row[columns[name]], mark)
        except InputError as error:
            raise InputError(f"under `{name}`, {error}") from error

    def number(row: Row, name: str) -> float | None:
        return needed(row, name) if row[columns[name]] else None

    def pose(row: Row, prefix: str) -> Pose | None:
        if not row[columns[prefix + "qw"]]:
            return None
        values = [needed(row, prefix + name) for name in _POSE]
        return Pose.from_quaternion_wxyz(values[:4], values[4:])

    frames, diameter_m = [], 0.0
    for row in rows[1:]:
        try:
            if number(row, "format") != _FORMAT:
                raise InputError(f"its format is {row[columns['format']] or 'missing'}, and only {_FORMAT} is read")
            target_visible = number(row, "target_visible")
            used, faults = (row[places[key]].split() if key in places else [] for key in map(plain_key, _SENSORS))
            numbers: dict[str, Any] = {name: number(row, name) for name in _NUMBERS}
            frame = FrameResult(
                from_text(row[columns["image"]]),
                bool(number(row, "valid")),
                row[columns["reason"]],
                None if target_visible is None else bool(target_visible),
                row[columns["stage"]],
                needed(row, "probability"),
                pose(row, ""),
                pose(row, "label_"),
                **numbers,
                sensors_used=tuple(used),
                sensor_faults=dict(each.partition(":")[::2] for each in faults),
            )
            diameter_m = number(row, "diameter_m") or diameter_m
        except InputError as error:
            raise InputError(f"{path}, line {row.line}: {error}") from error
        frames.append(frame)
    return frames, diameter_m


def write_speed(path: Path, frames: Sequence[FrameResult], diameter_m: float) -> None:
    """No header; the name, the quaternion with its scalar first, and metres. The challenges want every image."""
    blank = [1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 10 * diameter_m]
    present = sorted((frame for frame in frames if frame.reason != MISSING), key=lambda frame: frame.image)
    write_table(path, ([as_text(each.image), *(_pose_cells(each.pose) if each.pose else blank)] for each in present))
    if unsure := sum(not frame.valid for frame in present):
        blanks = sum(frame.pose is None for frame in present)
        _log.warning("%s needs every image, so it has %d guesses and %d placeholders", path, unsure - blanks, blanks)


def require_bop(image_set: ImageSet) -> None:
    if image_set.layout != "BOP":
        raise InputError(f"a BOP submission needs scene and image numbers, and {image_set.path} is not a BOP set")
    if image_set.object_id is None:
        raise InputError("a BOP submission needs the object's number; give it with --object")


def write_bop(path: Path, frames: Sequence[FrameResult], image_set: ImageSet) -> None:
    """Every pose, with its probability as the score: the rotation row by row, millimetres and seconds.

    BOP's toolkit refuses an image whose objects state different times, and a run is of one object. So unless the set
    has no other, the time is -1, which the toolkit takes for unknown, and several objects' files can be joined.
    """
    require_bop(image_set)
    rows: list[Sequence[object]] = [("scene_id", "im_id", "obj_id", "score", "R", "t", "time")]
    for frame, sample in zip(frames, image_set.samples, strict=True):
        if frame.pose is not None:
            pose = (
                " ".join(map(str, each.ravel().tolist()))
                for each in (frame.pose.rotation, 1000 * frame.pose.translation)
            )
            numbers = sample.scene, int(Path(sample.name).stem), image_set.object_id
            time_s = (frame.elapsed_ms or 0.0) / 1000 if image_set.only_object else -1
            rows.append((*numbers, frame.probability, *pose, time_s))
    write_table(path, rows)
