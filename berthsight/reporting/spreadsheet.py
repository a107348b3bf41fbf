"""Writing CSV that spreadsheets open safely."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from berthsight.files import replacing

# A spreadsheet runs a cell that starts with one of these as a formula. The apostrophe is the escape itself.
_FORMULA_START = re.compile(r"\s*[=+\-@']|[\t\r\n]")


def as_text(name: str) -> str:
    """A name that a spreadsheet shows as it is, and does not run."""
    return f"'{name}" if _FORMULA_START.match(name) else name


def from_text(cell: str) -> str:
    """The name that `as_text` was given."""
    return cell.removeprefix("'")


def write_table(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """UTF-8 with commas. None is an empty cell."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
