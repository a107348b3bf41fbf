"""The times that a folder of images states: in a list such as EuRoC's, TUM's or KITTI's, or in its names."""

import itertools
import logging
import os
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path

from berthsight.datasets.images import IMAGE_SUFFIXES
from berthsight.datasets.name_times import DATE, date_ns, epoch_unit_ns, times_in_names
from berthsight.datasets.tables import Row, parse_number, table_from
from berthsight.datasets.text import read_text
from berthsight.errors import InputError

_LISTS = ("data.csv", "times.txt", "timestamps.txt", "timestamps.csv", "images.txt")
_UNITS_NS = {
    prefix + second: unit_ns
    for prefixes, unit_ns in (
        ("n nano", 1),
        ("u \N{GREEK SMALL LETTER MU} micro", 10**3),
        ("m milli", 10**6),
        ("", 10**9),
    )
    for prefix in prefixes.split(" ")
    for second in ("s", "sec", "secs", "second", "seconds")
}
# These three are for text that has been through `_words`.
_TIME = re.compile(r"time|stamp|\b(t|p?ts|elapsed)\b")
_UNIT = re.compile(rf"(?:{_TIME.pattern})s? (?:stamps? )?(?:are )?(?:in )?(?P<unit>{'|'.join(_UNITS_NS)})\b")
_DURATION = re.compile(r"(exposure|shutter|integration|readout|duration|latency|delta|\bexp\b) ?(time)?")
# Matroska's list, which Raspberry Pi cameras write too, is in milliseconds.
_MATROSKA = re.compile(r"time(code|stamp) format v2")
# Where spaces part the headings, a unit still belongs to the word before it, and a sentence is no row of headings.
_BEFORE_UNIT = re.compile(rf" +(?=[\[(])|(times?|stamps?) +(?:in +)?(?=(?:{'|'.join(_UNITS_NS)})\b)", re.IGNORECASE)
_PROSE = {"of", "the", "for", "are", "and", "in"}
_OF_FILES = re.compile(r"file|name|path|^im(g|age)$")
_DATE = re.compile(DATE + r"(?:[.,](\d{1,9}))?Z?")
_NUMBER = re.compile(r"'?[+-]?\d[\d.,]*([eE][+-]?\d+)?")
# A row with more than a name, two times and an exposure is a label, or something else.
_MOST_CELLS = 4

_log = logging.getLogger(__name__)


def stated_times(paths: Sequence[Path], of_all: bool = False) -> dict[Path, int] | None:
    """Nanoseconds for each of one folder's images that has a time, in the order of time. None if none is stated.

    With `of_all`, a list that lacks some of the images is passed over.
    """
    folder = Path(os.path.abspath(paths[0].parent))
    own = (f"{folder.name}.csv", f"{folder.name}.txt")
    # A list above the folder may be another's, so it is taken only if it names these images or counts as many.
    for file in (*_named(folder, _LISTS), *_named(folder.parent, (*own, *_LISTS))):
        if file.is_file() and file.stat().st_size and (times := _listed(file, paths, folder)):
            if lacking := len(paths) - len(times):
                outcome = "so it is not used" if of_all else "which are left out"
                _log.warning("%s gives no time for %d of the images, %s", file, lacking, outcome)
            if not (lacking and of_all):
                return _in_order(times, str(file))
    if not (named := times_in_names([path.name for path in paths])):
        return None
    if named.doubt:
        name = next(path.name for path, one, other in zip(paths, named.ns, named.doubt, strict=True) if one != other)
        raise InputError(
            f"the names in {paths[0].parent} are ambiguous: in {name}, the fraction of a second may lack zeros at its "
            "start or at its end. Pad the fractions to one length"
        )
    return _in_order(dict(zip(paths, named.ns, strict=True)), f"the names in {paths[0].parent}")


def _named(folder: Path, names: Sequence[str]) -> list[Path]:
    try:
        present = {name.casefold(): name for name in os.listdir(folder)}
    except OSError:
        return []
    return [folder / present[name] for name in dict.fromkeys(map(str.casefold, names)) if name in present]


