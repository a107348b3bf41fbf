from berthsight.service.v1 import geometry_pb2 as _geometry_pb2
from berthsight.service.v1 import navigation_pb2 as _navigation_pb2
from berthsight.service.v1 import vision_pb2 as _vision_pb2
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class SensorKind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    SENSOR_KIND_CAMERA: _ClassVar[SensorKind]
    SENSOR_KIND_DEPTH: _ClassVar[SensorKind]
    SENSOR_KIND_LIDAR: _ClassVar[SensorKind]
    SENSOR_KIND_RANGE: _ClassVar[SensorKind]
SENSOR_KIND_CAMERA: SensorKind
SENSOR_KIND_DEPTH: SensorKind
SENSOR_KIND_LIDAR: SensorKind
SENSOR_KIND_RANGE: SensorKind

class Sensor(_message.Message):
    __slots__ = ("name", "kind", "chaser_from_sensor", "camera", "noise_m", "uncertainty")
    NAME_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    CHASER_FROM_SENSOR_FIELD_NUMBER: _ClassVar[int]
    CAMERA_FIELD_NUMBER: _ClassVar[int]
    NOISE_M_FIELD_NUMBER: _ClassVar[int]
    UNCERTAINTY_FIELD_NUMBER: _ClassVar[int]
    name: str
    kind: SensorKind
    chaser_from_sensor: _geometry_pb2.Pose
    camera: _geometry_pb2.Camera
    noise_m: float
    uncertainty: _navigation_pb2.Uncertainty
    def __init__(self, name: _Optional[str] = ..., kind: _Optional[_Union[SensorKind, str]] = ..., chaser_from_sensor: _Optional[_Union[_geometry_pb2.Pose, _Mapping]] = ..., camera: _Optional[_Union[_geometry_pb2.Camera, _Mapping]] = ..., noise_m: _Optional[float] = ..., uncertainty: _Optional[_Union[_navigation_pb2.Uncertainty, _Mapping]] = ...) -> None: ...

class Metres(_message.Message):
    __slots__ = ("columns", "data")
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    columns: int
    data: bytes
    def __init__(self, columns: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...

class Reading(_message.Message):
    __slots__ = ("sensor", "image", "metres", "range_m")
    SENSOR_FIELD_NUMBER: _ClassVar[int]
    IMAGE_FIELD_NUMBER: _ClassVar[int]
    METRES_FIELD_NUMBER: _ClassVar[int]
    RANGE_M_FIELD_NUMBER: _ClassVar[int]
    sensor: str
    image: _vision_pb2.Image
    metres: Metres
    range_m: float
    def __init__(self, sensor: _Optional[str] = ..., image: _Optional[_Union[_vision_pb2.Image, _Mapping]] = ..., metres: _Optional[_Union[Metres, _Mapping]] = ..., range_m: _Optional[float] = ...) -> None: ...
