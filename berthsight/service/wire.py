"""Between protobuf messages and the dataclasses that the rest of Berthsight uses.

A message and its dataclass have the same field names, so one rule converts them all: a field that is unset stands for
the dataclass's default. To add a field, add it to both, and run `make stubs`.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from enum import StrEnum
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError, Message

from berthsight import pipeline
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import matrix_from_quaternion, quaternion_from_matrix
from berthsight.guidance import advice, settings
from berthsight.guidance.path_fit import Shape
from berthsight.models.target import Port
from berthsight.navigation.state import ChaserMotion, MassProperties, State
from berthsight.navigation.uncertainty import Uncertainty
from berthsight.numerics.arrays import Array
from berthsight.service.images import CameraImage, Encoding, mask_from_png, png_from_mask
from berthsight.service.messages import CameraFrame, Mode, StreamAnswer, TargetInfo
from berthsight.service.v1 import geometry_pb2
from berthsight.tracking.tracker import TrackState
from berthsight.vision import measurement

_Message = TypeVar("_Message", bound=Message)

TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Camera, Pose, Port, Encoding, Mode, TargetInfo, pipeline.Settings, pipeline.StageTimes),
        *(measurement.Method, measurement.Hints, measurement.Reason, measurement.Stage, measurement.Rival),
        *(measurement.Agreement, measurement.Measurement, ChaserMotion, MassProperties, TrackState, State, Shape),
        *(settings.Chaser, settings.Path, settings.Ending, settings.Plan, settings.ContactLimits, settings.Limits),
        *(settings.Command, advice.Phase, advice.Cause, advice.PortError, advice.Cue, advice.Manoeuvre),
        *(advice.Correction, advice.PathReport, advice.BerthingProfile, advice.Advice, Uncertainty),
    )
} | {"Image": CameraImage, "Frame": CameraFrame, "Answer": StreamAnswer, "Lens": str}
"""The Python type of each message and enum, by its name in the protos."""
# A later server may report values of these that this client has no name for. A request's must all be known.
_REPORTED = (measurement.Reason, measurement.Stage, TrackState, Shape, advice.Phase, advice.Cause)


class _Converter(NamedTuple):
    """`encode` gives what a message's constructor takes for a field; `decode` takes what the field holds."""

    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]


class _FieldError(InputError):
    """Gathers the path to the field at fault on its way out."""

    def __init__(self, path: str, cause: str) -> None:
        super().__init__(f"{path}: {cause}")
        self.path, self.cause = path, cause


def parse(kind: type[_Message], content: bytes) -> _Message:
    try:
        return kind.FromString(content)
    except (DecodeError, UnicodeError) as error:
        raise InputError(f"the request is not a {kind.DESCRIPTOR.full_name} message") from error


def encode(kind: type[_Message], value: Any) -> _Message:
    """The message of a dataclass."""
    return compose(kind, **{field.name: getattr(value, field.name) for field in dataclasses.fields(value)})


def compose(kind: type[_Message], **values: object) -> _Message:
    """A message whose fields are given as Python types."""
    fields = {name: _field_converter(kind.DESCRIPTOR.fields_by_name[name]) for name in values}
    try:
        return kind(**_encode_fields(fields, values))
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        raise InputError(f"cannot send this {kind.DESCRIPTOR.name}: {error}") from error


def decode(message: Message) -> Any:
    """The dataclass of a message. Whatever is wrong with it is an `InputError` that names the field."""
    return _message_converter(message.DESCRIPTOR).decode(message)


def decode_fields(message: Message, *required: str) -> dict[str, Any]:
    """The fields that are set, as Python types, of a message that has no dataclass."""
    return _decode_fields(_fields(message.DESCRIPTOR), message, required, {})


def warm_up() -> None:
    """Compile or load the kernels that conversions use."""
    _rotation(geometry_pb2.QuaternionWxyz(**_quaternion(np.eye(3))))


def _encode_fields(fields: dict[str, _Converter], values: dict[str, Any]) -> dict[str, Any]:
    return {name: field.encode(value) for name, field in fields.items() if (value := values.get(name)) is not None}


def _decode_fields(
    fields: dict[str, _Converter], message: Message, required: tuple[str, ...], values: dict[str, Any]
) -> dict[str, Any]:
    for field, value in message.ListFields():
        name = field.name
        try:
            values[name] = fields[name].decode(value)
        except _FieldError as error:
            raise _FieldError(f"{name}.{error.path}", error.cause) from None
        except InputError as error:
            raise _FieldError(name, str(error)) from None
    for name in required:
        if name not in values:
            raise _FieldError(name, "it is required, but not set")
    return values


@cache
def _fields(descriptor: Any) -> dict[str, _Converter]:
    return {field.name: _field_converter(field) for field in descriptor.fields}


@cache
def _field_converter(field: Any) -> _Converter:
    if field.message_type:
        one = _message_converter(field.message_type)
    elif field.enum_type:
        one = _enum_converter(field.enum_type)
    elif field.type == FieldDescriptor.TYPE_DOUBLE:
        one = _Converter(float, _finite)
    elif field.type == FieldDescriptor.TYPE_STRING:
        one = _Converter(_text, str)
    else:
        plain = {FieldDescriptor.TYPE_BOOL: bool, FieldDescriptor.TYPE_BYTES: bytes}.get(field.type, int)
        one = _Converter(plain, plain)
    # Newer protobuf has only the first of these, and older only the second.
    if field.is_repeated if hasattr(field, "is_repeated") else field.label == field.LABEL_REPEATED:
        if field.message_type and field.message_type.name == "HingeAngle":
            return _Converter(lambda named: list(map(one.encode, named.items())), lambda x: dict(map(one.decode, x)))
        return _Converter(lambda items: list(map(one.encode, items)), lambda items: tuple(map(one.decode, items)))
    return one


