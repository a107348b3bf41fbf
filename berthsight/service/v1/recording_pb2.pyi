from berthsight.service.v1 import service_pb2 as _service_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class RecordedOpen(_message.Message):
    __slots__ = ("track", "model", "target", "open")
    TRACK_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    TARGET_FIELD_NUMBER: _ClassVar[int]
    OPEN_FIELD_NUMBER: _ClassVar[int]
    track: int
    model: str
    target: _service_pb2.TargetInfo
    open: _service_pb2.Open
    def __init__(self, track: _Optional[int] = ..., model: _Optional[str] = ..., target: _Optional[_Union[_service_pb2.TargetInfo, _Mapping]] = ..., open: _Optional[_Union[_service_pb2.Open, _Mapping]] = ...) -> None: ...

class Schedule(_message.Message):
    __slots__ = ("search_started", "search_joined")
    SEARCH_STARTED_FIELD_NUMBER: _ClassVar[int]
    SEARCH_JOINED_FIELD_NUMBER: _ClassVar[int]
    search_started: bool
    search_joined: bool
    def __init__(self, search_started: bool = ..., search_joined: bool = ...) -> None: ...

class RecordedFrame(_message.Message):
    __slots__ = ("track", "dropped", "frame", "schedule", "answer", "refusal")
    TRACK_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    FRAME_FIELD_NUMBER: _ClassVar[int]
    SCHEDULE_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    track: int
    dropped: _containers.RepeatedCompositeFieldContainer[_service_pb2.Frame]
    frame: _service_pb2.Frame
    schedule: Schedule
    answer: _service_pb2.Answer
    refusal: str
    def __init__(self, track: _Optional[int] = ..., dropped: _Optional[_Iterable[_Union[_service_pb2.Frame, _Mapping]]] = ..., frame: _Optional[_Union[_service_pb2.Frame, _Mapping]] = ..., schedule: _Optional[_Union[Schedule, _Mapping]] = ..., answer: _Optional[_Union[_service_pb2.Answer, _Mapping]] = ..., refusal: _Optional[str] = ...) -> None: ...

class RecordedDisconnect(_message.Message):
    __slots__ = ("track", "status", "message")
    TRACK_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    track: int
    status: str
    message: str
    def __init__(self, track: _Optional[int] = ..., status: _Optional[str] = ..., message: _Optional[str] = ...) -> None: ...

class RecordedClose(_message.Message):
    __slots__ = ("track",)
    TRACK_FIELD_NUMBER: _ClassVar[int]
    track: int
    def __init__(self, track: _Optional[int] = ...) -> None: ...

class RecordedEstimate(_message.Message):
    __slots__ = ("model", "target", "request", "response")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    TARGET_FIELD_NUMBER: _ClassVar[int]
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    RESPONSE_FIELD_NUMBER: _ClassVar[int]
    model: str
    target: _service_pb2.TargetInfo
    request: _service_pb2.EstimateRequest
    response: _service_pb2.EstimateResponse
    def __init__(self, model: _Optional[str] = ..., target: _Optional[_Union[_service_pb2.TargetInfo, _Mapping]] = ..., request: _Optional[_Union[_service_pb2.EstimateRequest, _Mapping]] = ..., response: _Optional[_Union[_service_pb2.EstimateResponse, _Mapping]] = ...) -> None: ...
