"""Between protobuf messages and the dataclasses that the rest of Berthsight uses.

A message and its dataclass have the same field names, so one rule converts them all: a field that is unset stands for
the dataclass's default. To add a field, add it to both, and run `make stubs`.
"""

import dataclasses
import math
import re
import struct
from collections.abc import Callable, Sequence
from enum import StrEnum
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass

from berthsight import pipeline
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import matrix_from_quaternion, quaternion_from_matrix
from berthsight.guidance import advice, settings
from berthsight.guidance.path_fit import Shape
from berthsight.models.target import Port
from berthsight.navigation.state import ChaserMotion, MassProperties, State
from berthsight.numerics.arrays import Array
from berthsight.sensors.sensor import Sensor, SensorFault, SensorKind
from berthsight.sensors.sighting import RelativeMotion, Sighting
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.service.v1 import geometry_pb2
from berthsight.service.wire import field_writers, readings
from berthsight.service.wire.images import CameraImage, Encoding, mask_from_png, png_from_mask
from berthsight.service.wire.messages import CameraFrame, Mode, StreamAnswer, TargetInfo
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
        *(Sensor, SensorKind, SensorFault, measurement.SeenMarker, measurement.FailedTest, Sighting, RelativeMotion),
    )
} | {"Image": CameraImage, "Frame": CameraFrame, "Answer": StreamAnswer, "Lens": str}
"""The Python type of each message and enum, by its name in the protos."""
# A later server may report values of these that this client has no name for. A request's must all be known.
_REPORTED = (measurement.Reason, measurement.Stage, TrackState, Shape, advice.Phase, advice.Cause, SensorFault)
# A list of these is a dict by their names.
_NAMED = ("HingeAngle", "FaultySensor", "Reading")


class _Converter(NamedTuple):
    """`encode` gives a message's or a field's bytes; `decode` takes the message, or what the field holds."""

    encode: Callable[[Any], bytes]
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
    return kind.FromString(serialize(kind, **values))


def serialize(kind: type[Message], **values: object) -> bytes:
    """The bytes of that message."""
    descriptor = kind.DESCRIPTOR
    try:
        return b"".join([_writer(descriptor, name)(value) for name, value in values.items() if value is not None])
    except (TypeError, ValueError, AttributeError, LookupError, struct.error) as error:
        raise InputError(f"cannot send this {descriptor.name}: {error}") from error


def decode(message: Message) -> Any:
    """The dataclass of a message. Whatever is wrong with it is an `InputError` that names the field."""
    return _message_converter(message.DESCRIPTOR).decode(message)


def decode_fields(message: Message, *required: str) -> dict[str, Any]:
    """The fields that are set, as Python types, of a message that has no dataclass."""
    return _reader(message.DESCRIPTOR, required)(message)


def warm_up() -> None:
    """Compile or load the kernels that conversions use."""
    _rotation(geometry_pb2.QuaternionWxyz.FromString(_quaternion(np.eye(3))))


@cache
def _fields(descriptor: Any) -> dict[str, _Converter]:
    return {field.name: _field_converter(field) for field in descriptor.fields}


@cache
def _writer(descriptor: Any, name: str) -> field_writers.Writer:
    return _field_converter(descriptor.fields_by_name[name]).encode


@cache
def _field_converter(field: Any) -> _Converter:
    # Newer protobuf has only the first of these, and older only the second.
    repeated = field.is_repeated if hasattr(field, "is_repeated") else field.label == field.LABEL_REPEATED
    if field.message_type:
        write_body, read = _message_converter(field.message_type)
        write = field_writers.nested(field, write_body)
        if field.message_type.name in _NAMED:
            return _Converter(lambda named: b"".join(map(write, named.items())), partial(_by_name, read))
    else:
        plain, read = _enum_converter(field.enum_type) if field.enum_type else _SCALARS.get(field.type, (int, int))
        if repeated:
            write_all = field_writers.by_protobuf(field, lambda items: list(map(plain, items)))
            return _Converter(lambda items: write_all(items) if len(items) else b"", lambda m: tuple(map(read, m)))
        write = field_writers.double(field) if plain is float else field_writers.by_protobuf(field, plain)
        if field.enum_type or plain in (bool, int):
            write = field_writers.remembered(write)
    if repeated:
        return _Converter(lambda items: b"".join(map(write, items)), lambda items: tuple(map(read, items)))
    return _Converter(write, read)