def _in_order(times: dict[Path, int], source: str) -> dict[Path, int]:
    first_at: dict[int, Path] = {}
    for path, time_ns in times.items():
        if first_at.setdefault(time_ns, path) != path:
            raise InputError(
                f"by {source}, {first_at[time_ns].name} and {path.name} have the same time; "
                "has it lost digits? Mend that, or give their rate with --fps"
            )
    return {first_at[time_ns]: time_ns for time_ns in sorted(first_at)}


def _listed(file: Path, paths: Sequence[Path], folder: Path) -> dict[Path, int]:
    text = re.sub(r"(?m)^(\W*\d{4}-\d\d-\d\d) (?=\d\d:)", r"\1T", read_text(file))
    by_name, by_stem = {path.name.casefold(): path for path in paths}, {path.stem.casefold(): path for path in paths}

    def image_of(cells: list[str]) -> tuple[int, Path | None] | None:
        """The column that names an image, and which of these that is."""
        for column, cell in enumerate(cells):
            *places, name = cell.replace("\\", "/").casefold().split("/")
            if os.path.splitext(name)[1] in IMAGE_SUFFIXES:
                return column, by_name.get(name) if places[-1:] in ([], ["."], [folder.name.casefold()]) else None
        return (0, by_stem[cells[0].casefold()]) if len(cells) > 1 and cells[0].casefold() in by_stem else None

    def is_entry(cells: list[str]) -> bool:
        named = image_of(cells)
        return bool(named and len(cells) <= _MOST_CELLS and _time_cell(cells, named[0]))

    if rows := table_from(text, file, is_entry):
        entries = [(row, image_of(row.cells)) for row in rows if not row[0].startswith("#")]
        notes, headings = _headings(text, rows[0], file)
        image_column = entries[0][1][0] if entries[0][1] else -1
        column, first = _time_column(headings, image_column), _time_cell(rows[0].cells, image_column)
        # A number after a name, or under another heading, may as well be a range or a class.
        doubted = image_column < rows[0].cells.index(first) or (headings and _OF_FILES.search(headings[image_column]))
        if column is None and doubted and not (_is_a_date(first) or _TIME.search(f"{notes} {_words(file.stem)}")):
            return {}
        cells = {
            named[1]: (row, _time_cell(row.cells, named[0]) if column is None else _under(headings, column, row))
            for row, named in entries
            if named and named[1]
        }
        if cells and (absent := len(entries) - len(cells)):
            _log.warning("%d of the rows of %s name an image that is not there, or one a second time", absent, file)
    elif file.stem.casefold().startswith("time"):
        if not (rows := _unnamed_rows(text, file)):
            return {}
        if len(rows) != len(paths):
            raise InputError(f"{file} has {len(rows)} times for {len(paths)} images; mend that, or give --fps")
        notes, headings = _headings(text, rows[0], file)
        column = _time_column(headings, -1)
        cells = {
            path: (row, row.cells[-1] if column is None else _under(headings, column, row))
            for path, row in zip(paths, rows, strict=True)
        }
    else:
        return {}
    unit_ns = None if column is None else _unit_in(headings[column])
    if not unit_ns and (noted := _UNIT.search(notes)):
        unit_ns = _UNITS_NS[noted["unit"]]
    unit_ns = 10**6 if _MATROSKA.search(" ".join((notes, *headings))) else unit_ns
    return dict(zip(cells, _nanoseconds(_padded(list(cells.values())), unit_ns, file), strict=True))


def _unnamed_rows(text: str, file: Path) -> list[Row]:
    """Of a list that names no images. A comma in it is a decimal one, unless a heading or a count says otherwise."""
    rows = table_from(text, file, lambda cells: 1 < len(cells) <= _MOST_CELLS and all(map(_is_numeric, cells))) or []
    if rows := [row for row in rows if _is_numeric(row[0])]:
        headed = _time_column(_headings(text, rows[0], file)[1], -1) is not None
        counts = [row[0].lstrip("0") or "0" for row in rows if len(row.cells) == 2]
        if headed or any(counts == [str(start + index) for index in range(len(rows))] for start in (0, 1)):
            return rows
    lines = (Row(number, [line.strip(' \t",;')]) for number, line in enumerate(text.split("\n"), 1))
    return [row for row in lines if _is_numeric(row[0])]


def _words(text: str) -> str:
    """In lower case, however they were joined. The time that something takes is no longer called a time."""
    words = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])(?!S(ec)?\b)", " ", text).casefold()))
    return _DURATION.sub("duration", words)


