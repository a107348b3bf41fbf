"""Berthsight: pose, spin and berthing corrections from one camera and a CAD model.

The names in `__all__` are the whole public API, and every submodule is internal. Each name is imported on first use,
so `import berthsight` costs nothing.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from berthsight.answer import Answer, StageTimes
    from berthsight.api import estimate, evaluate, explain, load, render, save, track, train
    from berthsight.control.follower import Follower, Remaining
    from berthsight.datasets.camera_files import load_camera
    from berthsight.datasets.images import read_image
    from berthsight.datasets.readings.reading_files import read_reading
    from berthsight.errors import InputError
    from berthsight.evaluation.bins import ErrorBin, ErrorSpread
    from berthsight.evaluation.diagnosis import Finding
    from berthsight.evaluation.explanation.explain import Explanation
    from berthsight.evaluation.explanation.remedy import Remedy
    from berthsight.evaluation.measures import FrameResult, Summary, VerdictBin
    from berthsight.evaluation.own_measures import ErrorLimits, TruthNoise
    from berthsight.evaluation.run import Evaluation
    from berthsight.evaluation.truth.alignment import Alignment, TruthMount
    from berthsight.frame import Frame
    from berthsight.geometry.camera import Camera
    from berthsight.geometry.mask import Mask
    from berthsight.geometry.mesh import Mesh
    from berthsight.geometry.pose import Pose
    from berthsight.guidance.advice import (
        Advice,
        BerthingProfile,
        Cause,
        Correction,
        Cue,
        Manoeuvre,
        PathReport,
        Phase,
        PortError,
    )
    from berthsight.guidance.path_fit import Shape
    from berthsight.guidance.settings import Chaser, Command, ContactLimits, Ending, Limits, Path, Plan
    from berthsight.models.model import TargetModel
    from berthsight.models.target import Marker, Port, Symmetry
    from berthsight.navigation.state import ChaserMotion, MassProperties, State
    from berthsight.pipeline import Pipeline
    from berthsight.sensors.sensor import Sensor, SensorFault, SensorKind
    from berthsight.sensors.sighting import RelativeMotion, Sighting
    from berthsight.sensors.uncertainty import Uncertainty
    from berthsight.service.access import Credentials
    from berthsight.service.client.channel import Unreachable
    from berthsight.service.client.client import Client
    from berthsight.service.client.stream import Stream
    from berthsight.service.server.server import Server
    from berthsight.service.wire.images import CameraImage, Encoding
    from berthsight.service.wire.limits import Refusal
    from berthsight.service.wire.messages import CameraFrame, Mode, StreamAnswer, TargetInfo
    from berthsight.settings import Settings
    from berthsight.settings_file import load_settings
    from berthsight.tracking.tracker import TrackState
    from berthsight.vision.images import grey_frame
    from berthsight.vision.measurement import (
        Agreement,
        FailedTest,
        Hints,
        Measurement,
        Method,
        Reason,
        Rival,
        SeenMarker,
        Stage,
    )
    from berthsight.vision.narrowing import Narrowing

__all__ = [
    "Advice", "Agreement", "Alignment", "Answer", "BerthingProfile", "Camera", "CameraFrame", "CameraImage", "Cause",
    "Chaser", "ChaserMotion", "Client", "Command", "ContactLimits", "Correction", "Credentials", "Cue", "Encoding",
    "Ending", "ErrorBin", "ErrorLimits", "ErrorSpread", "Evaluation", "Explanation", "FailedTest", "Finding",
    "Follower", "Frame", "FrameResult", "Hints", "InputError", "Limits", "Manoeuvre", "Marker", "Mask",
    "MassProperties", "Measurement", "Mesh", "Method", "Mode", "Narrowing", "Path", "PathReport", "Phase", "Pipeline",
    "Plan", "Port", "PortError", "Pose", "Reason", "Refusal", "RelativeMotion", "Remaining", "Remedy", "Rival",
    "SeenMarker", "Sensor", "SensorFault", "SensorKind", "Server", "Settings", "Shape", "Sighting", "Stage",
    "StageTimes", "State", "Stream", "StreamAnswer", "Summary", "Symmetry", "TargetInfo", "TargetModel", "TrackState",
    "TruthMount", "TruthNoise", "Uncertainty", "Unreachable", "VerdictBin", "estimate", "evaluate", "explain",
    "grey_frame", "load", "load_camera", "load_settings", "read_image", "read_reading", "render", "save", "track",
    "train",
]  # fmt: skip

_NAMES_BY_MODULE = {
    "api": "estimate evaluate explain load render save track train",
    "control.follower": "Follower Remaining",
    "datasets.camera_files": "load_camera",
    "evaluation.bins": "ErrorBin ErrorSpread",
    "evaluation.diagnosis": "Finding",
    "evaluation.explanation.explain": "Explanation",
    "evaluation.explanation.remedy": "Remedy",
    "evaluation.own_measures": "ErrorLimits TruthNoise",
    "evaluation.truth.alignment": "Alignment TruthMount",
    "evaluation.measures": "FrameResult Summary VerdictBin",
    "evaluation.run": "Evaluation",
    "datasets.images": "read_image",
    "datasets.readings.reading_files": "read_reading",
    "errors": "InputError",
    "geometry.camera": "Camera",
    "geometry.mask": "Mask",
    "geometry.mesh": "Mesh",
    "geometry.pose": "Pose",
    "guidance.advice": "Advice BerthingProfile Cause Correction Cue Manoeuvre PathReport Phase PortError",
    "guidance.settings": "Chaser Command ContactLimits Ending Limits Path Plan",
    "models.model": "TargetModel",
    "models.target": "Marker Port Symmetry",
    "guidance.path_fit": "Shape",
    "navigation.state": "ChaserMotion MassProperties State",
    "sensors.sensor": "Sensor SensorFault SensorKind",
    "sensors.sighting": "RelativeMotion Sighting",
    "sensors.uncertainty": "Uncertainty",
    "tracking.tracker": "TrackState",
    "answer": "Answer StageTimes",
    "frame": "Frame",
    "pipeline": "Pipeline",
    "settings": "Settings",
    "service.access": "Credentials",
    "service.client.channel": "Unreachable",
    "service.client.client": "Client",
    "service.wire.images": "CameraImage Encoding",
    "service.wire.limits": "Refusal",
    "service.wire.messages": "CameraFrame Mode StreamAnswer TargetInfo",
    "service.server.server": "Server",
    "service.client.stream": "Stream",
    "settings_file": "load_settings",
    "vision.images": "grey_frame",
    "vision.measurement": "Agreement FailedTest Hints Measurement Method Reason Rival SeenMarker Stage",
    "vision.narrowing": "Narrowing",
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names.split():
                value = globals()[name] = getattr(importlib.import_module(f"berthsight.{module}"), name)
                return value
        raise AttributeError(f"module 'berthsight' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
