"""Labels in a CSV file, whose header says what its columns hold and in which units."""

import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from berthsight.datasets.image_sets.samples import (
    METRES,
    UNIT_TOLERANCE,
    ImageFinder,
    LabelFormat,
    Sample,
    labelled_matrix_pose,
    labelled_pose,
)
from berthsight.datasets.tables import Row, decimal_mark, parse_number, table_from
from berthsight.datasets.text import plain_key
from berthsight.errors import InputError

# Headers are matched without case or punctuation, so `Pos X (mm)` is `posxmm`.
_NAME_HEADERS = (
    *("filename", "image", "imagename", "imagefile", "imagefilename", "imagepath", "file", "filepath", "img", "path"),
    *("name", "frame", "imageid", "frameid", "id"),
)
_UNIT_WORDS = {
    **{unit: unit for unit in METRES},
    **{
        prefix + word: f"{prefix[:1]}m"
        for prefix in ("", "centi", "milli", "kilo")
        for word in ("metres", "meters", "metre", "meter")
    },
    **{"inch": "in", "inches": "in", "feet": "ft"},
}
_QUATERNION = re.compile(r"(?:q|quat|quaternion|orientation|attitude|att|rot|rotation)([wxyz0-4])")
_MATRIX = re.compile(r"(?:r|rot|rotation)([0-3][0-3])")
_POSITION = re.compile(rf"(|t|p|pos|position|trans|translation|r)([xyz0-3])({'|'.join(_UNIT_WORDS)}|)")
_SPIN = re.compile(r"(?:w|omega|spin|angularvelocity)(?:body)?([xyz])(rads|degs)")
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_TIME = re.compile(rf"(?:t|time|timestamp)({'|'.join(_SECONDS)})")
_TRUTHS = {
    "1": True,
    "true": True,
    "yes": True,
    "y": True,
    "": True,
    "0": False,
    "false": False,
    "no": False,
    "n": False,
}
_EXAMPLE = "filename,qw,qx,qy,qz,x_m,y_m,z_m"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Columns:
    name: int
    attitude: list[int]
    """Four for a quaternion, nine for a matrix."""
    order: str
    position: list[int]
    units: str
    time: tuple[int, float] | None = None
    """The column, and seconds a unit."""
    spin: tuple[list[int], float] | None = None
    visible: int | None = None


def read_csv_labels(text: str, path: Path, finder: ImageFinder, told: LabelFormat) -> list[Sample]:
    """A sample a row, in the file's order."""
    if rows := table_from(text, path, _is_header):
        header = rows[0].cells
        rows = [row for row in rows[1:] if row.cells != header]
        if rows and _is_units_row(rows[0].cells):
            header = _with_units(header, rows.pop(0))
        columns = _named_columns(header, path, told)
    elif rows := table_from(text, path, lambda cells: _bare_quaternion(cells) is not None):
        columns, header = _bare_columns(rows, path, told), [f"column {index + 1}" for index in range(8)]
    else:
        raise InputError(f"{path} has no header that names an image and a pose; it needs one such as {_EXAMPLE}")
    rows = [row for row in rows if not row[0].startswith("#") or finder.find(row[columns.name])]
    if not rows:
        raise InputError(f"{path} has a header but no rows")
    mark = decimal_mark(row[column] for row in rows for column in columns.attitude)
    samples = []
    for row in rows:
        try:
            samples.append(_sample(row, header, columns, mark, finder))
        except InputError as error:
            raise InputError(f"{path}, line {row.line}: {error}") from error
    return samples


def _sample(row: Row, header: list[str], columns: _Columns, mark: str, finder: ImageFinder) -> Sample:
    def number(column: int) -> float:
        try:
            return parse_number(row[column], mark)
        except InputError as error:
            raise InputError(f"under `{header[column]}`, {error}") from error

    if len(row.cells) > len(header):
        raise InputError(
            f"{len(row.cells)} cells stand under {len(header)} headers; a cell that holds the delimiter, "
            "such as a decimal comma, needs quotes"
        )
    name = row[columns.name]
    if not name:
        raise InputError("the image's name is empty")
    visible = True if columns.visible is None else _TRUTHS.get(row[columns.visible].lower())
    if visible is None:
        raise InputError(f"the target's visibility must be true or false, not {row[columns.visible or 0]!r}")
    time_s = number(columns.time[0]) * columns.time[1] if columns.time and row[columns.time[0]] else None
    if not visible:
        return Sample(name, finder.claim(name), False, time_s=time_s)
    if not any(row[column] for column in columns.attitude + columns.position):
        raise InputError(f"{name!r} has no pose; if it shows no target, put false in a `target_visible` column")
    attitude, position = ([number(column) for column in part] for part in (columns.attitude, columns.position))
    if len(attitude) == 4:
        pose = labelled_pose(attitude, position, columns.order, columns.units)
    else:
        pose = labelled_matrix_pose(attitude, position, columns.units)
    spin = None
    if columns.spin and any(row[column] for column in columns.spin[0]):
        spin = np.array([number(column) for column in columns.spin[0]]) * columns.spin[1]
    return Sample(name, finder.claim(name), True, (pose,), time_s, spin)


def _is_header(cells: list[str]) -> bool:
    keys = [plain_key(cell) for cell in cells]
    pose = sum(any(pattern.fullmatch(key) for pattern in (_QUATERNION, _MATRIX, _POSITION)) for key in keys)
    return pose >= 3 and any(key in _NAME_HEADERS for key in keys)


