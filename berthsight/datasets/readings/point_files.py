"""Points from PLY and PCD files."""

import io
import logging
import re
import struct
from functools import cache
from pathlib import Path

import numpy as np

from berthsight.datasets.text import MEGABYTE, read_bytes, read_text
from berthsight.errors import InputError
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.sensors.readings import MOST_POINTS

# The most points, with some thirty numbers each.
LARGEST_READING_BYTES = 256 * MEGABYTE
_PCD_DATA = re.compile(rb"(?mi)^[ \t]*DATA[ \t]+(ascii|binary|binary_compressed)[ \t\r]*(?:\n|\Z)")
_NO_VIEWPOINT = [0, 0, 0, 1, 0, 0, 0]

_log = logging.getLogger(__name__)


def read_ply_points(path: Path) -> Array:
    """(n, 3) vertices."""
    from trimesh.exchange.ply import load_ply

    content = read_bytes(path, LARGEST_READING_BYTES)
    if not re.search(rb"(?m)^\s*format\s+binary", content.partition(b"end_header")[0]):
        lines = (" ".join(line.split()) for line in read_text(path, LARGEST_READING_BYTES).split("\n"))
        content = "".join(f"{line}\n" for line in lines if line).encode()
    if not (stated := re.search(rb"(?m)^element vertex ([0-9]{1,18})\s*$", content.partition(b"end_header")[0])):
        raise InputError(f"{path} is not a PLY file of points: its header has no `element vertex`")
    if not require_few_points(count := int(stated[1]), path):
        return np.empty((0, 3), np.float32)
    try:
        points = np.asarray(load_ply(io.BytesIO(content), fix_texture=False, skip_materials=True)["vertices"])
    except Exception as error:  # trimesh has no class of error.
        raise InputError(f"{path} is cut short or damaged, or its vertices lack x, y and z") from error
    if points.shape != (count, 3) or points.dtype.kind not in "fiu":
        raise InputError(f"{path} is cut short or damaged: it does not hold the {count:,} points that it declares")
    return points


def read_pcd_points(path: Path) -> Array:
    """(n, 3) points, with NaN where an organised cloud has none."""
    content = read_bytes(path, LARGEST_READING_BYTES)
    if not (data := _PCD_DATA.search(content)) or data[1].lower() == b"ascii":
        data = _PCD_DATA.search(content := read_text(path, LARGEST_READING_BYTES).encode())
    if not data:
        raise InputError(f"{path} is not a PCD file: it has no line DATA ascii, binary or binary_compressed")
    lines = (line.partition("#")[0].split() for line in content[: data.start()].decode(errors="replace").splitlines())
    header = {words[0].upper(): words[1:] for words in lines if words}
    try:
        layout, columns, count = _pcd_layout(header)
        if [float(each) for each in header.get("VIEWPOINT", ())] not in ([], _NO_VIEWPOINT):
            _warn_of_viewpoint(path.parent)
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{path} has a PCD header that cannot be used; it needs FIELDS with x, y and z, a SIZE and a TYPE for "
            "each, and POINTS equal to WIDTH times HEIGHT"
        ) from error
    if not require_few_points(count, path):
        return np.empty((0, 3), np.float32)
    if count * layout.itemsize > LARGEST_READING_BYTES:
        raise InputError(f"{path} unpacks to more than {LARGEST_READING_BYTES // MEGABYTE} MB, the limit")
    try:
        return np.column_stack(_pcd_columns(data[1].lower(), content[data.end() :], layout, columns, count))
    except (ValueError, struct.error) as error:
        raise InputError(f"{path} is cut short or damaged within its {count:,} points: {error}") from error


def require_few_points(count: int, source: object) -> int:
    if count > MOST_POINTS:
        raise InputError(f"{source} has {count:,} points; the most is {MOST_POINTS:,}, so thin them first")
    return count


@cache
def _warn_of_viewpoint(folder: Path) -> None:
    _log.warning(
        "the clouds in %s state a VIEWPOINT, which is not applied: points must be in the sensor's frame", folder
    )


def _pcd_layout(header: dict[str, list[str]]) -> tuple[np.dtype, list[int], int]:
    """A point's fields, named by number since padding repeats a name; which are x, y and z; and how many points."""
    names = [name.lower() for name in header["FIELDS"]]
    fields = zip(names, header["TYPE"], header["SIZE"], header.get("COUNT", ["1"] * len(names)), strict=True)
    layout = np.dtype(
        [(str(place), f"<{kind.lower()}{size}", (int(n),)) for place, (_, kind, size, n) in enumerate(fields)]
    )
    count = int(header["WIDTH"][0]) * int(header.get("HEIGHT", ["1"])[0])
    columns = [names.index(axis) for axis in "xyz"]
    numbers = all(layout[column].shape == (1,) and layout[column].base.kind in "fiu" for column in columns)
    if not (numbers and 0 <= count == int(header.get("POINTS", [count])[0])):
        raise ValueError
    return layout, columns, count


def _pcd_columns(storage: bytes, body: bytes, layout: np.dtype, columns: list[int], count: int) -> list[Array]:
    fields = [layout[place] for place in layout.names or ()]
    if storage == b"ascii":
        starts = np.cumsum([0, *(field.shape[0] for field in fields)])
        rows = np.loadtxt(io.BytesIO(body), ndmin=2) if body.strip() else np.empty((0, 0))
        if rows.shape != (count, starts[-1]):
            raise ValueError(f"it has {len(rows):,} rows of {rows.shape[1]} numbers")
        return [rows[:, starts[column]].astype(fields[column].base) for column in columns]
    if storage == b"binary":
        return [np.frombuffer(body, layout, count)[str(column)] for column in columns]
    packed_bytes, size = struct.unpack_from("<II", body)
    # All of one field come first, and then all of the next.
    unpacked, starts = np.empty(count * layout.itemsize, np.uint8), np.cumsum([0, *(each.itemsize for each in fields)])
    if not _unpack_lzf(np.frombuffer(body, np.uint8, packed_bytes, 8), unpacked) == size == len(unpacked):
        raise ValueError("they do not unpack to their stated size")
    return [np.frombuffer(unpacked.data, fields[column].base, count, count * starts[column]) for column in columns]


@kernel
def _unpack_lzf(packed: Array, unpacked: Array) -> int:
    """How many bytes were written, or -1. A run is up to 32 literal bytes, or a copy of what was written before."""
    read = written = 0
    while read < len(packed):
        control = int(packed[read])
        read += 1
        length = control + 1 if control < 32 else (control >> 5) + 2
        following = length if control < 32 else 2 if length == 9 else 1
        if read + following > len(packed):
            return -1
        start = 0
        if control >= 32:
            length += int(packed[read]) if following == 2 else 0
            start = written - ((control & 31) << 8) - int(packed[read + following - 1]) - 1
        if start < 0 or written + length > len(unpacked):
            return -1
        for index in range(length):
            unpacked[written + index] = packed[read + index] if control < 32 else unpacked[start + index]
        read, written = read + following, written + length
    return written
