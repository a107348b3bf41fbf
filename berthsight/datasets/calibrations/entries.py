"""Finding the cameras in a document, and the keys that belong to each, however they are nested."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from berthsight.datasets.calibrations.dialects import in_common_form
from berthsight.datasets.calibrations.keys import is_joined, only_groups, role_of
from berthsight.datasets.calibrations.lenses import is_lens_model
from berthsight.datasets.text import DEEPEST_NESTING, plain_key
from berthsight.errors import InputError

PINHOLE_KEYS = (
    ("fx", "fy", "cx", "cy"),
    ("fu", "fv", "cu", "cv"),
    ("fu", "fv", "ppx", "ppy"),  # M3T
    ("fx", "fy", "ppx", "ppy"),  # RealSense
    ("px", "py", "u0", "v0"),  # ViSP
    ("mu", "mv", "u0", "v0"),  # CamOdoCal and VINS
    ("fx", "fy", "u0", "v0"),
)
# YAML's aliases can multiply a small file without end.
_MOST_KEYS = 1_000_000
_ONE_NUMBER = re.compile("[kps][0-9]|kud|width|height|binning[xy]|roi(.offset|width|height)")
_MATRIX_FORM = ("rows", "cols", "dt", "typeid")


@dataclass(frozen=True, eq=False)
class Entry:
    """A key that holds a word, a number or a list of them."""

    path: tuple[str, ...]
    value: Any

    def __str__(self) -> str:
        return f"`{'.'.join(key.strip() for key in self.path)}`"

    @property
    def role(self) -> str | None:
        role = role_of(self.path[-2] if len(self.path) > 1 else "", self.path[-1])
        if role == "kind" and plain_key(self.path[-1]) == "projection" and _is_several(self.value):
            return "projection"
        return "kind" if role == "distortion" and self.names_a_lens else role

    @property
    def names_a_lens(self) -> bool:
        return isinstance(self.value, str) and is_lens_model(self.value)

    @property
    def word(self) -> str:
        return "" if isinstance(self.value, list) else plain_key(self.value)

    def numbers(self) -> list[float]:
        """A scalar, a list or a list of rows, flat."""
        value = self.value
        if isinstance(value, str):
            # A comma between digits may be a decimal one, unless they are in brackets or have points.
            listed = re.search(r"\[(.*)\]", value, re.DOTALL)
            marks = r"[\s,;\[\]]+" if listed or "." in value else r",?\s+|(?<=\d)x(?=\d)"
            value = [item for item in re.split(marks, listed[1] if listed else value) if item]
        rows = value if isinstance(value, list) else [value]
        if len(rows) > 16 or any(isinstance(row, list) and len(row) > 16 for row in rows):
            raise InputError(f"{self} holds too many numbers")
        numbers = []
        for item in (item for row in rows for item in (row if isinstance(row, list) else [row])):
            try:
                numbers.append(float(item))
            except (TypeError, ValueError, OverflowError):
                shown = "a table" if isinstance(item, list | dict) else repr(item)[:40]
                cure = "; write decimals with a point" if "," in shown else ""
                raise InputError(f"{self} must hold numbers, not {shown}{cure}") from None
        if not all(map(math.isfinite, numbers)):
            raise InputError(f"{self} holds a NaN or an infinity")
        return numbers

    def number(self) -> float:
        numbers = self.numbers()
        if len(numbers) != 1:
            raise InputError(f"{self} must be one number, not {len(numbers)}")
        return numbers[0]

    def numbers_if_any(self) -> list[float] | None:
        try:
            return self.numbers()
        except InputError:
            return None


@dataclass(eq=False)
class Table:
    path: tuple[str, ...]
    parent: Table | None
    entries: list[Entry] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    blanks: list[Entry] = field(default_factory=list)
    """Keys of one number that were left without it."""
    cameras: int = 0
    """How many it holds, at any depth."""

    @cached_property
    def own(self) -> tuple[list[Entry], list[Entry]]:
        """Its entries and those of its tables that hold no camera: any that describe a camera, then the rest."""
        usable, others = list(self.entries), list(self.blanks)
        for table in (table for table in self.tables if not table.cameras):
            name, (inner_usable, inner_others) = table.path[-1], table.own
            for entry in inner_usable:
                joined = len(entry.path) == len(table.path) + 1 and is_joined(name, entry.path[-1])
                (usable if joined or only_groups(name) else others).append(entry)
            others += inner_others
        return usable, others

    def with_ancestors(self) -> Iterator[Table]:
        yield self
        if self.parent:
            yield from self.parent.with_ancestors()


def find_cameras(document: Any) -> dict[str, Table]:
    """The table that holds each camera's matrix, by name. A second `left`, as ViSP may have, becomes `left#2`."""
    cameras, found, counts = list(_cameras(_table_of(document, (), None, [_MOST_KEYS]), False)), {}, Counter[str]()
    for table in (table for camera in cameras for table in camera.with_ancestors()):
        table.cameras += 1
    for camera in cameras:
        counts[name := _name_of(camera)] += 1
        found[name if counts[name] == 1 else f"{name}#{counts[name]}"] = camera
    return found


def _table_of(node: Any, path: tuple[str, ...], parent: Table | None, budget: list[int]) -> Table:
    table = Table(path, parent)
    items = in_common_form(node).items() if isinstance(node, dict) else enumerate(node if _holds_tables(node) else ())
    for key, value in items:
        budget[0] -= 1
        if budget[0] < 0 or len(path) > DEEPEST_NESTING:
            raise InputError("it holds too many keys for a calibration")
        inner = (*path, str(key))
        if isinstance(value, dict) and (data := _matrix_data(value)) is not None:
            table.entries.append(Entry(inner, value[data]))
            value = {name: each for name, each in value.items() if name != data and plain_key(name) not in _MATRIX_FORM}
        if isinstance(value, dict) or _holds_tables(value):
            table.tables.append(_table_of(value, inner, table, budget))
        elif value not in (None, "", "null", "~", []):
            table.entries.append(Entry(inner, value))
        elif _ONE_NUMBER.fullmatch(Entry(inner, value).role or ""):
            table.blanks.append(Entry(inner, ""))
    return table


def _holds_tables(node: Any) -> bool:
    return isinstance(node, list) and any(isinstance(each, dict) for each in node[:16])


def _matrix_data(node: dict[str, Any]) -> str | None:
    """The key of the numbers, in a matrix as OpenCV and ROS write one."""
    key = next((key for key in node if plain_key(key) == "data"), None)
    return None if key is None or isinstance(node[key], dict) or _holds_tables(node[key]) else key


def _cameras(table: Table, within_camera: bool) -> Iterator[Table]:
    roles = {entry.role for entry in table.entries if entry.role != "matrix" or _is_several(entry.value)}
    is_camera = "matrix" in roles or any(roles.issuperset(keys) for keys in PINHOLE_KEYS)
    if is_camera and not within_camera:
        yield table
    for inner in table.tables:
        yield from _cameras(inner, (is_camera or within_camera) and only_groups(inner.path[-1]))


def _is_several(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, str) and bool(re.search(r"[\d.][\s,;]+[-+.\d]", value)))


def _name_of(table: Table) -> str:
    for entry in table.entries:
        if entry.role == "name" and isinstance(entry.value, str):
            return entry.value
    if table.parent and table.parent.cameras == 1 and only_groups(table.path[-1]):
        return _name_of(table.parent)
    return table.path[-1].strip() if table.path else "camera"