def _is_units_row(cells: list[str]) -> bool:
    return any(plain_key(cell) in _UNIT_WORDS for cell in cells) and not any(
        map(re.compile("[0-9]{2}|[.,]").search, cells)
    )


def _with_units(header: list[str], units: Row) -> list[str]:
    """Each header with the unit that stands under it, unless it states one itself."""
    merged = []
    for column, name in enumerate(header):
        both = f"{name} {units[column]}".strip()
        fits = any(pattern.fullmatch(plain_key(both)) for pattern in (_POSITION, _TIME, _SPIN))
        merged.append(both if fits and not plain_key(name).endswith(plain_key(units[column])) else name)
    return merged


def _named_columns(header: list[str], path: Path, told: LabelFormat) -> _Columns:
    keys = [plain_key(cell) for cell in header]

    def matching(pattern: re.Pattern[str]) -> list[tuple[int, re.Match[str]]]:
        return [(column, match) for column, key in enumerate(keys) if (match := pattern.fullmatch(key))]

    def refuse(cause: str) -> InputError:
        return InputError(f"{path}: {cause} (its columns are {', '.join(header)[:300]})")

    quaternion, matrix = ([(match[1], column) for column, match in matching(each)] for each in (_QUATERNION, _MATRIX))
    parts = "".join(sorted(part for part, _ in quaternion))
    order: str | None = told.quaternion_order
    if parts == "wxyz":
        stated = "".join(part for part, _ in quaternion)
        attitude = [column for _, column in (quaternion if order else sorted(quaternion))]
        if order and order != stated:
            _log.warning("%s: the header puts the quaternion in the order %s; reading it as %s", path, stated, order)
        order = order or "wxyz"
    elif parts in ("0123", "1234"):
        attitude = [column for _, column in sorted(quaternion)]
    elif len(matrix) == len(dict(matrix)) == 9 and not quaternion:
        attitude, order = [column for _, column in sorted(matrix)], "wxyz"
    else:
        raise refuse("the attitude needs one column each for qw, qx, qy and qz, or for a matrix's r11 to r33")

    # A bare x, y or z beside `tx`, `ty` and `tz` is something else, such as a pixel.
    position = matching(_POSITION)
    position = position if len(position) == 3 else [(column, match) for column, match in position if match[1]]
    position.sort(key=lambda found: found[1][2])
    if "".join(match[2] for _, match in position) not in ("xyz", "012", "123"):
        raise refuse("the position needs one column each for x, y and z, such as x_m, y_m and z_m")
    stated_units = {_UNIT_WORDS.get(match[3]) for _, match in position}
    if len(stated_units) > 1:
        raise refuse("the position's three columns must be in the same unit")
    stated_unit = stated_units.pop()
    if told.units and stated_unit not in (None, told.units):
        _log.warning("%s: the header gives positions in %s; reading them in %s", path, stated_unit, told.units)
    order, units = _require_stated(path, order, told.units or stated_unit)

    spin = sorted((match[1], column, match[2]) for column, match in matching(_SPIN))
    whole_spin = [axis for axis, _, _ in spin] == ["x", "y", "z"] and len({unit for _, _, unit in spin}) == 1
    return _Columns(
        name=next(keys.index(key) for key in _NAME_HEADERS if key in keys),
        attitude=attitude,
        order=order,
        position=[column for column, _ in position],
        units=units,
        time=next(((column, _SECONDS[match[1]]) for column, match in matching(_TIME)), None),
        spin=([part[1] for part in spin], 1.0 if spin[0][2] == "rads" else math.radians(1)) if whole_spin else None,
        visible=next((keys.index(key) for key in ("targetvisible", "visible") if key in keys), None),
    )


def _require_stated(path: Path, order: str | None, units: str | None) -> tuple[str, str]:
    if order and units:
        return order, units
    unsaid = []
    if not order:
        unsaid.append("whether the quaternion's scalar is first or last: pass --quaternion-order wxyz or xyzw")
    if not units:
        unsaid.append("the position's unit: pass --units m, cm, mm or in")
    raise InputError(f"{path} does not say {'; nor '.join(unsaid)}. Or give it a header such as {_EXAMPLE}")


def _bare_quaternion(cells: list[str]) -> list[int] | None:
    """In a row of a name and seven numbers, the first columns of the four at either end that have length 1."""
    try:
        values = [parse_number(cell, decimal_mark(cells[1:])) for cell in cells[1:]] if len(cells) == 8 else []
    except InputError:
        return None
    return [start for start in (1, 4) if abs(math.hypot(*values[start - 1 :][:4]) - 1) <= UNIT_TOLERANCE] or None


def _bare_columns(rows: list[Row], path: Path, told: LabelFormat) -> _Columns:
    starts = {1, 4}.intersection(*(_bare_quaternion(row.cells) or (1, 4) for row in rows))
    if len(starts) != 1:
        raise InputError(f"{path} does not say which columns are the quaternion; give it a header such as {_EXAMPLE}")
    order, units = _require_stated(path, told.quaternion_order, told.units)
    attitude, position = ([1, 2, 3, 4], [5, 6, 7]) if 1 in starts else ([4, 5, 6, 7], [1, 2, 3])
    return _Columns(0, attitude, order, position, units)
