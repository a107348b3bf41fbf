"""Calibrations that are lines of text: COLMAP's list of cameras, INI sections, and a matrix alone."""

import itertools
import re
from pathlib import Path
from typing import Any

from berthsight.errors import InputError

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_COLMAP_LINE = re.compile(r"[0-9]+\s+[A-Z][A-Z_0-9]+\s+[0-9]+\s+[0-9]+\s")
_SECTION = re.compile(r"\[\s*([^\[\]{}\",]*)\]")


def parse_plain_text(text: str, path: Path) -> Any:
    """The same tables that a YAML file would give, or None if the text is of none of these kinds."""
    stripped = ((number, line.partition("#")[0].strip()) for number, line in enumerate(text.split("\n"), 1))
    lines = [(number, line) for number, line in stripped if line and line[0] != ";"]
    if not lines:
        return None
    if _COLMAP_LINE.match(lines[0][1]):
        return _colmap(lines, path)
    rows = [cells for _, line in lines for row in line.split("]") if (cells := re.findall(r'[^\s,;\["]+', row))]
    if rows and all(_NUMBER.fullmatch(cell) for row in rows for cell in row):
        return _bare_matrix(rows, path)
    if len(lines) > 1 and (_SECTION.fullmatch(lines[0][1]) or re.match(r"[\w. ]+=", lines[0][1])):
        return _sections(lines, path)
    return None


def _colmap(lines: list[tuple[int, str]], path: Path) -> dict[str, Any]:
    cameras = {}
    for number, line in lines:
        if not _COLMAP_LINE.match(line) or line.split()[0] in cameras:
            raise InputError(f"{path}, line {number}: expected a new CAMERA_ID, then MODEL WIDTH HEIGHT PARAMS")
        name, model, width, height, *parameters = line.split()
        cameras[name] = {"model": model, "width": width, "height": height, "params": parameters}
    return cameras


def _bare_matrix(rows: list[list[str]], path: Path) -> dict[str, Any]:
    shape = [len(row) for row in rows]
    if shape in ([4] * 3, [4] * 4) and not any(float(row[3]) for row in rows[:3]):
        return {"K": [row[:3] for row in rows[:3]]}
    for matrix in ([3, 3, 3], [9]):
        if shape[: len(matrix)] == matrix and len(shape) <= len(matrix) + 1:
            return {"K": rows[: len(matrix)], "D": rows[len(matrix) :]}
    raise InputError(
        f"{path} holds rows of {', '.join(map(str, shape[:6]))} numbers; with no keys it must be a 3 by 3 camera "
        "matrix, with decimal points, and may have a row of distortion coefficients under it"
    )


def _sections(lines: list[tuple[int, str]], path: Path) -> dict[str, Any]:
    """`key = value`; or, as ROS writes it, a key on one line and its numbers on the next."""
    document: dict[str, Any] = {}
    table, key = document, None
    for number, line in lines:
        if section := _SECTION.fullmatch(line):
            table, key = document.setdefault(_unused(section[1].strip(), document), {}), None
        elif "=" in line or line[0].isalpha():
            name, _, value = line.partition("=")
            key = _unused(name.strip(), table)
            table[key] = value.strip().strip("\"'")
        elif key is None:
            raise InputError(f"{path}, line {number}: {line[:40]!r} stands under no key")
        else:
            table[key] = f"{table[key]} {line}".strip()
    # A stereo pair has an [image] before each camera.
    images = [(name, after) for name, after in itertools.pairwise(document) if name.strip() == "image"]
    if len(images) > 1 and all(isinstance(document[after], dict) and after.strip() != "image" for _, after in images):
        for name, after in images:
            document[after]["image"] = document.pop(name)
    return document


def _unused(key: str, table: dict[str, Any]) -> str:
    return f"{key}{' ' * len(table)}" if key in table else key
