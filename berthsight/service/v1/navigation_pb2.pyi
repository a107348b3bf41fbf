from berthsight.service.v1 import geometry_pb2 as _geometry_pb2
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class TrackState(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    TRACK_STATE_SEARCHING: _ClassVar[TrackState]
    TRACK_STATE_TRACKING: _ClassVar[TrackState]
    TRACK_STATE_COASTING: _ClassVar[TrackState]
    TRACK_STATE_LOST: _ClassVar[TrackState]
TRACK_STATE_SEARCHING: TrackState
TRACK_STATE_TRACKING: TrackState
TRACK_STATE_COASTING: TrackState
TRACK_STATE_LOST: TrackState

class ChaserMotion(_message.Message):
    __slots__ = ("inertial_from_chaser", "rate_chaser_rad_s", "delta_v_chaser_m_s", "inertial_from_orbit", "orbit_time_s")
    INERTIAL_FROM_CHASER_FIELD_NUMBER: _ClassVar[int]
    RATE_CHASER_RAD_S_FIELD_NUMBER: _ClassVar[int]
    DELTA_V_CHASER_M_S_FIELD_NUMBER: _ClassVar[int]
    INERTIAL_FROM_ORBIT_FIELD_NUMBER: _ClassVar[int]
    ORBIT_TIME_S_FIELD_NUMBER: _ClassVar[int]
    inertial_from_chaser: _geometry_pb2.QuaternionWxyz
    rate_chaser_rad_s: _geometry_pb2.Vector3
    delta_v_chaser_m_s: _geometry_pb2.Vector3
    inertial_from_orbit: _geometry_pb2.QuaternionWxyz
    orbit_time_s: float
    def __init__(self, inertial_from_chaser: _Optional[_Union[_geometry_pb2.QuaternionWxyz, _Mapping]] = ..., rate_chaser_rad_s: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., delta_v_chaser_m_s: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., inertial_from_orbit: _Optional[_Union[_geometry_pb2.QuaternionWxyz, _Mapping]] = ..., orbit_time_s: _Optional[float] = ...) -> None: ...

class MassProperties(_message.Message):
    __slots__ = ("inertia", "centre_of_mass_m")
    INERTIA_FIELD_NUMBER: _ClassVar[int]
    CENTRE_OF_MASS_M_FIELD_NUMBER: _ClassVar[int]
    inertia: _geometry_pb2.Matrix
    centre_of_mass_m: _geometry_pb2.Vector3
    def __init__(self, inertia: _Optional[_Union[_geometry_pb2.Matrix, _Mapping]] = ..., centre_of_mass_m: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ...) -> None: ...

class Uncertainty(_message.Message):
    __slots__ = ("focal_share", "principal_point_px", "mounting_rad", "mounting_m", "attitude_rad", "rate_rad_s", "delta_v_share", "time_s", "mesh_share")
    FOCAL_SHARE_FIELD_NUMBER: _ClassVar[int]
    PRINCIPAL_POINT_PX_FIELD_NUMBER: _ClassVar[int]
    MOUNTING_RAD_FIELD_NUMBER: _ClassVar[int]
    MOUNTING_M_FIELD_NUMBER: _ClassVar[int]
    ATTITUDE_RAD_FIELD_NUMBER: _ClassVar[int]
    RATE_RAD_S_FIELD_NUMBER: _ClassVar[int]
    DELTA_V_SHARE_FIELD_NUMBER: _ClassVar[int]
    TIME_S_FIELD_NUMBER: _ClassVar[int]
    MESH_SHARE_FIELD_NUMBER: _ClassVar[int]
    focal_share: float
    principal_point_px: float
    mounting_rad: float
    mounting_m: float
    attitude_rad: float
    rate_rad_s: float
    delta_v_share: float
    time_s: float
    mesh_share: float
    def __init__(self, focal_share: _Optional[float] = ..., principal_point_px: _Optional[float] = ..., mounting_rad: _Optional[float] = ..., mounting_m: _Optional[float] = ..., attitude_rad: _Optional[float] = ..., rate_rad_s: _Optional[float] = ..., delta_v_share: _Optional[float] = ..., time_s: _Optional[float] = ..., mesh_share: _Optional[float] = ...) -> None: ...

class State(_message.Message):
    __slots__ = ("time_s", "age_s", "pose", "velocity_camera_m_s", "angular_velocity_body_rad_s", "inertial", "covariance", "centre_of_mass_m", "inertia")
    TIME_S_FIELD_NUMBER: _ClassVar[int]
    AGE_S_FIELD_NUMBER: _ClassVar[int]
    POSE_FIELD_NUMBER: _ClassVar[int]
    VELOCITY_CAMERA_M_S_FIELD_NUMBER: _ClassVar[int]
    ANGULAR_VELOCITY_BODY_RAD_S_FIELD_NUMBER: _ClassVar[int]
    INERTIAL_FIELD_NUMBER: _ClassVar[int]
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    CENTRE_OF_MASS_M_FIELD_NUMBER: _ClassVar[int]
    INERTIA_FIELD_NUMBER: _ClassVar[int]
    time_s: float
    age_s: float
    pose: _geometry_pb2.Pose
    velocity_camera_m_s: _geometry_pb2.Vector3
    angular_velocity_body_rad_s: _geometry_pb2.Vector3
    inertial: bool
    covariance: _geometry_pb2.Matrix
    centre_of_mass_m: _geometry_pb2.Vector3
    inertia: _geometry_pb2.Matrix
    def __init__(self, time_s: _Optional[float] = ..., age_s: _Optional[float] = ..., pose: _Optional[_Union[_geometry_pb2.Pose, _Mapping]] = ..., velocity_camera_m_s: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., angular_velocity_body_rad_s: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., inertial: bool = ..., covariance: _Optional[_Union[_geometry_pb2.Matrix, _Mapping]] = ..., centre_of_mass_m: _Optional[_Union[_geometry_pb2.Vector3, _Mapping]] = ..., inertia: _Optional[_Union[_geometry_pb2.Matrix, _Mapping]] = ...) -> None: ...
