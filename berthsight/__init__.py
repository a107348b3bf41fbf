"""Berthsight: pose, spin and berthing corrections from one camera and a CAD model.

The names in `__all__` are the public API. Each is imported on first use, so `import berthsight` costs nothing.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from berthsight.api import estimate, load, save, track, train
    from berthsight.datasets.calibration import load_camera
    from berthsight.datasets.evaluation.run import Evaluation, evaluate
    from berthsight.datasets.images import read_image
    from berthsight.errors import InputError
    from berthsight.geometry.camera import Camera
    from berthsight.geometry.pose import Pose
    from berthsight.guidance.settings import Chaser, Command, ContactLimits, Limits, Plan
    from berthsight.models.model import TargetModel
    from berthsight.models.target import Port
    from berthsight.navigation.state import ChaserMotion, MassProperties
    from berthsight.pipeline import Answer, Frame, Pipeline, Settings
    from berthsight.service.client import Client
    from berthsight.vision.measurement import Hints, Measurement, Method

__all__ = [
    "Answer", "Camera", "Chaser", "ChaserMotion", "Client", "Command", "ContactLimits", "Evaluation", "Frame", "Hints",
    "InputError", "Limits", "MassProperties", "Measurement", "Method", "Pipeline", "Plan", "Port", "Pose", "Settings",
    "TargetModel",
    "estimate", "evaluate", "load", "load_camera", "read_image", "save", "track", "train",
]  # fmt: skip

_NAMES_BY_MODULE = {
    "api": ("estimate", "load", "save", "track", "train"),
    "datasets.calibration": ("load_camera",),
    "datasets.evaluation.run": ("Evaluation", "evaluate"),
    "datasets.images": ("read_image",),
    "errors": ("InputError",),
    "geometry.camera": ("Camera",),
    "geometry.pose": ("Pose",),
    "guidance.settings": ("Chaser", "Command", "ContactLimits", "Limits", "Plan"),
    "models.model": ("TargetModel",),
    "models.target": ("Port",),
    "navigation.state": ("ChaserMotion", "MassProperties"),
    "pipeline": ("Answer", "Frame", "Pipeline", "Settings"),
    "service.client": ("Client",),
    "vision.measurement": ("Hints", "Measurement", "Method"),
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                value = globals()[name] = getattr(importlib.import_module(f"berthsight.{module}"), name)
                return value
        raise AttributeError(f"module 'berthsight' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