@cache
def _message_converter(descriptor: Any) -> _Converter:
    if descriptor.name in _PACKED:
        return _PACKED[descriptor.name]
    if descriptor.name in _SPECIAL:
        kind, (as_fields, read) = GetMessageClass(descriptor), _SPECIAL[descriptor.name]
        return _Converter(lambda value: serialize(kind, **as_fields(value)), read)
    writers = [(name, field.encode) for name, field in _fields(descriptor).items()]

    def write(instance: Any) -> bytes:
        given = vars(instance).get
        return b"".join([write_field(value) for name, write_field in writers if (value := given(name)) is not None])

    return _Converter(write, _dataclass_reader(descriptor, TYPES[descriptor.name]))


@cache
def _reader(descriptor: Any, required: tuple[str, ...]) -> Callable[[Message], dict[str, Any]]:
    readers = {field: (field.name, _fields(descriptor)[field.name].decode) for field in descriptor.fields}

    def read(message: Message) -> dict[str, Any]:
        values = {}
        try:
            for field, value in message.ListFields():
                name, read_field = readers[field]
                values[name] = read_field(value)
        except _FieldError as error:
            raise _FieldError(f"{name}.{error.path}", error.cause) from None
        except InputError as error:
            raise _FieldError(name, str(error)) from None
        for name in required:
            if name not in values:
                raise _FieldError(name, "it is required, but not set")
        return values

    return read


def _dataclass_reader(descriptor: Any, kind: Any) -> Callable[[Message], Any]:
    fields, own = _fields(descriptor), {field.name: field for field in dataclasses.fields(kind)}
    unset = {name: field.default for name, field in own.items() if field.default is not dataclasses.MISSING}
    # A plain number, flag or enum at zero is not sent, and must not be taken for the dataclass's default.
    unset |= {
        field.name: fields[field.name].decode(field.default_value)
        for field in descriptor.fields
        if field.name in own and not field.has_presence
    }
    made = {name for name, field in own.items() if field.default_factory is not dataclasses.MISSING}
    dictionaries = [name for name, value in unset.items() if isinstance(value, dict)]
    read = _reader(descriptor, tuple(name for name in own if name not in unset and name not in made))
    wire_only = fields.keys() - own.keys()
    checks_nothing = made <= unset.keys() and not hasattr(kind, "__post_init__")

    def read_dataclass(message: Message) -> Any:
        values = unset.copy()
        for name in dictionaries:
            values[name] = {}
        values |= read(message)
        for name in wire_only:
            values.pop(name, None)
        if not checks_nothing:
            return kind(**values)
        # As pickle does. A frozen dataclass's constructor takes longer than reading its fields.
        instance = object.__new__(kind)
        object.__setattr__(instance, "__dict__", values)
        return instance

    return read_dataclass


def _enum_converter(descriptor: Any) -> tuple[Callable[[Any], int], Callable[[int], Any]]:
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

    return lambda choice: numbers[choice] if choice in numbers else refuse(choice), decode_number


@cache
def _unknown(kind: type[StrEnum]) -> StrEnum:
    """A value of the enumeration's type that equals none of its members."""
    stand_in = str.__new__(kind, "unknown")
    stand_in._name_, stand_in._value_ = "UNKNOWN", "unknown"
    return stand_in


def _by_name(read: Callable[[Any], tuple[str, Any]], items: Sequence[Message]) -> dict[str, Any]:
    named = dict(map(read, items))
    if len(named) < len(items):
        raise InputError("two of them have the same name")
    return named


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


def _xyz(vector: Any) -> bytes:
    x, y, z = vector.tolist() if isinstance(vector, np.ndarray) else vector
    return _three_doubles(_FIRST, x, _SECOND, y, _THIRD, z)


def _vector(message: geometry_pb2.Vector3) -> Array:
    x, y, z = message.x, message.y, message.z
    return np.array((x, y, z)) if math.isfinite(x + y + z) else _array((x, y, z))


def _rows(matrix: Array) -> bytes:
    return _matrix_heading(matrix.shape[-1], matrix.size) + np.asarray(matrix, "<f8").tobytes()


@lru_cache(maxsize=64)
def _matrix_heading(columns: int, size: int) -> bytes:
    values = field_writers.heading(geometry_pb2.Matrix.VALUES_FIELD_NUMBER, 8 * size)
    return geometry_pb2.Matrix(columns=columns).SerializeToString() + values


