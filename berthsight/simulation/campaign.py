"""Dispersed runs of one scenario, each through pixels and gRPC, on every core or on a cluster."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

from berthsight.answer import Answer
from berthsight.evaluation.parallel import ordered_map
from berthsight.frame import Frame
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.reporting.overlay import draw_overlay
from berthsight.simulation.dispersion import dispersed
from berthsight.simulation.flight import Flight, Watcher
from berthsight.simulation.flight_log import FlightLog, Sample
from berthsight.simulation.link import ServiceLink
from berthsight.simulation.mission import Mission, prepare
from berthsight.simulation.perfect import PerfectLink
from berthsight.simulation.rig import synthetic_camera
from berthsight.simulation.scenario import Scenario

_MOST_PICTURES = 9


@dataclass(eq=False)
class Campaign:
    """Call it with a run's number to fly that run. The same seed and number always give the same flight."""

    scenario: Scenario
    model: TargetModel
    seed: int = 0
    pictures: bool = False
    """Whether each log is to carry a few overlays."""

    @cached_property
    def mission(self) -> Mission:
        """Before any run's dispersions."""
        model = self.model
        fittings = model.ports, model.hinges, model.tolerances_m, model.markers
        return prepare(self.scenario, model.mesh, model.distance_field, *fittings)

    def __call__(self, run: int, watch: Watcher | None = None) -> FlightLog:
        mission, album = dispersed(self.mission, self.seed, run), _Album()
        flight = Flight(mission, synthetic_camera(mission, mission.instruments[0]), self.seed, run)

        def see(frame: Frame, answer: Answer | None, sample: Sample) -> None:
            album.offer(frame, answer, sample)
            if watch is not None:
                watch(frame, answer, sample)

        log = flight.fly(ServiceLink(self.model, self.mission, flight.clock), see)
        if not self.pictures:
            return log
        pictures = ((_caption(sample), self.overlay(frame, answer)) for frame, answer, sample in album.chosen())
        return replace(log, pictures=tuple(pictures))

    def on_perfect_navigation(self, run: int) -> FlightLog:
        """The same start and thrusters, with guidance handed the truth."""
        flight = Flight(dispersed(self.mission, self.seed, run), None, self.seed, run)
        return flight.fly(PerfectLink(self.mission, flight.clock, flight.world_at))

    def fly(self, runs: range, jobs: int | None = None, cluster: str | None = None) -> Iterator[FlightLog]:
        """The runs of these numbers, in order. A scenario that cannot be flown is refused before the first."""
        label = f"Flying {self.mission.scenario.name}"
        return ordered_map(self, runs, label=label, jobs=jobs, cluster=cluster)

    def overlay(self, frame: Frame, answer: Answer) -> Array:
        mission, caption = self.mission, f"{frame.time_s:.1f} s"
        assert frame.image is not None
        return draw_overlay(
            frame.image,
            self.model,
            mission.camera,
            answer.measurement,
            port=mission.port,
            advice=answer.advice,
            caption=caption,
            sighting=answer.sighting,
        )


@dataclass
class _Album:
    """Keeps frames evenly spread over a flight of unknown length, and the last one."""

    _kept: list[tuple[Frame, Answer, Sample]] = field(default_factory=list)
    _last: list[tuple[Frame, Answer, Sample]] = field(default_factory=list)
    _count: int = 0
    _every: int = 1

    def offer(self, frame: Frame, answer: Answer | None, sample: Sample) -> None:
        if answer is None or frame.image is None:
            return
        self._kept += self._last if (self._count - 1) % self._every == 0 else []
        self._last, self._count = [(frame, answer, sample)], self._count + 1
        if len(self._kept) == 4 * _MOST_PICTURES:
            self._kept, self._every = self._kept[::2], 2 * self._every

    def chosen(self) -> list[tuple[Frame, Answer, Sample]]:
        picks = {index * len(self._kept) // (_MOST_PICTURES - 1) for index in range(_MOST_PICTURES - 1)}
        return [shot for index, shot in enumerate(self._kept) if index in picks] + self._last


def _caption(sample: Sample) -> str:
    return f"{sample.time_s:.0f} s, {str(sample.phase).replace('_', ' ')}, {sample.distance_m:.2f} m from port to port"