@cache
def _message_converter(descriptor: Any) -> _Converter:
    if descriptor.name in _SPECIAL:
        return _SPECIAL[descriptor.name]
    kind, fields = TYPES[descriptor.name], _fields(descriptor)
    own = {field.name: field for field in dataclasses.fields(kind)}
    # A plain number, flag or enum at zero is not sent, and must not be taken for the dataclass's default.
    zeros = {
        field.name: fields[field.name].decode(field.default_value)
        for field in descriptor.fields
        if field.name in own and not field.has_presence
    }
    required = tuple(name for name, field in own.items() if field.default is field.default_factory)
    wire_only = fields.keys() - own.keys()

    def decode_message(message: Message) -> Any:
        values = _decode_fields(fields, message, required, zeros.copy())
        for name in wire_only:
            values.pop(name, None)
        return kind(**values)

    return _Converter(lambda value: _encode_fields(fields, vars(value)), decode_message)


def _enum_converter(descriptor: Any) -> _Converter:
    prefix = re.sub("(?<=.)([A-Z])", r"_\1", descriptor.name).upper() + "_"
    kind = TYPES[descriptor.name]
    members = {value.number: kind(value.name.removeprefix(prefix).lower()) for value in descriptor.values}

    numbers = {choice: number for number, choice in members.items()}

    def refuse(key: Any) -> Any:
        raise InputError(f"{key!r} is no {descriptor.name}; use one of {', '.join(members.values())}")

    def decode_number(number: int) -> Any:
        if number in members:
            return members[number]
        return _unknown(kind) if kind in _REPORTED else refuse(number)

    return _Converter(lambda choice: numbers[choice] if choice in numbers else refuse(choice), decode_number)


@cache
def _unknown(kind: type[StrEnum]) -> StrEnum:
    """A value of the enumeration's type that equals none of its members."""
    stand_in = str.__new__(kind, "unknown")
    stand_in._name_, stand_in._value_ = "UNKNOWN", "unknown"
    return stand_in


def _text(value: str) -> str:
    """Protobuf refuses the lone surrogates that stand for a file name's undecodable bytes."""
    return value.encode(errors="replace").decode()


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise InputError(f"it is {value}; no number may be a NaN or an infinity")
    return value


def _array(values: Sequence[float]) -> Array:
    # The sum is the quick test; only an overflow gets past it to the slow one.
    if not math.isfinite(sum(values)) and not all(map(math.isfinite, values)):
        raise InputError("it holds a NaN or an infinity")
    return np.array(values, np.float64)


def _xyz(vector: Any) -> dict[str, float]:
    x, y, z = vector.tolist() if isinstance(vector, np.ndarray) else vector
    return {"x": x, "y": y, "z": z}


def _vector(message: geometry_pb2.Vector3) -> Array:
    return _array((message.x, message.y, message.z))


def _matrix(message: geometry_pb2.Matrix) -> Array:
    columns, values = message.columns, message.values[:]
    if not columns or len(values) % columns:
        raise InputError(f"{len(values)} values do not fill rows of {columns} columns")
    return _array(values).reshape(-1, columns)


def _quaternion(rotation: Array) -> dict[str, float]:
    matrix = np.array(rotation, dtype=np.float64, order="C")
    if matrix.shape != (3, 3):
        raise InputError(f"a rotation must be a 3x3 matrix, not {matrix.shape}")
    w, x, y, z = quaternion_from_matrix(matrix).tolist()
    return {"w": w, "x": x, "y": y, "z": z}


def _rotation(message: geometry_pb2.QuaternionWxyz) -> Array:
    values = message.w, message.x, message.y, message.z
    quaternion, length = _array(values), math.hypot(*values)
    if not 1e-6 < length < 1e6:
        raise InputError(f"a quaternion of length {length:g} is no rotation")
    return matrix_from_quaternion(quaternion)


def _port_choice(port: Port | str) -> dict[str, Any]:
    if isinstance(port, str):
        return {"name": _text(port)}
    return {"port": _message_converter(geometry_pb2.Port.DESCRIPTOR).encode(port)}


_SPECIAL = {
    "Vector2": _Converter(lambda v: {"x": v[0], "y": v[1]}, lambda m: _array((m.x, m.y))),
    "Vector3": _Converter(_xyz, _vector),
    "Matrix": _Converter(lambda v: {"columns": v.shape[-1], "values": v.ravel().tolist()}, _matrix),
    "QuaternionWxyz": _Converter(_quaternion, _rotation),
    "Pose": _Converter(
        lambda v: {"quaternion_wxyz": _quaternion(v.rotation), "translation_m": _xyz(v.translation)},
        lambda m: Pose(_rotation(m.quaternion_wxyz), _vector(m.translation_m)),
    ),
    "RangeInterval": _Converter(
        lambda v: {"nearest_m": v[0], "furthest_m": v[1]}, lambda m: (_finite(m.nearest_m), _finite(m.furthest_m))
    ),
    "Region": _Converter(
        lambda v: dict(zip(("left", "top", "width", "height"), map(int, v), strict=True)),
        lambda m: (m.left, m.top, m.width, m.height),
    ),
    "HingeAngle": _Converter(
        lambda v: {"name": _text(v[0]), "rad": v[1]}, lambda m: (m.name, _finite(m.rad) if m.HasField("rad") else None)
    ),
    "Mask": _Converter(lambda v: {"png": png_from_mask(v)}, lambda m: mask_from_png(m.png)),
    "PortChoice": _Converter(_port_choice, lambda m: next(iter(decode_fields(m).values()), None)),
}
