"""Reading CSV as spreadsheets save it."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from berthsight.errors import InputError

_DELIMITERS = (";", "\t", ",", "|", " ")
# A title, notes and blank rows may stand above the header, within this many lines.
_MOST_LINES_ABOVE_HEADER = 100
_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def table_from(text: str, path: Path, is_first: Callable[[list[str]], bool]) -> list[Row] | None:
    """The rows from the first that `is_first` accepts, split by the delimiter under which one is. No row is empty."""
    head = text.split("\n", _MOST_LINES_ABOVE_HEADER)[:_MOST_LINES_ABOVE_HEADER]
    for skipped, line in enumerate(head):
        for delimiter in _DELIMITERS:
            if delimiter in line and any(is_first(row.cells) for row in _rows(line, path, delimiter, skipped, False)):
                return list(_rows(text.split("\n", skipped)[-1], path, delimiter, skipped, True))
    return None


def _rows(text: str, path: Path, delimiter: str, skipped: int, whole: bool) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(skipped + reader.line_num, cells)
    except csv.Error as error:
        if whole:
            raise InputError(f"{path}, line {skipped + reader.line_num}: {error}; is a quote left open?") from error


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark in numbers that are known to be below 1,000, where it cannot be a thousands separator."""
    return next(("," if "," in cell else "." for cell in cells if "," in cell or "." in cell), ".")


def parse_number(cell: str, mark: str) -> float:
    """A number whose decimal mark is `mark`. Grouped thousands are read only where they can be nothing else."""
    text = cell.lstrip("'").replace("\N{MINUS SIGN}", "-")
    whole, found, fraction = text.partition(mark)
    other = "," if mark == "." else "."
    grouping = "[ '\u2019\u00a0\u202f" + (f"{other}]" if found else "]")
    if re.fullmatch(f"[+-]?[1-9][0-9]{{0,2}}({grouping}[0-9]{{3}})+", whole):
        whole = re.sub(grouping, "", whole)
    if other in whole + fraction and re.fullmatch(r"[0-9.,+\-eE]+", text):
        raise InputError(f"{cell!r} is ambiguous, since the file writes its other decimals with {mark!r}")
    text = f"{whole}.{fraction}" if found else whole
    if not (_DECIMAL.fullmatch(text) and math.isfinite(float(text))):
        raise InputError(f"{cell[:40]!r} is not a number" if cell else "the cell is empty")
    return float(text)