def _headings(text: str, first: Row, file: Path) -> tuple[str, list[str]]:
    """The words of the notes above a table, and of each column's heading, if there is a line with one for each."""
    above, width = text.split("\n", first.line)[: first.line - 1], len(first.cells)
    for line in reversed(above):
        found = table_from(_BEFORE_UNIT.sub(r"\1_", line.lstrip("#%/ \t")), file, lambda cells: len(cells) == width > 1)
        if found and _PROSE.isdisjoint(headings := list(map(_words, found[0].cells))):
            return _words(" ".join(each for each in above if each is not line)), headings
    return _words(" ".join(above)), []


def _unit_in(heading: str) -> int | None:
    return next((_UNITS_NS[word] for word in heading.split() if word in _UNITS_NS), None)


def _time_column(headings: list[str], image_column: int) -> int | None:
    timed = (column for column, each in enumerate(headings) if _TIME.search(each) or each in _UNITS_NS)
    return next((column for column in timed if column != image_column and "duration" not in headings[column]), None)


def _under(headings: list[str], column: int, row: Row) -> str:
    """With its fraction, where that has a column of its own, as in ROS's `sec` and `nanosec`."""
    whole, part = row[column], row[column + 1]
    if column + 1 < len(headings) and _time_column([headings[column + 1]], -1) is not None:
        unit_ns = _unit_in(headings[column + 1]) if _unit_in(headings[column]) == 10**9 else None
        if unit_ns and re.fullmatch(r"\d+ \d{1,9}", f"{whole} {part}") and int(part) * unit_ns < 10**9:
            return f"{whole}.{int(part) * unit_ns:09d}"
    return whole


def _padded(cells: list[tuple[Row, str]]) -> list[tuple[Row, str]]:
    """Nanoseconds that were printed after a point without their first zeros are in order only with them."""
    parts = [match for _, cell in cells if (match := re.fullmatch(r"(\d{1,10})\.([1-9]\d{0,8}|0)", cell))]
    padded = [f"{match[1]}.{match[2]:0>9}" for match in parts]

    def rises(times: list[str]) -> bool:
        return all(Decimal(earlier) < Decimal(later) for earlier, later in itertools.pairwise(times))

    in_nanoseconds = len(parts) == len(cells) and any(len(match[2]) == 9 for match in parts)
    if in_nanoseconds and rises(padded) and not rises([cell for _, cell in cells]):
        return [(row, cell) for (row, _), cell in zip(cells, padded, strict=True)]
    return cells


def _is_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell))


def _is_a_date(cell: str) -> bool:
    whole = re.fullmatch(r"'?(\d{10,19})([.,]\d*)?", cell)
    return bool(epoch_unit_ns(int(whole[1])) if whole else _DATE.fullmatch(cell))


def _time_cell(cells: list[str], image_column: int) -> str:
    """The first that could be a time. A count of frames may stand before it, so one with more digits is preferred."""
    times = [cell for column, cell in enumerate(cells) if column != image_column and _is_numeric(cell)]
    longer = (cell for cell in times if not cell.isdecimal() or len(cell) > 9)
    return next(itertools.chain(filter(_is_a_date, times), longer, times), "")


def _nanoseconds(cells: list[tuple[Row, str]], unit_ns: int | None, file: Path) -> Iterator[int]:
    mark = "," if any("," in cell for _, cell in cells) and not any("." in cell for _, cell in cells) else "."
    fractional = any(mark in cell for _, cell in cells)
    for row, cell in cells:
        try:
            if date := _DATE.fullmatch(cell) if not _NUMBER.fullmatch(cell) else None:
                yield date_ns(date.groups(""))
                continue
            value = parse_number(cell, mark)
            if not abs(value) < 2**63:
                raise InputError(f"{cell[:40]!r} is too large for a time")
            unit_ns = unit_ns or epoch_unit_ns(value) or (10**9 if fractional else None)
            if unit_ns is None:
                raise InputError(f"{cell} has no unit; put one in a heading, as `#timestamp [ns]`, or give --fps")
            digits = cell.lstrip("'").replace("." if mark == "," else ",", "").replace(mark, ".")
            yield round(Decimal(digits) * unit_ns)
        except ValueError as error:
            raise InputError(f"{file}, line {row.line}: {error}") from error
