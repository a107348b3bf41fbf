"""A track in a text file: TUM's eight numbers a line, or a table whose header says what its columns hold."""

import math
import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.datasets.image_sets.csv_labels import attitude_columns, is_units_row, position_columns, with_units
from berthsight.datasets.image_sets.samples import METRES, LabelFormat, labelled_matrix_pose
from berthsight.datasets.tables import Row, decimal_mark, parse_number, table_from
from berthsight.datasets.text import plain_key, read_text
from berthsight.datasets.truth.pose_track import PoseTrack
from berthsight.errors import InputError

_TUM = ("timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw")
_SECONDS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# A message's own stamp comes before the time at which it was recorded.
_TIMES = [re.compile(rf"(?:{name})({'|'.join(_SECONDS)}|)") for name in ("stamp", "timestamp|time|t")]
# What ROS's tools put before a field's name, and the frames that EuRoC puts between `p` or `q` and the axis.
_FIELD_PATH = re.compile(r".*[./](?=(?:position|orientation|translation|rotation)[./][wxyz]$|stamp$)")
_EUROC_FRAMES = re.compile(r"(?<=^[pq])(?:_[A-Z]+)+(?=_[wxyz]\b)")
# What systems write while a marker is hidden.
_HIDDEN = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none")


def read_track_file(path: Path, told: LabelFormat) -> PoseTrack:
    """Unless the header or the user says otherwise, it is in seconds and metres, as TUM's format and ROS are."""
    text = read_text(path)
    if rows := table_from(text, path, _is_header):
        header = [_name(cell) for cell in _uncommented(rows[0].cells)]
        rows = [row for row in rows[1:] if row.cells != rows[0].cells]
        if rows and is_units_row(rows[0].cells):
            header = with_units(header, rows.pop(0))
    elif rows := table_from(text, path, _is_bare):
        header = list(_TUM)
    else:
        raise InputError(
            f"{path} is not a track. It needs lines of `{' '.join(_TUM)}`, or a header such as "
            "time_s,x_m,y_m,z_m,qw,qx,qy,qz"
        )
    keys, rows = [plain_key(cell) for cell in header], [row for row in rows if not row[0].startswith("#")]
    try:
        attitude, order = attitude_columns(keys, path, told.quaternion_order)
        position, units = position_columns(keys, path, told.units)
        if order is None:
            raise InputError("say whether the quaternion's scalar is first or last, with --quaternion-order")
        if (time := _time_column(keys)) is None:
            raise InputError("the time needs a column, such as time_s")
    except InputError as error:
        raise InputError(f"{path}: {error} (its columns are {', '.join(header)[:300]})") from error
    mark = decimal_mark(row[column] for row in rows for column in attitude)
    table = np.array([_numbers(row, [time[0], *position, *attitude], header, mark, path) for row in rows])
    if not len(table) or not len(table := table[np.isfinite(table).all(axis=1)]):
        raise InputError(f"{path} holds no pose")
    times_s = table[:, 0] * (time[1] or _unix_unit_s(table[0, 0]))
    quaternions = _quaternions_xyzw(table[:, 4:], order, path)
    return PoseTrack.of(str(path), np.column_stack((times_s, table[:, 1:4] * METRES[units or "m"], quaternions)))


def _name(cell: str) -> str:
    return _EUROC_FRAMES.sub("", _FIELD_PATH.sub("", cell))


def _uncommented(cells: list[str]) -> list[str]:
    """Among spaces, the mark of a comment is a cell of its own."""
    return cells[1:] if cells[0] in ("#", "%") else cells


def _is_header(cells: list[str]) -> bool:
    try:
        position_columns([plain_key(_name(cell)) for cell in cells], Path(), None)
    except InputError:
        return False
    return len(cells) >= len(_TUM) - 1


def _is_bare(cells: list[str]) -> bool:
    """Mostly numbers, so that a first row with a fault in it is refused, and not taken for a title."""
    numbers = sum(bool(re.fullmatch(r"[-+0-9.,eE]*[0-9]\.?|nan", cell)) for cell in cells)
    return len(cells) == len(_TUM) and 2 * numbers > len(cells)


def _time_column(keys: list[str]) -> tuple[int, float | None] | None:
    """The column, and seconds a unit if it is stated."""
    matches = ((column, pattern.fullmatch(key)) for pattern in _TIMES for column, key in enumerate(keys))
    return next(((column, _SECONDS.get(match[1])) for column, match in matches if match), None)


def _unix_unit_s(time: float) -> float:
    """A time of this century has 10 digits in seconds, and 13, 16 or 19 in the smaller units."""
    return next((unit for unit in (1e-3, 1e-6, 1e-9) if 9e8 < time * unit < 5e9 and time > 1e11), 1.0)


def _numbers(row: Row, columns: list[int], header: list[str], mark: str, path: Path) -> list[float]:
    if len(row.cells) > len(header):
        raise InputError(f"{path}, line {row.line}: it has {len(row.cells)} cells, where there should be {len(header)}")
    numbers = []
    for column in columns:
        try:
            numbers.append(math.nan if row[column].lower() in _HIDDEN else parse_number(row[column], mark))
        except InputError as error:
            raise InputError(f"{path}, line {row.line}: under `{header[column]}`, {error}") from error
    return numbers


def _quaternions_xyzw(attitudes: np.ndarray, order: str, path: Path) -> np.ndarray:
    if attitudes.shape[1] == 4:
        return attitudes if order == "xyzw" else np.roll(attitudes, -1, axis=1)
    try:
        return Rotation.from_matrix(
            [labelled_matrix_pose(each, (0, 0, 1), "m").rotation for each in attitudes]
        ).as_quat()
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
