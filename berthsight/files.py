"""Writing a file so that a failure leaves the old one whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from berthsight.errors import InputError


def require_writable(path: Path) -> None:
    """Refuse an output path before the work that would fill it."""
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a folder")
    # Replacing one, as root could, would break it for every other program.
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it is a device or a pipe; give the name of a file")
    folder = _behind_link(path).parent
    if not os.path.isdir(folder):
        raise InputError(f"cannot write {path}: the folder {folder} does not exist")
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: the folder {folder} is read-only")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden path with the same suffix, which takes the place of `path` only if the block succeeds.

    As with a plain write, a link is written through, and an older file's permissions stay.
    """
    require_writable(path)
    file = _behind_link(path)
    draft = file.with_name(f".draft-{secrets.token_hex(4)}{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        with suppress(OSError):  # There may be no older file, and some file systems keep no permissions.
            shutil.copymode(file, draft)
        draft.replace(file)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _behind_link(path: Path) -> Path:
    return Path(os.path.realpath(path)) if os.path.islink(path) else path
