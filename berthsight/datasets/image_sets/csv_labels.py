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
_POSITION = re.compile(
    rf"(?P<prefix>|t|p|pos|position|trans|translation|r)(?P<axis>[xyz0-3])(?P<unit>{'|'.join(_UNIT_WORDS)}|)"
)
_SPIN = re.compile(r"(?:w|omega|spin|angularvelocity)(?:body)?(?P<axis>[xyz])(?P<unit>rads|degs)")
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_TIME = re.compile(rf"(?:t|time|timestamp)({'|'.join(_SECONDS)})")
_TRUTHS = dict.fromkeys(("1", "true", "yes", "y", ""), True) | dict.fromkeys(("0", "false", "no", "n"), False)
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
    """The columns, and radians a unit."""
    visible: int | None = None


def read_csv_labels(text: str, path: Path, finder: ImageFinder, told: LabelFormat) -> list[Sample]:
    """A sample a row, in the file's order."""
    if rows := table_from(text, path, _is_header):
        header = rows[0].cells
        rows = [row for row in rows[1:] if row.cells != header]
        if rows and is_units_row(rows[0].cells):
            header = with_units(header, rows.pop(0))
        columns = _named_columns(header, path, told)
    elif rows := table_from(text, path, lambda cells: _bare_quaternion(cells) is not None):
        _require_no_label_above(text, rows[0].line, path, finder)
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


def is_units_row(cells: list[str]) -> bool:
    has_numbers = any(re.search("[0-9]{2}|[.,]", cell) for cell in cells)
    return any(plain_key(cell) in _UNIT_WORDS for cell in cells) and not has_numbers


def with_units(header: list[str], units: Row) -> list[str]:
    """Each header with the unit that stands under it, unless it states one itself."""
    merged = []
    for column, name in enumerate(header):
        both = f"{name} {units[column]}".strip()
        fits = any(pattern.fullmatch(plain_key(both)) for pattern in (_POSITION, _TIME, _SPIN))
        merged.append(both if fits and not plain_key(name).endswith(plain_key(units[column])) else name)
    return merged


def _named_columns(header: list[str], path: Path, told: LabelFormat) -> _Columns:
    keys = [plain_key(cell) for cell in header]
    try:
        attitude, order = attitude_columns(keys, path, told.quaternion_order)
        position, units = position_columns(keys, path, told.units)
    except InputError as error:
        raise InputError(f"{path}: {error} (its columns are {', '.join(header)[:300]})") from error
    order, units = _require_stated(path, order, units)
    return _Columns(
        name=next(keys.index(key) for key in _NAME_HEADERS if key in keys),
        attitude=attitude,
        order=order,
        position=position,
        units=units,
        time=next(((column, _SECONDS[match[1]]) for column, match in _matching(keys, _TIME)), None),
        spin=_spin_columns(keys),
        visible=next((keys.index(key) for key in ("targetvisible", "visible") if key in keys), None),
    )


def _matching(keys: list[str], pattern: re.Pattern[str]) -> list[tuple[int, re.Match[str]]]:
    return [(column, match) for column, key in enumerate(keys) if (match := pattern.fullmatch(key))]


def attitude_columns(keys: list[str], path: Path, told_order: str | None) -> tuple[list[int], str | None]:
    """The columns, and the quaternion's order in them if that is known."""
    quaternion = [(match[1], column) for column, match in _matching(keys, _QUATERNION)]
    matrix = [(match[1], column) for column, match in _matching(keys, _MATRIX)]
    stated = "".join(part for part, _ in quaternion)
    parts = "".join(sorted(stated))
    if parts == "wxyz" and told_order:
        if told_order != stated:
            _log.warning("%s: the header orders the quaternion %s; reading it as %s", path, stated, told_order)
        return [column for _, column in quaternion], told_order
    if parts in ("wxyz", "0123", "1234"):
        return [column for _, column in sorted(quaternion)], "wxyz" if parts == "wxyz" else told_order
    if len(matrix) == len(dict(matrix)) == 9 and not quaternion:
        return [column for _, column in sorted(matrix)], "wxyz"
    raise InputError("the attitude needs one column each for qw, qx, qy and qz, or for a matrix's r11 to r33")


def position_columns(keys: list[str], path: Path, told_units: str | None) -> tuple[list[int], str | None]:
    """The columns of x, y and z, and their unit if that is known."""
    found = _matching(keys, _POSITION)
    if len(found) != 3:  # A bare x, y or z beside `tx`, `ty` and `tz` is something else, such as a pixel.
        found = [(column, match) for column, match in found if match["prefix"]]
    found.sort(key=lambda each: each[1]["axis"])
    if "".join(match["axis"] for _, match in found) not in ("xyz", "012", "123"):
        raise InputError("the position needs one column each for x, y and z, such as x_m, y_m and z_m")
    stated, *others = {_UNIT_WORDS.get(match["unit"]) for _, match in found}
    if others:
        raise InputError("the position's three columns must be in the same unit")
    if told_units and stated not in (None, told_units):
        _log.warning("%s: the header gives positions in %s; reading them in %s", path, stated, told_units)
    return [column for column, _ in found], told_units or stated


def _spin_columns(keys: list[str]) -> tuple[list[int], float] | None:
    found = sorted(_matching(keys, _SPIN), key=lambda each: each[1]["axis"])
    units = {match["unit"] for _, match in found}
    if "".join(match["axis"] for _, match in found) != "xyz" or len(units) != 1:
        return None
    return [column for column, _ in found], 1.0 if units == {"rads"} else math.radians(1)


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


def _require_no_label_above(text: str, first_line: int, path: Path, finder: ImageFinder) -> None:
    """With no header, the table starts at its first sound row, and a faulty one before that would pass for a title."""
    for number, line in enumerate(text.split("\n", first_line)[: first_line - 1], 1):
        names = (cell.strip('" ') for cell in (re.split("[;,\t|]", line)[0], *line.split()[:1]))
        numbers_the_columns = re.fullmatch(r"\W*0\W+1\W+2\W.*", line)
        if not numbers_the_columns and any(name and finder.find(name) for name in names):
            raise InputError(
                f"{path}, line {number}: the image's name must be followed by seven numbers, a unit quaternion and a "
                f"position, not as in {line[:120]!r}"
            )


def _bare_columns(rows: list[Row], path: Path, told: LabelFormat) -> _Columns:
    starts = {1, 4}.intersection(*(_bare_quaternion(row.cells) or (1, 4) for row in rows))
    if len(starts) != 1:
        raise InputError(f"{path} does not say which columns are the quaternion; give it a header such as {_EXAMPLE}")
    order, units = _require_stated(path, told.quaternion_order, told.units)
    attitude, position = ([1, 2, 3, 4], [5, 6, 7]) if 1 in starts else ([4, 5, 6, 7], [1, 2, 3])
    return _Columns(0, attitude, order, position, units)
