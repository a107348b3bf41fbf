from berthsight.service.v1 import geometry_pb2 as _geometry_pb2
from berthsight.service.v1 import guidance_pb2 as _guidance_pb2
from berthsight.service.v1 import navigation_pb2 as _navigation_pb2
from berthsight.service.v1 import sensors_pb2 as _sensors_pb2
from berthsight.service.v1 import vision_pb2 as _vision_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Mode(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    MODE_EVERY_FRAME: _ClassVar[Mode]
    MODE_LATEST_FRAME: _ClassVar[Mode]
MODE_EVERY_FRAME: Mode
MODE_LATEST_FRAME: Mode

class ListTargetsRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class TargetInfo(_message.Message):
    __slots__ = ("name", "checksum", "size_m", "ports")
    NAME_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    SIZE_M_FIELD_NUMBER: _ClassVar[int]
    PORTS_FIELD_NUMBER: _ClassVar[int]
    name: str
    checksum: str
    size_m: _geometry_pb2.Vector3
    ports: _containers.RepeatedCompositeFieldContainer[_geometry_pb2.Port]
    def __init__(self, name: _Optional[str] = ..., checksum: _Optional[str] = ..., size_m: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., ports: _Optional[_Iterable[_Union[_geometry_pb2.Port, _Mapping]]] = ...) -> None: ...

class ListTargetsResponse(_message.Message):
    __slots__ = ("targets",)
    TARGETS_FIELD_NUMBER: _ClassVar[int]
    targets: _containers.RepeatedCompositeFieldContainer[TargetInfo]
    def __init__(self, targets: _Optional[_Iterable[_Union[TargetInfo, _Mapping]]] = ...) -> None: ...

class EstimateRequest(_message.Message):
    __slots__ = ("target", "camera", "image", "hints", "method", "uncertainty", "sensors", "readings", "chaser_from_camera")
    TARGET_FIELD_NUMBER: _ClassVar[int]
    CAMERA_FIELD_NUMBER: _ClassVar[int]
    IMAGE_FIELD_NUMBER: _ClassVar[int]
    HINTS_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    UNCERTAINTY_FIELD_NUMBER: _ClassVar[int]
    SENSORS_FIELD_NUMBER: _ClassVar[int]
    READINGS_FIELD_NUMBER: _ClassVar[int]
    CHASER_FROM_CAMERA_FIELD_NUMBER: _ClassVar[int]
    target: str
    camera: _geometry_pb2.Camera
    image: _vision_pb2.Image
    hints: _vision_pb2.Hints
    method: _vision_pb2.Method
    uncertainty: _navigation_pb2.Uncertainty
    sensors: _containers.RepeatedCompositeFieldContainer[_sensors_pb2.Sensor]
    readings: _containers.RepeatedCompositeFieldContainer[_sensors_pb2.Reading]
    chaser_from_camera: _geometry_pb2.Pose
    def __init__(self, target: _Optional[str] = ..., camera: _Optional[_Union[_geometry_pb2.Camera, _Mapping]] = ..., image: _Optional[_Union[_vision_pb2.Image, _Mapping]] = ..., hints: _Optional[_Union[_vision_pb2.Hints, _Mapping]] = ..., method: _Optional[_Union[_vision_pb2.Method, str]] = ..., uncertainty: _Optional[_Union[_navigation_pb2.Uncertainty, _Mapping]] = ..., sensors: _Optional[_Iterable[_Union[_sensors_pb2.Sensor, _Mapping]]] = ..., readings: _Optional[_Iterable[_Union[_sensors_pb2.Reading, _Mapping]]] = ..., chaser_from_camera: _Optional[_Union[_geometry_pb2.Pose, _Mapping]] = ...) -> None: ...

class EstimateResponse(_message.Message):
    __slots__ = ("measurement", "elapsed_ms", "heeds_sensors")
    MEASUREMENT_FIELD_NUMBER: _ClassVar[int]
    ELAPSED_MS_FIELD_NUMBER: _ClassVar[int]
    HEEDS_SENSORS_FIELD_NUMBER: _ClassVar[int]
    measurement: _vision_pb2.Measurement
    elapsed_ms: float
    heeds_sensors: bool
    def __init__(self, measurement: _Optional[_Union[_vision_pb2.Measurement, _Mapping]] = ..., elapsed_ms: _Optional[float] = ..., heeds_sensors: bool = ...) -> None: ...

class PortChoice(_message.Message):
    __slots__ = ("name", "port")
    NAME_FIELD_NUMBER: _ClassVar[int]
    PORT_FIELD_NUMBER: _ClassVar[int]
    name: str
    port: _geometry_pb2.Port
    def __init__(self, name: _Optional[str] = ..., port: _Optional[_Union[_geometry_pb2.Port, _Mapping]] = ...) -> None: ...

class Settings(_message.Message):
    __slots__ = ("method", "port", "chaser", "plan", "limits", "mass", "orbit_rate_rad_s", "latency_s", "uncertainty", "sensors")
    METHOD_FIELD_NUMBER: _ClassVar[int]
    PORT_FIELD_NUMBER: _ClassVar[int]
    CHASER_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    LIMITS_FIELD_NUMBER: _ClassVar[int]
    MASS_FIELD_NUMBER: _ClassVar[int]
    ORBIT_RATE_RAD_S_FIELD_NUMBER: _ClassVar[int]
    LATENCY_S_FIELD_NUMBER: _ClassVar[int]
    UNCERTAINTY_FIELD_NUMBER: _ClassVar[int]
    SENSORS_FIELD_NUMBER: _ClassVar[int]
    method: _vision_pb2.Method
    port: PortChoice
    chaser: _guidance_pb2.Chaser
    plan: _guidance_pb2.Plan
    limits: _guidance_pb2.Limits
    mass: _navigation_pb2.MassProperties
    orbit_rate_rad_s: float
    latency_s: float
    uncertainty: _navigation_pb2.Uncertainty
    sensors: _containers.RepeatedCompositeFieldContainer[_sensors_pb2.Sensor]
    def __init__(self, method: _Optional[_Union[_vision_pb2.Method, str]] = ..., port: _Optional[_Union[PortChoice, _Mapping]] = ..., chaser: _Optional[_Union[_guidance_pb2.Chaser, _Mapping]] = ..., plan: _Optional[_Union[_guidance_pb2.Plan, _Mapping]] = ..., limits: _Optional[_Union[_guidance_pb2.Limits, _Mapping]] = ..., mass: _Optional[_Union[_navigation_pb2.MassProperties, _Mapping]] = ..., orbit_rate_rad_s: _Optional[float] = ..., latency_s: _Optional[float] = ..., uncertainty: _Optional[_Union[_navigation_pb2.Uncertainty, _Mapping]] = ..., sensors: _Optional[_Iterable[_Union[_sensors_pb2.Sensor, _Mapping]]] = ...) -> None: ...

class Open(_message.Message):
    __slots__ = ("target", "camera", "settings", "mode", "resume_token", "hold_points_released")
    TARGET_FIELD_NUMBER: _ClassVar[int]
    CAMERA_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    MODE_FIELD_NUMBER: _ClassVar[int]
    RESUME_TOKEN_FIELD_NUMBER: _ClassVar[int]
    HOLD_POINTS_RELEASED_FIELD_NUMBER: _ClassVar[int]
    target: str
    camera: _geometry_pb2.Camera
    settings: Settings
    mode: Mode
    resume_token: str
    hold_points_released: int
    def __init__(self, target: _Optional[str] = ..., camera: _Optional[_Union[_geometry_pb2.Camera, _Mapping]] = ..., settings: _Optional[_Union[Settings, _Mapping]] = ..., mode: _Optional[_Union[Mode, str]] = ..., resume_token: _Optional[str] = ..., hold_points_released: _Optional[int] = ...) -> None: ...

class Opened(_message.Message):
    __slots__ = ("target", "resume_token", "resume_s", "resumed", "last_answer", "heeds_earlier_commands", "heeds_sensors")
    TARGET_FIELD_NUMBER: _ClassVar[int]
    RESUME_TOKEN_FIELD_NUMBER: _ClassVar[int]
    RESUME_S_FIELD_NUMBER: _ClassVar[int]
    RESUMED_FIELD_NUMBER: _ClassVar[int]
    LAST_ANSWER_FIELD_NUMBER: _ClassVar[int]
    HEEDS_EARLIER_COMMANDS_FIELD_NUMBER: _ClassVar[int]
    HEEDS_SENSORS_FIELD_NUMBER: _ClassVar[int]
    target: TargetInfo
    resume_token: str
    resume_s: float
    resumed: bool
    last_answer: Answer
    heeds_earlier_commands: bool
    heeds_sensors: bool
    def __init__(self, target: _Optional[_Union[TargetInfo, _Mapping]] = ..., resume_token: _Optional[str] = ..., resume_s: _Optional[float] = ..., resumed: bool = ..., last_answer: _Optional[_Union[Answer, _Mapping]] = ..., heeds_earlier_commands: bool = ..., heeds_sensors: bool = ...) -> None: ...

class Frame(_message.Message):
    __slots__ = ("image", "time_s", "hints", "motion", "command", "frames_dropped", "earlier_times_s", "earlier_commands", "readings")
    IMAGE_FIELD_NUMBER: _ClassVar[int]
    TIME_S_FIELD_NUMBER: _ClassVar[int]
    HINTS_FIELD_NUMBER: _ClassVar[int]
    MOTION_FIELD_NUMBER: _ClassVar[int]
    COMMAND_FIELD_NUMBER: _ClassVar[int]
    FRAMES_DROPPED_FIELD_NUMBER: _ClassVar[int]
    EARLIER_TIMES_S_FIELD_NUMBER: _ClassVar[int]
    EARLIER_COMMANDS_FIELD_NUMBER: _ClassVar[int]
    READINGS_FIELD_NUMBER: _ClassVar[int]
    image: _vision_pb2.Image
    time_s: float
    hints: _vision_pb2.Hints
    motion: _navigation_pb2.ChaserMotion
    command: _guidance_pb2.Command
    frames_dropped: int
    earlier_times_s: _containers.RepeatedScalarFieldContainer[float]
    earlier_commands: _containers.RepeatedScalarFieldContainer[_guidance_pb2.Command]
    readings: _containers.RepeatedCompositeFieldContainer[_sensors_pb2.Reading]
    def __init__(self, image: _Optional[_Union[_vision_pb2.Image, _Mapping]] = ..., time_s: _Optional[float] = ..., hints: _Optional[_Union[_vision_pb2.Hints, _Mapping]] = ..., motion: _Optional[_Union[_navigation_pb2.ChaserMotion, _Mapping]] = ..., command: _Optional[_Union[_guidance_pb2.Command, str]] = ..., frames_dropped: _Optional[int] = ..., earlier_times_s: _Optional[_Iterable[float]] = ..., earlier_commands: _Optional[_Iterable[_Union[_guidance_pb2.Command, str]]] = ..., readings: _Optional[_Iterable[_Union[_sensors_pb2.Reading, _Mapping]]] = ...) -> None: ...

class StageTimes(_message.Message):
    __slots__ = ("vision_s", "navigation_s", "guidance_s")
    VISION_S_FIELD_NUMBER: _ClassVar[int]
    NAVIGATION_S_FIELD_NUMBER: _ClassVar[int]
    GUIDANCE_S_FIELD_NUMBER: _ClassVar[int]
    vision_s: float
    navigation_s: float
    guidance_s: float
    def __init__(self, vision_s: _Optional[float] = ..., navigation_s: _Optional[float] = ..., guidance_s: _Optional[float] = ...) -> None: ...

class Answer(_message.Message):
    __slots__ = ("time_s", "measurement", "track_state", "wants_search", "state", "advice", "delta_v_camera_m_s", "elapsed", "elapsed_ms", "frames_dropped", "sighting", "relative")
    TIME_S_FIELD_NUMBER: _ClassVar[int]
    MEASUREMENT_FIELD_NUMBER: _ClassVar[int]
    TRACK_STATE_FIELD_NUMBER: _ClassVar[int]
    WANTS_SEARCH_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    ADVICE_FIELD_NUMBER: _ClassVar[int]
    DELTA_V_CAMERA_M_S_FIELD_NUMBER: _ClassVar[int]
    ELAPSED_FIELD_NUMBER: _ClassVar[int]
    ELAPSED_MS_FIELD_NUMBER: _ClassVar[int]
    FRAMES_DROPPED_FIELD_NUMBER: _ClassVar[int]
    SIGHTING_FIELD_NUMBER: _ClassVar[int]
    RELATIVE_FIELD_NUMBER: _ClassVar[int]
    time_s: float
    measurement: _vision_pb2.Measurement
    track_state: _navigation_pb2.TrackState
    wants_search: bool
    state: _navigation_pb2.State
    advice: _guidance_pb2.Advice
    delta_v_camera_m_s: _geometry_pb2.Vector3
    elapsed: StageTimes
    elapsed_ms: float
    frames_dropped: int
    sighting: _vision_pb2.Sighting
    relative: _vision_pb2.RelativeMotion
    def __init__(self, time_s: _Optional[float] = ..., measurement: _Optional[_Union[_vision_pb2.Measurement, _Mapping]] = ..., track_state: _Optional[_Union[_navigation_pb2.TrackState, str]] = ..., wants_search: bool = ..., state: _Optional[_Union[_navigation_pb2.State, _Mapping]] = ..., advice: _Optional[_Union[_guidance_pb2.Advice, _Mapping]] = ..., delta_v_camera_m_s: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., elapsed: _Optional[_Union[StageTimes, _Mapping]] = ..., elapsed_ms: _Optional[float] = ..., frames_dropped: _Optional[int] = ..., sighting: _Optional[_Union[_vision_pb2.Sighting, _Mapping]] = ..., relative: _Optional[_Union[_vision_pb2.RelativeMotion, _Mapping]] = ...) -> None: ...

class TrackRequest(_message.Message):
    __slots__ = ("open", "frame")
    OPEN_FIELD_NUMBER: _ClassVar[int]
    FRAME_FIELD_NUMBER: _ClassVar[int]
    open: Open
    frame: Frame
    def __init__(self, open: _Optional[_Union[Open, _Mapping]] = ..., frame: _Optional[_Union[Frame, _Mapping]] = ...) -> None: ...

class TrackResponse(_message.Message):
    __slots__ = ("opened", "answer")
    OPENED_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    opened: Opened
    answer: Answer
    def __init__(self, opened: _Optional[_Union[Opened, _Mapping]] = ..., answer: _Optional[_Union[Answer, _Mapping]] = ...) -> None: ...