def _matrix(message: geometry_pb2.Matrix) -> Array:
    columns, size = message.columns, len(message.values)
    if not columns or size % columns:
        raise InputError(f"{size} values do not fill rows of {columns} columns")
    # Protobuf makes a Python float of each value that is read, but packs them all with one copy.
    content, heading = message.SerializeToString(), _matrix_heading(columns, size)
    if content.startswith(heading):
        matrix: Array = np.ndarray((size // columns, columns), "<f8", content, len(heading)).astype(np.float64)
        # A NaN or an infinity has all of its exponent's bits set, and seven of them are in its last byte.
        last_bytes = content[len(heading) + 7 :: 8]
        if 0x7F not in last_bytes and 0xFF not in last_bytes:
            return matrix
    return _array(message.values[:]).reshape(-1, columns)


def _quaternion(rotation: Array) -> bytes:
    matrix = np.array(rotation, np.float64, order="C")
    if matrix.shape != (3, 3):
        raise InputError(f"a rotation must be a 3x3 matrix, not {matrix.shape}")
    w, x, y, z = quaternion_from_matrix(matrix).tolist()
    return _four_doubles(_FIRST, w, _SECOND, x, _THIRD, y, _FOURTH, z)


def _rotation(message: geometry_pb2.QuaternionWxyz) -> Array:
    values = message.w, message.x, message.y, message.z
    quaternion, length = _array(values), math.hypot(*values)
    if not 1e-6 < length < 1e6:
        raise InputError(f"a quaternion of length {length:g} is no rotation")
    return matrix_from_quaternion(quaternion)


def _pose(pose: Pose) -> bytes:
    fields = _fields(geometry_pb2.Pose.DESCRIPTOR)
    return fields["quaternion_wxyz"].encode(pose.rotation) + fields["translation_m"].encode(pose.translation)


_SCALARS: dict[int, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    FieldDescriptor.TYPE_DOUBLE: (float, _finite),
    FieldDescriptor.TYPE_STRING: (_text, str),
    FieldDescriptor.TYPE_BOOL: (bool, bool),
    FieldDescriptor.TYPE_BYTES: (bytes, bytes),
}
# The tags of doubles that are a message's fields 1 to 4.
_FIRST, _SECOND, _THIRD, _FOURTH = 0x09, 0x11, 0x19, 0x21
_three_doubles, _four_doubles = struct.Struct("<BdBdBd").pack, struct.Struct("<BdBdBdBd").pack
# Most of an answer is made of these.
_PACKED = {
    "Vector3": _Converter(_xyz, _vector),
    "Matrix": _Converter(_rows, _matrix),
    "Metres": _Converter(readings.metres_content, readings.metres_array),
    "QuaternionWxyz": _Converter(_quaternion, _rotation),
    "Pose": _Converter(_pose, lambda m: Pose(_rotation(m.quaternion_wxyz), _vector(m.translation_m))),
}
# The other messages that have no dataclass: from a value to their fields, and from the message to the value.
_SPECIAL: dict[str, tuple[Callable[[Any], dict[str, Any]], Callable[[Any], Any]]] = {
    "Vector2": (lambda v: {"x": v[0], "y": v[1]}, lambda m: _array((m.x, m.y))),
    "RangeInterval": (
        lambda v: {"nearest_m": v[0], "furthest_m": v[1]},
        lambda m: (_finite(m.nearest_m), _finite(m.furthest_m)),
    ),
    "Region": (
        lambda v: dict(zip(("left", "top", "width", "height"), v, strict=True)),
        lambda m: (m.left, m.top, m.width, m.height),
    ),
    "HingeAngle": (
        lambda v: {"name": v[0], "rad": v[1]},
        lambda m: (m.name, _finite(m.rad) if m.HasField("rad") else None),
    ),
    "FaultySensor": (
        lambda v: {"sensor": v[0], "fault": v[1]},
        lambda m: (m.sensor, _fields(m.DESCRIPTOR)["fault"].decode(m.fault)),
    ),
    "Reading": (lambda v: readings.reading_fields(*v), lambda m: readings.named_reading(decode_fields(m))),
    "Mask": (lambda v: {"png": png_from_mask(v)}, lambda m: mask_from_png(m.png)),
    "PortChoice": (
        lambda v: {"name" if isinstance(v, str) else "port": v},
        lambda m: next(iter(decode_fields(m).values()), None),
    ),
}
