"""The times that a folder of images states: in a list such as EuRoC's, TUM's or KITTI's, or in its names."""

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
_UNITS_NS = {"ns": 1, "us": 10**3, "µs": 10**3, "ms": 10**6, "s": 10**9, "sec": 10**9, "seconds": 10**9}
_UNIT = re.compile(rf"(?:time(?:[ _]?stamp)?s?|\bt)[ _\[(]+({'|'.join(_UNITS_NS)})\b", re.IGNORECASE)
_TIME = re.compile(r"(?<!exposure.)time|stamp|(^|[\s#,;])t(\b|_)", re.IGNORECASE)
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
        above, width = text.split("\n", rows[0].line)[: rows[0].line - 1], len(rows[0].cells)
        headings = table_from("\n".join(above), file, lambda cells: len(cells) == width) or [Row(0, [])]
        column = next((place for place, cell in enumerate(headings[-1].cells) if _TIME.search(cell)), None)
        # A number after a name may as well be a range, or a class.
        if entries[0][1] and entries[0][1][0] == 0 and not any(map(_TIME.search, (*above, file.stem))):
            return {}
        cells = {
            named[1]: (row, _time_cell(row.cells, named[0]) if column in (None, named[0]) else row[column or 0])
            for row, named in entries
            if named and named[1]
        }
        if cells and (absent := len(entries) - len(cells)):
            _log.warning("%d of the rows of %s name an image that is not there, or one a second time", absent, file)
    elif file.stem.casefold().startswith("time"):
        lines = (Row(number, [line.strip(' \t",;')]) for number, line in enumerate(text.split("\n"), 1))
        rows = [row for row in lines if _time_cell(row.cells, -1)]
        if rows and len(rows) != len(paths):
            raise InputError(f"{file} has {len(rows)} times for {len(paths)} images; mend that, or give --fps")
        cells = {path: (row, row[0]) for path, row in zip(paths, rows, strict=False)}
    else:
        return {}
    heading = _UNIT.search("\n".join(text.split("\n", rows[0].line)[: rows[0].line - 1])) if rows else None
    unit_ns = _UNITS_NS.get(heading[1].lower()) if heading else None
    return dict(zip(cells, _nanoseconds(list(cells.values()), unit_ns, file), strict=True))


def _time_cell(cells: list[str], image_column: int) -> str:
    """The first that could be a time. A count of frames may stand before it, so one with more digits is preferred."""
    others = [cell for column, cell in enumerate(cells) if column != image_column]
    times = [cell for cell in others if _NUMBER.fullmatch(cell) or _DATE.fullmatch(cell)]
    return next((cell for cell in times if not cell.isdecimal() or len(cell) > 9), times[0] if times else "")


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
