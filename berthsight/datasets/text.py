"""Text files as people save them: any common encoding and line end, within stated limits."""

import codecs
import json
import logging
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from berthsight.errors import InputError

MEGABYTE = 1 << 20
# SPEED+'s 48,000 training labels take 15 MB.
LARGEST_TEXT_BYTES = 256 * MEGABYTE
# No calibration or label format goes deeper than six.
DEEPEST_NESTING = 64

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Windows-1252, with its five unassigned bytes kept as they are, so that the file's bytes can be had back.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_OTHER_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949", "cp950")

_log = logging.getLogger(__name__)


def read_bytes(path: Path, limit: int) -> bytes:
    """A whole file, unless it is missing, empty or longer than `limit` bytes."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder, not a file")
        with path.open("rb") as file:
            # A pipe states no size, so it is read up to the limit.
            content = b"" if status.st_size > limit else file.read(-1 if status.st_size else limit + 1)
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    if max(status.st_size, len(content)) > limit:
        raise InputError(f"{path} is larger than {limit // MEGABYTE} MB, the limit for such a file")
    if not content:
        raise InputError(f"{path} is empty")
    return content


def read_text(path: Path, limit: int = LARGEST_TEXT_BYTES) -> str:
    """The text of a UTF-8, UTF-16, UTF-32 or Windows-1252 file, with no byte-order mark and `\\n` for line ends."""
    try:
        text, assumed = decode_text(read_bytes(path, limit))
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is cut short or damaged at byte {error.start}: it is not {error.encoding}") from error
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    if assumed:
        _log.warning("%s is not UTF-8 and is read as Windows-1252; if names look wrong, save it as UTF-8", path)
    if not text.strip():
        raise InputError(f"{path} is empty")
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def decode_text(content: bytes, errors: str = "strict") -> tuple[str, bool]:
    """The text, and whether its code page had to be assumed. `errors` applies to an encoding that the bytes mark."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None) or _unmarked_utf16(content)
    try:
        text, assumed = content.decode(encoding, errors) if encoding else content.decode(), False
    except UnicodeDecodeError:
        if encoding:
            raise
        text, assumed = content.decode("latin-1").translate(_WESTERN), True
    # DOS ends a file with Ctrl-Z, and some loggers pad theirs with zeros.
    return text.lstrip("\ufeff").rstrip("\0\x1a"), assumed


def _unmarked_utf16(content: bytes) -> str | None:
    """Mostly ASCII text in UTF-16 has a zero in every other byte."""
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def other_readings(name: str) -> Iterator[str]:
    """What `name` would be, had its file been saved in another code page than the one `read_text` assumes."""
    if name.isascii() or not all(letter in _WESTERN for letter in name):
        return
    content = bytes(map(_WESTERN.index, name))
    for code_page in ("utf-8", *_OTHER_CODE_PAGES):
        with suppress(UnicodeDecodeError):
            yield content.decode(code_page)


def too_deep(path: Path) -> InputError:
    return InputError(f"{path} nests more than {DEEPEST_NESTING} levels deep, the limit for such a file")


def parse_json(text: str, path: Path, table: Callable[[list[tuple[str, Any]]], Any] | None = None) -> Any:
    """A JSON document; or, from JSON Lines, the list of them. `table` makes each object from its keys and values."""
    try:
        try:
            document = json.loads(text, object_pairs_hook=table)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            try:
                document = [json.loads(line, object_pairs_hook=table) for line in text.split("\n") if line.strip()]
            except json.JSONDecodeError:
                raise error from None
    except json.JSONDecodeError as error:
        place = f"{path}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}: not valid JSON ({_json_fault(error)})") from error
    except RecursionError:
        raise too_deep(path) from None
    except ValueError as error:
        raise InputError(f"{path} holds a number too long to read") from error
    require_shallow(document, path)
    return document


def _json_fault(error: json.JSONDecodeError) -> str:
    """The mistakes that people make in editing JSON, by name; the parser calls them all a missing value."""
    if error.doc.startswith(("//", "/*", "#"), error.pos):
        return "JSON has no comments; remove this one"
    if error.doc.startswith(("]", "}"), error.pos) and error.doc[: error.pos].rstrip().endswith(","):
        return "remove the trailing comma before this bracket"
    return error.msg


def require_shallow(document: Any, path: Path) -> None:
    """Refuse lists and dicts nested past the limit, so that code which recurses over them is safe."""
    level = [document]
    for _ in range(DEEPEST_NESTING + 1):
        branches = (
            node.values() if isinstance(node, dict) else node for node in level if isinstance(node, list | dict)
        )
        level = [child for branch in branches for child in branch if isinstance(child, list | dict)]
        if not level:
            return
    raise too_deep(path)


def plain_key(name: object) -> str:
    """A key or header without its case, spaces and punctuation: `Image_Width` and `imageWidth` are the same."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def printable(name: str) -> str:
    """A name that cannot move a terminal's cursor or fail to encode."""
    return "".join(letter if letter.isprintable() else "?" for letter in name)
