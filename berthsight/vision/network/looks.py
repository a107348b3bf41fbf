"""The network's looks at one frame. They are its whole cost, so poses that lie near each other share one."""

from collections.abc import Iterable
from dataclasses import dataclass

from berthsight.fitting.edges.refinement import overflows
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.vision.network.belief import Belief, believe
from berthsight.vision.network.crop import Aim, cut_crop
from berthsight.vision.network.solving import best_poses
from berthsight.vision.search.cascade import Mapper
from berthsight.vision.search.hypotheses import Hypotheses

# Quarter-turns that a look averages: in a search, and where a track is only being checked.
SEARCH_TURNS, CHECK_TURNS = 4, 2
# A look serves the poses whose own would be within this gap of it, and within the second once they have been fitted.
_SERVES, _STILL_SERVES = 0.3, 0.45


@dataclass(frozen=True, eq=False)
class Look:
    belief: Belief
    poses: Hypotheses
    """What the network itself makes of the crop, best first."""


class Looks:
    def __init__(self, model: TargetModel, pyramid: Pyramid, mapper: Mapper = map, turns: int = CHECK_TURNS) -> None:
        self._model, self._pyramid, self._mapper, self._turns = model, pyramid, mapper, turns
        self.taken: list[Look] = []

    def cover(self, poses: Iterable[Pose]) -> list[Look]:
        """Take, keep and return the looks that these poses still need. One thread at a time may call it."""
        if self._model.network is None:
            return []
        camera, aims = self._pyramid.camera, [look.belief.aim for look in self.taken]
        for aim in (Aim.at(self._model, pose) for pose in poses if not overflows(self._model, camera, pose)):
            if not any(aim.gap_to(other) < _SERVES for other in aims):
                aims.append(aim)
        fresh = list(self._mapper(self._look, aims[len(self.taken) :]))
        self.taken += fresh
        return fresh

    def about(self, pose: Pose) -> Look:
        """The look to judge a pose by. A new one is not kept, or the answer would depend on the order of threads."""
        aim = Aim.at(self._model, pose)
        nearest = min(self.taken, key=lambda look: aim.gap_to(look.belief.aim), default=None)
        return nearest if nearest and aim.gap_to(nearest.belief.aim) < _STILL_SERVES else self._look(aim)

    def at(self, pose: Pose) -> Look:
        """A new look, aimed exactly at a pose. It is not kept either."""
        return self._look(Aim.at(self._model, pose))

    def poses(self) -> Hypotheses:
        return sum((look.poses for look in self.taken), Hypotheses.of([]))

    def glance(self, aims: list[Aim]) -> list[Belief]:
        """Each in one turn only, for finding where to look."""
        return list(self._mapper(lambda aim: believe(self._model, cut_crop(self._pyramid, aim), aim, 1), aims))

    def _look(self, aim: Aim) -> Look:
        belief = believe(self._model, cut_crop(self._pyramid, aim), aim, self._turns)
        return Look(belief, best_poses(self._model, belief))
