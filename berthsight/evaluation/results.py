"""How a run was made and what it found, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from berthsight.datasets.image_sets.samples import ImageSet
from berthsight.evaluation.bins import ErrorBin, bins_of
from berthsight.evaluation.diagnosis import Finding
from berthsight.evaluation.measures import FrameResult, Summary
from berthsight.evaluation.own_measures import ErrorLimits, TruthNoise
from berthsight.evaluation.truth.alignment import Alignment
from berthsight.evaluation.truth.labelling import Truth
from berthsight.geometry.camera import Camera
from berthsight.models.model import TargetModel
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.settings import Settings
from berthsight.vision.measurement import Method


@dataclass(frozen=True)
class RunOptions:
    method: Method = Method.AUTO
    sequence: bool = False
    fps: float | None = None
    jobs: int | None = None
    cluster: str | None = None
    resume: bool = False
    progress: bool = False
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    settings: Settings = field(default_factory=Settings)
    """Of these, the camera's mounting, the sensors and the target's mass are used."""
    sensors: Mapping[str, str] = field(default_factory=dict)
    """The folder, video or topic of each sensor, by its name."""
    truth: Truth | None = None
    truth_noise: TruthNoise | None = None
    limits: ErrorLimits | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """All that a report shows."""

    summary: Summary
    frames: tuple[FrameResult, ...]
    """One for each label, or each image of an unlabelled set, in the order in which they were run."""
    findings: tuple[Finding, ...]
    """What would explain errors that follow a pattern."""
    model: TargetModel
    diameter_m: float
    image_set: ImageSet
    """With its samples in the order of `frames`."""
    camera: Camera
    options: RunOptions
    alignment: Alignment | None = None
    """Of a laboratory's tracks: as fitted to the whole run, or as given."""

    @cached_property
    def bins(self) -> dict[str, tuple[ErrorBin, ...]]:
        """The labelled frames by "range", "view" and, if the labels give the Sun, "sun_angle"."""
        return bins_of(self.frames, self.model.mesh, self.diameter_m, self.camera)
