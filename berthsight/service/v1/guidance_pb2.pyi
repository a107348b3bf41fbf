from berthsight.service.v1 import geometry_pb2 as _geometry_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Path(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    PATH_PORT_AXIS: _ClassVar[Path]
    PATH_VBAR: _ClassVar[Path]
    PATH_RBAR: _ClassVar[Path]
    PATH_CIRCULAR: _ClassVar[Path]
    PATH_SPIRAL: _ClassVar[Path]

class Ending(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ENDING_DOCKING: _ClassVar[Ending]
    ENDING_BERTHING: _ClassVar[Ending]

class Command(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    COMMAND_NONE: _ClassVar[Command]
    COMMAND_HOLD: _ClassVar[Command]
    COMMAND_RESUME: _ClassVar[Command]
    COMMAND_ABORT: _ClassVar[Command]

class Phase(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    PHASE_ACQUIRE: _ClassVar[Phase]
    PHASE_FLY_AROUND: _ClassVar[Phase]
    PHASE_HOLD: _ClassVar[Phase]
    PHASE_APPROACH: _ClassVar[Phase]
    PHASE_FINAL_APPROACH: _ClassVar[Phase]
    PHASE_CAPTURE: _ClassVar[Phase]
    PHASE_RETREAT: _ClassVar[Phase]
    PHASE_ABORT: _ClassVar[Phase]
    PHASE_SURVEY: _ClassVar[Phase]
    PHASE_HOP: _ClassVar[Phase]
    PHASE_COAST: _ClassVar[Phase]

class Cause(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    CAUSE_NONE: _ClassVar[Cause]
    CAUSE_NO_POSE: _ClassVar[Cause]
    CAUSE_STALE_POSE: _ClassVar[Cause]
    CAUSE_AMBIGUOUS_POSE: _ClassVar[Cause]
    CAUSE_UNCERTAIN_POSE: _ClassVar[Cause]
    CAUSE_HOLD_POINT: _ClassVar[Cause]
    CAUSE_COMMANDED: _ClassVar[Cause]
    CAUSE_SPIN_TOO_FAST: _ClassVar[Cause]
    CAUSE_INSIDE_KEEP_OUT: _ClassVar[Cause]
    CAUSE_OUTSIDE_CORRIDOR: _ClassVar[Cause]
    CAUSE_OUTSIDE_CONTACT_LIMITS: _ClassVar[Cause]
    CAUSE_TOO_MANY_RETREATS: _ClassVar[Cause]
    CAUSE_THRUST_FAULT: _ClassVar[Cause]
    CAUSE_NO_SIGHTING: _ClassVar[Cause]
    CAUSE_ECLIPSE_DUE: _ClassVar[Cause]

class Shape(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    SHAPE_LINE: _ClassVar[Shape]
    SHAPE_CIRCLE: _ClassVar[Shape]
    SHAPE_SPIRAL: _ClassVar[Shape]
PATH_PORT_AXIS: Path
PATH_VBAR: Path
PATH_RBAR: Path
PATH_CIRCULAR: Path
PATH_SPIRAL: Path
ENDING_DOCKING: Ending
ENDING_BERTHING: Ending
COMMAND_NONE: Command
COMMAND_HOLD: Command
COMMAND_RESUME: Command
COMMAND_ABORT: Command
PHASE_ACQUIRE: Phase
PHASE_FLY_AROUND: Phase
PHASE_HOLD: Phase
PHASE_APPROACH: Phase
PHASE_FINAL_APPROACH: Phase
PHASE_CAPTURE: Phase
PHASE_RETREAT: Phase
PHASE_ABORT: Phase
PHASE_SURVEY: Phase
PHASE_HOP: Phase
PHASE_COAST: Phase
CAUSE_NONE: Cause
CAUSE_NO_POSE: Cause
CAUSE_STALE_POSE: Cause
CAUSE_AMBIGUOUS_POSE: Cause
CAUSE_UNCERTAIN_POSE: Cause
CAUSE_HOLD_POINT: Cause
CAUSE_COMMANDED: Cause
CAUSE_SPIN_TOO_FAST: Cause
CAUSE_INSIDE_KEEP_OUT: Cause
CAUSE_OUTSIDE_CORRIDOR: Cause
CAUSE_OUTSIDE_CONTACT_LIMITS: Cause
CAUSE_TOO_MANY_RETREATS: Cause
CAUSE_THRUST_FAULT: Cause
CAUSE_NO_SIGHTING: Cause
CAUSE_ECLIPSE_DUE: Cause
SHAPE_LINE: Shape
SHAPE_CIRCLE: Shape
SHAPE_SPIRAL: Shape

class Chaser(_message.Message):
    __slots__ = ("chaser_from_camera", "port", "radius_m")
    CHASER_FROM_CAMERA_FIELD_NUMBER: _ClassVar[int]
    PORT_FIELD_NUMBER: _ClassVar[int]
    RADIUS_M_FIELD_NUMBER: _ClassVar[int]
    chaser_from_camera: _geometry_pb2.Pose
    port: _geometry_pb2.Port
    radius_m: float
    def __init__(self, chaser_from_camera: _Optional[_Union[_geometry_pb2.Pose, _Mapping]] = ..., port: _Optional[_Union[_geometry_pb2.Port, _Mapping]] = ..., radius_m: _Optional[float] = ...) -> None: ...

class Plan(_message.Message):
    __slots__ = ("path", "ending", "keep_out_radius_m", "corridor_half_angle_rad", "final_range_m", "hold_points_m", "wait_for_resume", "capture_range_m", "match_roll", "advisory", "wait_out_eclipse")
    PATH_FIELD_NUMBER: _ClassVar[int]
    ENDING_FIELD_NUMBER: _ClassVar[int]
    KEEP_OUT_RADIUS_M_FIELD_NUMBER: _ClassVar[int]
    CORRIDOR_HALF_ANGLE_RAD_FIELD_NUMBER: _ClassVar[int]
    FINAL_RANGE_M_FIELD_NUMBER: _ClassVar[int]
    HOLD_POINTS_M_FIELD_NUMBER: _ClassVar[int]
    WAIT_FOR_RESUME_FIELD_NUMBER: _ClassVar[int]
    CAPTURE_RANGE_M_FIELD_NUMBER: _ClassVar[int]
    MATCH_ROLL_FIELD_NUMBER: _ClassVar[int]
    ADVISORY_FIELD_NUMBER: _ClassVar[int]
    WAIT_OUT_ECLIPSE_FIELD_NUMBER: _ClassVar[int]
    path: Path
    ending: Ending
    keep_out_radius_m: float
    corridor_half_angle_rad: float
    final_range_m: float
    hold_points_m: _containers.RepeatedScalarFieldContainer[float]
    wait_for_resume: bool
    capture_range_m: float
    match_roll: bool
    advisory: bool
    wait_out_eclipse: bool
    def __init__(self, path: _Optional[_Union[Path, str]] = ..., ending: _Optional[_Union[Ending, str]] = ..., keep_out_radius_m: _Optional[float] = ..., corridor_half_angle_rad: _Optional[float] = ..., final_range_m: _Optional[float] = ..., hold_points_m: _Optional[_Iterable[float]] = ..., wait_for_resume: bool = ..., capture_range_m: _Optional[float] = ..., match_roll: bool = ..., advisory: bool = ..., wait_out_eclipse: bool = ...) -> None: ...

class ContactLimits(_message.Message):
    __slots__ = ("least_closing_rate_m_s", "most_closing_rate_m_s", "lateral_rate_m_s", "lateral_offset_m", "pitch_yaw_rad", "roll_rad", "pitch_yaw_rate_rad_s", "roll_rate_rad_s")
    LEAST_CLOSING_RATE_M_S_FIELD_NUMBER: _ClassVar[int]
    MOST_CLOSING_RATE_M_S_FIELD_NUMBER: _ClassVar[int]
    LATERAL_RATE_M_S_FIELD_NUMBER: _ClassVar[int]
    LATERAL_OFFSET_M_FIELD_NUMBER: _ClassVar[int]
    PITCH_YAW_RAD_FIELD_NUMBER: _ClassVar[int]
    ROLL_RAD_FIELD_NUMBER: _ClassVar[int]
    PITCH_YAW_RATE_RAD_S_FIELD_NUMBER: _ClassVar[int]
    ROLL_RATE_RAD_S_FIELD_NUMBER: _ClassVar[int]
    least_closing_rate_m_s: float
    most_closing_rate_m_s: float
    lateral_rate_m_s: float
    lateral_offset_m: float
    pitch_yaw_rad: float
    roll_rad: float
    pitch_yaw_rate_rad_s: float
    roll_rate_rad_s: float
    def __init__(self, least_closing_rate_m_s: _Optional[float] = ..., most_closing_rate_m_s: _Optional[float] = ..., lateral_rate_m_s: _Optional[float] = ..., lateral_offset_m: _Optional[float] = ..., pitch_yaw_rad: _Optional[float] = ..., roll_rad: _Optional[float] = ..., pitch_yaw_rate_rad_s: _Optional[float] = ..., roll_rate_rad_s: _Optional[float] = ...) -> None: ...

class Limits(_message.Message):
    __slots__ = ("speed_m_s", "acceleration_m_s2", "rate_rad_s", "lifetime_s", "hold_after_s", "retreat_after_s", "abort_after_s", "arm_speed_m_s", "arm_rate_rad_s", "contact")
    SPEED_M_S_FIELD_NUMBER: _ClassVar[int]
    ACCELERATION_M_S2_FIELD_NUMBER: _ClassVar[int]
    RATE_RAD_S_FIELD_NUMBER: _ClassVar[int]
    LIFETIME_S_FIELD_NUMBER: _ClassVar[int]
    HOLD_AFTER_S_FIELD_NUMBER: _ClassVar[int]
    RETREAT_AFTER_S_FIELD_NUMBER: _ClassVar[int]
    ABORT_AFTER_S_FIELD_NUMBER: _ClassVar[int]
    ARM_SPEED_M_S_FIELD_NUMBER: _ClassVar[int]
    ARM_RATE_RAD_S_FIELD_NUMBER: _ClassVar[int]
    CONTACT_FIELD_NUMBER: _ClassVar[int]
    speed_m_s: float
    acceleration_m_s2: float
    rate_rad_s: float
    lifetime_s: float
    hold_after_s: float
    retreat_after_s: float
    abort_after_s: float
    arm_speed_m_s: float
    arm_rate_rad_s: float
    contact: ContactLimits
    def __init__(self, speed_m_s: _Optional[float] = ..., acceleration_m_s2: _Optional[float] = ..., rate_rad_s: _Optional[float] = ..., lifetime_s: _Optional[float] = ..., hold_after_s: _Optional[float] = ..., retreat_after_s: _Optional[float] = ..., abort_after_s: _Optional[float] = ..., arm_speed_m_s: _Optional[float] = ..., arm_rate_rad_s: _Optional[float] = ..., contact: _Optional[_Union[ContactLimits, _Mapping]] = ...) -> None: ...

class PortError(_message.Message):
    __slots__ = ("range_m", "closing_rate_m_s", "lateral_offset_m", "lateral_rate_m_s", "misalignment_rad", "misalignment_rate_rad_s", "position_sigma_m")
    RANGE_M_FIELD_NUMBER: _ClassVar[int]
    CLOSING_RATE_M_S_FIELD_NUMBER: _ClassVar[int]
    LATERAL_OFFSET_M_FIELD_NUMBER: _ClassVar[int]
    LATERAL_RATE_M_S_FIELD_NUMBER: _ClassVar[int]
    MISALIGNMENT_RAD_FIELD_NUMBER: _ClassVar[int]
    MISALIGNMENT_RATE_RAD_S_FIELD_NUMBER: _ClassVar[int]
    POSITION_SIGMA_M_FIELD_NUMBER: _ClassVar[int]
    range_m: float
    closing_rate_m_s: float
    lateral_offset_m: _geometry_pb2.Vector2
    lateral_rate_m_s: _geometry_pb2.Vector2
    misalignment_rad: _geometry_pb2.Vector3
    misalignment_rate_rad_s: _geometry_pb2.Vector3
    position_sigma_m: _geometry_pb2.Vector3
    def __init__(self, range_m: _Optional[float] = ..., closing_rate_m_s: _Optional[float] = ..., lateral_offset_m: _Optional[_Union[_geometry_pb2.Vector2, _Mapping]] = ..., lateral_rate_m_s: _Optional[_Union[_geometry_pb2.Vector2, _Mapping]] = ..., misalignment_rad: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., misalignment_rate_rad_s: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., position_sigma_m: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ...) -> None: ...

class Cue(_message.Message):
    __slots__ = ("move_camera_m", "turn_camera_rad")
    MOVE_CAMERA_M_FIELD_NUMBER: _ClassVar[int]
    TURN_CAMERA_RAD_FIELD_NUMBER: _ClassVar[int]
    move_camera_m: _geometry_pb2.Vector3
    turn_camera_rad: _geometry_pb2.Vector3
    def __init__(self, move_camera_m: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., turn_camera_rad: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ...) -> None: ...

class Manoeuvre(_message.Message):
    __slots__ = ("time_s", "delta_v_chaser_m_s", "turn_chaser_rad", "rate_chaser_rad_s")
    TIME_S_FIELD_NUMBER: _ClassVar[int]
    DELTA_V_CHASER_M_S_FIELD_NUMBER: _ClassVar[int]
    TURN_CHASER_RAD_FIELD_NUMBER: _ClassVar[int]
    RATE_CHASER_RAD_S_FIELD_NUMBER: _ClassVar[int]
    time_s: float
    delta_v_chaser_m_s: _geometry_pb2.Vector3
    turn_chaser_rad: _geometry_pb2.Vector3
    rate_chaser_rad_s: _geometry_pb2.Vector3
    def __init__(self, time_s: _Optional[float] = ..., delta_v_chaser_m_s: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., turn_chaser_rad: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., rate_chaser_rad_s: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ...) -> None: ...

class Correction(_message.Message):
    __slots__ = ("manoeuvre", "expires_s", "fallback")
    MANOEUVRE_FIELD_NUMBER: _ClassVar[int]
    EXPIRES_S_FIELD_NUMBER: _ClassVar[int]
    FALLBACK_FIELD_NUMBER: _ClassVar[int]
    manoeuvre: Manoeuvre
    expires_s: float
    fallback: Manoeuvre
    def __init__(self, manoeuvre: _Optional[_Union[Manoeuvre, _Mapping]] = ..., expires_s: _Optional[float] = ..., fallback: _Optional[_Union[Manoeuvre, _Mapping]] = ...) -> None: ...

class PathReport(_message.Message):
    __slots__ = ("time_s", "shape", "segment", "points", "residual_m", "drift_chaser_m", "next_drift_chaser_m", "delta_v_chaser_m_s")
    TIME_S_FIELD_NUMBER: _ClassVar[int]
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    SEGMENT_FIELD_NUMBER: _ClassVar[int]
    POINTS_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_M_FIELD_NUMBER: _ClassVar[int]
    DRIFT_CHASER_M_FIELD_NUMBER: _ClassVar[int]
    NEXT_DRIFT_CHASER_M_FIELD_NUMBER: _ClassVar[int]
    DELTA_V_CHASER_M_S_FIELD_NUMBER: _ClassVar[int]
    time_s: float
    shape: Shape
    segment: int
    points: int
    residual_m: float
    drift_chaser_m: _geometry_pb2.Vector3
    next_drift_chaser_m: _geometry_pb2.Vector3
    delta_v_chaser_m_s: _geometry_pb2.Vector3
    def __init__(self, time_s: _Optional[float] = ..., shape: _Optional[_Union[Shape, str]] = ..., segment: _Optional[int] = ..., points: _Optional[int] = ..., residual_m: _Optional[float] = ..., drift_chaser_m: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., next_drift_chaser_m: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., delta_v_chaser_m_s: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ...) -> None: ...

class BerthingProfile(_message.Message):
    __slots__ = ("start_s", "duration_s", "coefficients")
    START_S_FIELD_NUMBER: _ClassVar[int]
    DURATION_S_FIELD_NUMBER: _ClassVar[int]
    COEFFICIENTS_FIELD_NUMBER: _ClassVar[int]
    start_s: float
    duration_s: float
    coefficients: _geometry_pb2.Matrix
    def __init__(self, start_s: _Optional[float] = ..., duration_s: _Optional[float] = ..., coefficients: _Optional[_Union[_geometry_pb2.Matrix, _Mapping]] = ...) -> None: ...

class Advice(_message.Message):
    __slots__ = ("phase", "cause", "port_error", "cue", "correction", "abort_range_m", "repelled", "path", "berthing", "hold_points_released", "least_distance_m")
    PHASE_FIELD_NUMBER: _ClassVar[int]
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    PORT_ERROR_FIELD_NUMBER: _ClassVar[int]
    CUE_FIELD_NUMBER: _ClassVar[int]
    CORRECTION_FIELD_NUMBER: _ClassVar[int]
    ABORT_RANGE_M_FIELD_NUMBER: _ClassVar[int]
    REPELLED_FIELD_NUMBER: _ClassVar[int]
    PATH_FIELD_NUMBER: _ClassVar[int]
    BERTHING_FIELD_NUMBER: _ClassVar[int]
    HOLD_POINTS_RELEASED_FIELD_NUMBER: _ClassVar[int]
    LEAST_DISTANCE_M_FIELD_NUMBER: _ClassVar[int]
    phase: Phase
    cause: Cause
    port_error: PortError
    cue: Cue
    correction: Correction
    abort_range_m: float
    repelled: bool
    path: PathReport
    berthing: BerthingProfile
    hold_points_released: int
    least_distance_m: float
    def __init__(self, phase: _Optional[_Union[Phase, str]] = ..., cause: _Optional[_Union[Cause, str]] = ..., port_error: _Optional[_Union[PortError, _Mapping]] = ..., cue: _Optional[_Union[Cue, _Mapping]] = ..., correction: _Optional[_Union[Correction, _Mapping]] = ..., abort_range_m: _Optional[float] = ..., repelled: bool = ..., path: _Optional[_Union[PathReport, _Mapping]] = ..., berthing: _Optional[_Union[BerthingProfile, _Mapping]] = ..., hold_points_released: _Optional[int] = ..., least_distance_m: _Optional[float] = ...) -> None: ...
