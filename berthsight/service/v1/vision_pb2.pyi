from berthsight.service.v1 import geometry_pb2 as _geometry_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Encoding(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ENCODING_MONO: _ClassVar[Encoding]
    ENCODING_RGB: _ClassVar[Encoding]
    ENCODING_BGR: _ClassVar[Encoding]
    ENCODING_BAYER_RGGB: _ClassVar[Encoding]
    ENCODING_BAYER_BGGR: _ClassVar[Encoding]
    ENCODING_BAYER_GRBG: _ClassVar[Encoding]
    ENCODING_BAYER_GBRG: _ClassVar[Encoding]
    ENCODING_JPEG: _ClassVar[Encoding]
    ENCODING_PNG: _ClassVar[Encoding]

class Method(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    METHOD_AUTO: _ClassVar[Method]
    METHOD_SIGNATURE: _ClassVar[Method]

class Reason(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    REASON_NONE: _ClassVar[Reason]
    REASON_NO_TARGET: _ClassVar[Reason]
    REASON_TOO_SMALL: _ClassVar[Reason]
    REASON_POOR_FIT: _ClassVar[Reason]
    REASON_AMBIGUOUS: _ClassVar[Reason]
    REASON_CLUTTERED: _ClassVar[Reason]
    REASON_CUT_OFF: _ClassVar[Reason]
    REASON_FROZEN: _ClassVar[Reason]
    REASON_UNDERDETERMINED: _ClassVar[Reason]
    REASON_DISPUTED: _ClassVar[Reason]

class Stage(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    STAGE_NONE: _ClassVar[Stage]
    STAGE_SIGNATURE: _ClassVar[Stage]
    STAGE_EDGE_SEARCH: _ClassVar[Stage]
    STAGE_PRIOR: _ClassVar[Stage]
    STAGE_TRACK: _ClassVar[Stage]
    STAGE_NETWORK: _ClassVar[Stage]
    STAGE_MARKERS: _ClassVar[Stage]
    STAGE_POINTS: _ClassVar[Stage]

class SensorFault(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    SENSOR_FAULT_DISAGREES: _ClassVar[SensorFault]
    SENSOR_FAULT_FROZEN: _ClassVar[SensorFault]
    SENSOR_FAULT_LATE: _ClassVar[SensorFault]
    SENSOR_FAULT_MISALIGNED: _ClassVar[SensorFault]
ENCODING_MONO: Encoding
ENCODING_RGB: Encoding
ENCODING_BGR: Encoding
ENCODING_BAYER_RGGB: Encoding
ENCODING_BAYER_BGGR: Encoding
ENCODING_BAYER_GRBG: Encoding
ENCODING_BAYER_GBRG: Encoding
ENCODING_JPEG: Encoding
ENCODING_PNG: Encoding
METHOD_AUTO: Method
METHOD_SIGNATURE: Method
REASON_NONE: Reason
REASON_NO_TARGET: Reason
REASON_TOO_SMALL: Reason
REASON_POOR_FIT: Reason
REASON_AMBIGUOUS: Reason
REASON_CLUTTERED: Reason
REASON_CUT_OFF: Reason
REASON_FROZEN: Reason
REASON_UNDERDETERMINED: Reason
REASON_DISPUTED: Reason
STAGE_NONE: Stage
STAGE_SIGNATURE: Stage
STAGE_EDGE_SEARCH: Stage
STAGE_PRIOR: Stage
STAGE_TRACK: Stage
STAGE_NETWORK: Stage
STAGE_MARKERS: Stage
STAGE_POINTS: Stage
SENSOR_FAULT_DISAGREES: SensorFault
SENSOR_FAULT_FROZEN: SensorFault
SENSOR_FAULT_LATE: SensorFault
SENSOR_FAULT_MISALIGNED: SensorFault

class Image(_message.Message):
    __slots__ = ("data", "encoding", "width", "height", "bits", "row_bytes", "packed")
    DATA_FIELD_NUMBER: _ClassVar[int]
    ENCODING_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    ROW_BYTES_FIELD_NUMBER: _ClassVar[int]
    PACKED_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    encoding: Encoding
    width: int
    height: int
    bits: int
    row_bytes: int
    packed: bool
    def __init__(self, data: _Optional[bytes] = ..., encoding: _Optional[_Union[Encoding, str]] = ..., width: _Optional[int] = ..., height: _Optional[int] = ..., bits: _Optional[int] = ..., row_bytes: _Optional[int] = ..., packed: bool = ...) -> None: ...

class RangeInterval(_message.Message):
    __slots__ = ("nearest_m", "furthest_m")
    NEAREST_M_FIELD_NUMBER: _ClassVar[int]
    FURTHEST_M_FIELD_NUMBER: _ClassVar[int]
    nearest_m: float
    furthest_m: float
    def __init__(self, nearest_m: _Optional[float] = ..., furthest_m: _Optional[float] = ...) -> None: ...

class Region(_message.Message):
    __slots__ = ("left", "top", "width", "height")
    LEFT_FIELD_NUMBER: _ClassVar[int]
    TOP_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    left: int
    top: int
    width: int
    height: int
    def __init__(self, left: _Optional[int] = ..., top: _Optional[int] = ..., width: _Optional[int] = ..., height: _Optional[int] = ...) -> None: ...

class Hints(_message.Message):
    __slots__ = ("prior", "range_m", "region", "sun_camera", "relative")
    PRIOR_FIELD_NUMBER: _ClassVar[int]
    RANGE_M_FIELD_NUMBER: _ClassVar[int]
    REGION_FIELD_NUMBER: _ClassVar[int]
    SUN_CAMERA_FIELD_NUMBER: _ClassVar[int]
    RELATIVE_FIELD_NUMBER: _ClassVar[int]
    prior: _geometry_pb2.Pose
    range_m: RangeInterval
    region: Region
    sun_camera: _geometry_pb2.Vector3
    relative: RelativeMotion
    def __init__(self, prior: _Optional[_Union[_geometry_pb2.Pose, _Mapping]] = ..., range_m: _Optional[_Union[RangeInterval, _Mapping]] = ..., region: _Optional[_Union[Region, _Mapping]] = ..., sun_camera: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., relative: _Optional[_Union[RelativeMotion, _Mapping]] = ...) -> None: ...

class Rival(_message.Message):
    __slots__ = ("pose", "probability")
    POSE_FIELD_NUMBER: _ClassVar[int]
    PROBABILITY_FIELD_NUMBER: _ClassVar[int]
    pose: _geometry_pb2.Pose
    probability: float
    def __init__(self, pose: _Optional[_Union[_geometry_pb2.Pose, _Mapping]] = ..., probability: _Optional[float] = ...) -> None: ...

class Agreement(_message.Message):
    __slots__ = ("range_m", "bearing_camera", "axis_body", "axis_camera")
    RANGE_M_FIELD_NUMBER: _ClassVar[int]
    BEARING_CAMERA_FIELD_NUMBER: _ClassVar[int]
    AXIS_BODY_FIELD_NUMBER: _ClassVar[int]
    AXIS_CAMERA_FIELD_NUMBER: _ClassVar[int]
    range_m: float
    bearing_camera: _geometry_pb2.Vector3
    axis_body: _geometry_pb2.Vector3
    axis_camera: _geometry_pb2.Vector3
    def __init__(self, range_m: _Optional[float] = ..., bearing_camera: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., axis_body: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., axis_camera: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ...) -> None: ...

class HingeAngle(_message.Message):
    __slots__ = ("name", "rad")
    NAME_FIELD_NUMBER: _ClassVar[int]
    RAD_FIELD_NUMBER: _ClassVar[int]
    name: str
    rad: float
    def __init__(self, name: _Optional[str] = ..., rad: _Optional[float] = ...) -> None: ...

class SeenMarker(_message.Message):
    __slots__ = ("family", "id", "corners_px", "believed", "sensor")
    FAMILY_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    CORNERS_PX_FIELD_NUMBER: _ClassVar[int]
    BELIEVED_FIELD_NUMBER: _ClassVar[int]
    SENSOR_FIELD_NUMBER: _ClassVar[int]
    family: str
    id: int
    corners_px: _geometry_pb2.Matrix
    believed: bool
    sensor: str
    def __init__(self, family: _Optional[str] = ..., id: _Optional[int] = ..., corners_px: _Optional[_Union[_geometry_pb2.Matrix, _Mapping]] = ..., believed: bool = ..., sensor: _Optional[str] = ...) -> None: ...

class FaultySensor(_message.Message):
    __slots__ = ("sensor", "fault")
    SENSOR_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    sensor: str
    fault: SensorFault
    def __init__(self, sensor: _Optional[str] = ..., fault: _Optional[_Union[SensorFault, str]] = ...) -> None: ...

class FailedTest(_message.Message):
    __slots__ = ("name", "value", "threshold")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    name: str
    value: float
    threshold: float
    def __init__(self, name: _Optional[str] = ..., value: _Optional[float] = ..., threshold: _Optional[float] = ...) -> None: ...

class Measurement(_message.Message):
    __slots__ = ("valid", "reason", "probability", "pose", "covariance", "stage", "recognised_nodes", "rivals", "agreement", "hinge_angles_rad", "hinge_deviations_rad", "landmarks_px", "tolerance_m", "markers", "sensors_used", "sensor_faults", "range_scale", "range_scale_deviation", "failed_test")
    VALID_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    PROBABILITY_FIELD_NUMBER: _ClassVar[int]
    POSE_FIELD_NUMBER: _ClassVar[int]
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    STAGE_FIELD_NUMBER: _ClassVar[int]
    RECOGNISED_NODES_FIELD_NUMBER: _ClassVar[int]
    RIVALS_FIELD_NUMBER: _ClassVar[int]
    AGREEMENT_FIELD_NUMBER: _ClassVar[int]
    HINGE_ANGLES_RAD_FIELD_NUMBER: _ClassVar[int]
    HINGE_DEVIATIONS_RAD_FIELD_NUMBER: _ClassVar[int]
    LANDMARKS_PX_FIELD_NUMBER: _ClassVar[int]
    TOLERANCE_M_FIELD_NUMBER: _ClassVar[int]
    MARKERS_FIELD_NUMBER: _ClassVar[int]
    SENSORS_USED_FIELD_NUMBER: _ClassVar[int]
    SENSOR_FAULTS_FIELD_NUMBER: _ClassVar[int]
    RANGE_SCALE_FIELD_NUMBER: _ClassVar[int]
    RANGE_SCALE_DEVIATION_FIELD_NUMBER: _ClassVar[int]
    FAILED_TEST_FIELD_NUMBER: _ClassVar[int]
    valid: bool
    reason: Reason
    probability: float
    pose: _geometry_pb2.Pose
    covariance: _geometry_pb2.Matrix
    stage: Stage
    recognised_nodes: _containers.RepeatedScalarFieldContainer[int]
    rivals: _containers.RepeatedCompositeFieldContainer[Rival]
    agreement: Agreement
    hinge_angles_rad: _containers.RepeatedCompositeFieldContainer[HingeAngle]
    hinge_deviations_rad: _containers.RepeatedCompositeFieldContainer[HingeAngle]
    landmarks_px: _geometry_pb2.Matrix
    tolerance_m: float
    markers: _containers.RepeatedCompositeFieldContainer[SeenMarker]
    sensors_used: _containers.RepeatedScalarFieldContainer[str]
    sensor_faults: _containers.RepeatedCompositeFieldContainer[FaultySensor]
    range_scale: float
    range_scale_deviation: float
    failed_test: FailedTest
    def __init__(self, valid: bool = ..., reason: _Optional[_Union[Reason, str]] = ..., probability: _Optional[float] = ..., pose: _Optional[_Union[_geometry_pb2.Pose, _Mapping]] = ..., covariance: _Optional[_Union[_geometry_pb2.Matrix, _Mapping]] = ..., stage: _Optional[_Union[Stage, str]] = ..., recognised_nodes: _Optional[_Iterable[int]] = ..., rivals: _Optional[_Iterable[_Union[Rival, _Mapping]]] = ..., agreement: _Optional[_Union[Agreement, _Mapping]] = ..., hinge_angles_rad: _Optional[_Iterable[_Union[HingeAngle, _Mapping]]] = ..., hinge_deviations_rad: _Optional[_Iterable[_Union[HingeAngle, _Mapping]]] = ..., landmarks_px: _Optional[_Union[_geometry_pb2.Matrix, _Mapping]] = ..., tolerance_m: _Optional[float] = ..., markers: _Optional[_Iterable[_Union[SeenMarker, _Mapping]]] = ..., sensors_used: _Optional[_Iterable[str]] = ..., sensor_faults: _Optional[_Iterable[_Union[FaultySensor, _Mapping]]] = ..., range_scale: _Optional[float] = ..., range_scale_deviation: _Optional[float] = ..., failed_test: _Optional[_Union[FailedTest, _Mapping]] = ...) -> None: ...

class Sighting(_message.Message):
    __slots__ = ("candidates_px", "sensor", "bearing_camera", "bearing_covariance", "size_rad", "size_deviation_rad", "brightness")
    CANDIDATES_PX_FIELD_NUMBER: _ClassVar[int]
    SENSOR_FIELD_NUMBER: _ClassVar[int]
    BEARING_CAMERA_FIELD_NUMBER: _ClassVar[int]
    BEARING_COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    SIZE_RAD_FIELD_NUMBER: _ClassVar[int]
    SIZE_DEVIATION_RAD_FIELD_NUMBER: _ClassVar[int]
    BRIGHTNESS_FIELD_NUMBER: _ClassVar[int]
    candidates_px: _geometry_pb2.Matrix
    sensor: str
    bearing_camera: _geometry_pb2.Vector3
    bearing_covariance: _geometry_pb2.Matrix
    size_rad: float
    size_deviation_rad: float
    brightness: float
    def __init__(self, candidates_px: _Optional[_Union[_geometry_pb2.Matrix, _Mapping]] = ..., sensor: _Optional[str] = ..., bearing_camera: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., bearing_covariance: _Optional[_Union[_geometry_pb2.Matrix, _Mapping]] = ..., size_rad: _Optional[float] = ..., size_deviation_rad: _Optional[float] = ..., brightness: _Optional[float] = ...) -> None: ...

class RelativeMotion(_message.Message):
    __slots__ = ("position_m", "velocity_m_s", "covariance", "age_s")
    POSITION_M_FIELD_NUMBER: _ClassVar[int]
    VELOCITY_M_S_FIELD_NUMBER: _ClassVar[int]
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    AGE_S_FIELD_NUMBER: _ClassVar[int]
    position_m: _geometry_pb2.Vector3
    velocity_m_s: _geometry_pb2.Vector3
    covariance: _geometry_pb2.Matrix
    age_s: float
    def __init__(self, position_m: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., velocity_m_s: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., covariance: _Optional[_Union[_geometry_pb2.Matrix, _Mapping]] = ..., age_s: _Optional[float] = ...) -> None: ...
