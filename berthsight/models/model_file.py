"""The model file: a signature, a version, a checksum, then a zip of arrays and one JSON description. No pickle."""

import dataclasses
import hashlib
import io
import json
import os
import struct
import types
import typing
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from berthsight.errors import InputError
from berthsight.files import replacing
from berthsight.models.confidence import DEFAULT_MONITOR
from berthsight.models.model import TargetModel
from berthsight.models.validation import validate
from berthsight.numerics.arrays import Array

FORMAT_VERSION = 3

_MAGIC = b"BERTHSIGHT MODEL"
_HEADER = struct.Struct("<16sI32s")
_DESCRIPTION = "model.json"
# Far above any real model, which unpacks to some tens of megabytes.
_LARGEST_BYTES = 1 << 30


def format_version(model: TargetModel) -> int:
    """The oldest that holds the model, so that a release which needs no more can still open it."""
    fitted = not all(map(np.array_equal, vars(model.monitor).values(), vars(DEFAULT_MONITOR).values()))
    if fitted or model.markers or model.tolerances_m is not None:
        return 3
    return 1 if model.network is None and not model.hinges else 2


def is_model_file(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(_MAGIC)) == _MAGIC
    except OSError:
        return False


def save_model(model: TargetModel, path: str | os.PathLike[str]) -> None:
    """Write the model so that an existing file is either replaced whole or left as it was."""
    arrays: list[Array] = []
    version = format_version(model)
    members = {_DESCRIPTION: json.dumps(_describe(model, version, arrays)).encode()}
    for index, array in enumerate(arrays):
        np.save(buffer := io.BytesIO(), np.ascontiguousarray(array), allow_pickle=False)
        members[f"{index}.npy"] = buffer.getvalue()
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            # A ZipInfo carries a fixed date, so that the same model is the same bytes.
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED, 3)
    payload = content.getvalue()
    with replacing(Path(path)) as draft:
        draft.write_bytes(_HEADER.pack(_MAGIC, version, hashlib.sha256(payload).digest()) + payload)


def load_model(path: str | os.PathLike[str]) -> TargetModel:
    try:
        with open(path, "rb") as file:
            header = file.read(_HEADER.size)
            if not header or not _MAGIC.startswith(header[: len(_MAGIC)]):
                raise InputError(f"{path} is not a Berthsight model; make one with `berthsight train`")
            payload = file.read(min(os.fstat(file.fileno()).st_size, _LARGEST_BYTES))
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror or error}") from error
    if len(header) < _HEADER.size:
        raise InputError(f"{path} is damaged: it is cut short; copy or train it again")
    _, version, digest = _HEADER.unpack(header)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has model format {version}, newer than the {FORMAT_VERSION} that this release reads; "
            "upgrade Berthsight, or train it again"
        )
    if version < 1 or hashlib.sha256(payload).digest() != digest:
        raise InputError(f"{path} is damaged: its checksum does not match; copy or train it again")
    try:
        with zipfile.ZipFile(io.BytesIO(payload)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _LARGEST_BYTES:
                raise ValueError("it unpacks to over 1 GiB")
            model = _rebuild(TargetModel, json.loads(archive.read(_DESCRIPTION)), version, archive)
        validate(model)
    except (
        ValueError,
        TypeError,
        LookupError,
        EOFError,
        RuntimeError,
        MemoryError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is damaged: {error}; train it again") from error
    return dataclasses.replace(model, checksum=digest.hex())


def _stored_fields(record: Any, version: int) -> dict[str, str]:
    """From each stored field's name to its key in the file. One that a later version added keeps its default."""
    fields = (field for field in dataclasses.fields(record) if field.metadata.get("stored", True))
    return {
        field.name: field.metadata.get("key", field.name)
        for field in fields
        if field.metadata.get("since", 1) <= version
    }


def _optional(record: Any) -> set[str]:
    """The fields that the file leaves out when they are empty."""
    return {field.name for field in dataclasses.fields(record) if field.metadata.get("optional")}


def _describe(value: Any, version: int, arrays: list[Array]) -> Any:
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return f"{len(arrays) - 1}.npy"
    if dataclasses.is_dataclass(value):
        return {
            key: _describe(getattr(value, name), version, arrays)
            for name, key in _stored_fields(value, version).items()
            if name not in _optional(value) or isinstance(getattr(value, name), np.ndarray) or getattr(value, name)
        }
    if isinstance(value, tuple):
        return [_describe(item, version, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(kind: Any, description: Any, version: int, archive: zipfile.ZipFile) -> Any:
    if isinstance(kind, types.UnionType):
        return None if description is None else _rebuild(typing.get_args(kind)[0], description, version, archive)
    if dataclasses.is_dataclass(kind) and isinstance(kind, type):
        hints = typing.get_type_hints(kind)
        keys = _stored_fields(kind, version)
        keys = {name: key for name, key in keys.items() if key in description or name not in _optional(kind)}
        return kind(**{name: _rebuild(hints[name], description[key], version, archive) for name, key in keys.items()})
    if typing.get_origin(kind) is tuple:
        return tuple(_rebuild(typing.get_args(kind)[0], item, version, archive) for item in description)
    if kind in (str, int, float, bool):
        return kind(description)
    with archive.open(description) as member:
        return np.ascontiguousarray(np.lib.format.read_array(member, allow_pickle=False))
