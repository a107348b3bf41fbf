"""The testimonies of one instant, weighed together: the vote, the range finders, the calibration and the one pose."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from berthsight.geometry.hinges import HingedPose
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.sensors.sensor import SensorFault
from berthsight.tracking.rig.calibration import Calibration
from berthsight.tracking.rig.finders import Beams, Finder
from berthsight.tracking.rig.fusion import Fused, fused
from berthsight.tracking.rig.jury import Finding, Jury
from berthsight.tracking.rig.records import Record
from berthsight.tracking.rig.testimony import Instant, Testimony
from berthsight.tracking.rig.voting import Vote, discord, fault_of, vote_of


class Outcome(NamedTuple):
    used: tuple[int, ...] = ()
    """The sensors that were read at this instant and are believed."""
    seen: Fused | None = None
    """What they give together."""
    disputed: bool = False
    faults: Mapping[int, SensorFault] = {}
    """Those of this instant alone. The jury keeps the ones that last."""


class Panel:
    """What lasts from one instant to the next."""

    def __init__(
        self, model: TargetModel, calibration: Calibration, mountings: Sequence[Pose], finders: Sequence[Finder]
    ) -> None:
        self.calibration, self.jury = calibration, Jury(len(mountings))
        self.offsets: dict[int, Array] = {}
        """For each sensor, the step from the rig's pose to where that sensor last had it."""
        self._model, self._mountings, self._finders = model, mountings, finders

    def weigh(self, records: Mapping[int, Record], ranges_m: Mapping[Finder, float], now: Instant) -> Outcome:
        """A record from before this instant has a vote, and no part in the pose."""
        hearing, calibration = _Hearing(self._model, self.calibration, records, ranges_m, now), self.calibration
        for finder, range_m in ranges_m.items():
            finder.note(range_m, hearing.heard[0].pose if hearing.heard else None)
        if not hearing.heard:
            return Outcome()
        present = {sensor for sensor, each in records.items() if each.track.time_s == now.time_s}
        if len(records) > len(hearing.heard) == 1 and records[hearing.heard[0].sensor].track.before is None:
            # A newcomer waits for one reading, by when another that has held the target may be able to check it.
            return Outcome(disputed=bool(present))
        if not (believed := self._believed(hearing, present, now)):
            return Outcome(disputed=bool(present))
        if against := self._gainsayers(hearing, believed):
            named = dict.fromkeys((*against, *(each.sensor for each in believed)), SensorFault.DISAGREES)
            return Outcome(disputed=bool(present), faults=named)
        sure = [each for each in believed if not records[each.sensor].report.marginal]
        believed = sure if any(each.freedoms == 6 and each.sensor in present for each in sure) else believed
        ranged, faults = (
            hearing.beams.weighed(hearing.fused(believed), len(believed), now.time_s) if ranges_m else ([], {})
        )
        if disputing := [each.sensor for each in self._finders if each.disputes(now.time_s)]:
            named = dict.fromkeys((*disputing, *(each.sensor for each in believed)), SensorFault.DISAGREES)
            return Outcome(disputed=True, faults=faults | named)
        if len(believed + ranged) > 1:
            calibration.learn(believed + ranged, now.time_s)
        self.offsets |= {each.sensor: each.effects @ calibration.biases for each in believed}
        if not (used := [each for each in believed if each.sensor in present]):
            return Outcome(faults=faults)
        used = sorted(used, key=lambda each: (each.freedoms < 6, each.sensor)) + ranged
        return Outcome(tuple(each.sensor for each in used), hearing.fused(used), faults=faults)

    def _believed(self, hearing: "_Hearing", present: set[int], now: Instant) -> list[Testimony]:
        """A winner that has lately been outvoted is left out, unless the rest need it and bear it out."""
        if len(hearing.heard) == 1 and not self.jury.faults:
            return hearing.heard
        finding = self.jury.decide([*map(hearing.vote, hearing.heard)], hearing.forecast, hearing.backing, now.time_s)
        self._name_faults(finding, now)
        self.jury.record(finding, present, now.time_s)
        winners = [each.testimony for each in finding.winners]
        clean = [each for each in winners if each.sensor not in self.jury.faults]
        if any(each.freedoms == 6 for each in clean):
            return clean
        return winners if clean or finding.confirmed else []

    def _gainsayers(self, hearing: "_Hearing", believed: list[Testimony]) -> list[int]:
        """Those too vague to vote that still rule the pose out, unless they are outnumbered.

        Nothing is held against anyone afterwards, since such sensors could never agree plainly enough to clear it.
        """
        if not (others := [each for each in hearing.unheard if each.sensor not in self.jury.faults]):
            return []
        votes = [*map(hearing.vote, believed)]
        against = [each.sensor for each in others if discord([*votes, hearing.vote(each)]) >= 1]
        return against if 2 * len(against) >= len(believed) + len(others) else []

    def _name_faults(self, finding: Finding, now: Instant) -> None:
        (winners, losers, _), faults = finding, self.jury.faults
        if winners and any(each.testimony.sensor not in faults for each in losers):
            # Before it was caught, it may have taught the others its lie.
            self.calibration.reset()
        reference = winners[0].testimony.pose if winners else now.forecast and now.forecast.pose
        for loser in losers:
            sensor = loser.testimony.sensor
            if winners:
                faults[sensor] = fault_of(loser, winners, self._mountings[sensor].translation, now.rates)
            faults.setdefault(sensor, SensorFault.DISAGREES)
            if reference:
                self.offsets[sensor] = reference.error_to(loser.testimony.pose)


class _Hearing:
    def __init__(
        self,
        model: TargetModel,
        calibration: Calibration,
        records: Mapping[int, Record],
        ranges_m: Mapping[Finder, float],
        now: Instant,
    ) -> None:
        self._model, self._calibration, self._records = model, calibration, records
        self._ranges_m, self._forecast = ranges_m, now.forecast
        self.heard = list(
            filter(None, (each.testimony_at(model, now.time_s, now.attitude) for each in records.values()))
        )
        voters = {each.sensor for each in self.heard}
        self.unheard = [
            each.carried_to(model, now.time_s, now.attitude)[0] for at, each in records.items() if at not in voters
        ]
        """Carried too far to show up a small lie."""
        self._misfit_m = max((each.report.misfit_m for each in records.values()), default=0.0)

    @cached_property
    def beams(self) -> Beams:
        poses = [each.testimony.pose for each in self._records.values()]
        hinged = next((each for each in poses if isinstance(each, HingedPose)), poses[0])
        return Beams(self._model, self._calibration, self._ranges_m, self._misfit_m, hinged)

    def vote(self, each: Testimony) -> Vote:
        misfit_rad = self._misfit_m / self._records[each.sensor].report.spread_m
        return vote_of(each, self.heard[0].pose, self._misfit_m, misfit_rad)

    def forecast(self) -> Vote | None:
        if self._forecast is None or self._forecast.disputed:
            return None
        first, information = self.heard[0], np.linalg.inv(self._forecast.covariance)
        return self.vote(first._replace(pose=self._forecast.pose, information=information, effects=0 * first.effects))

    def backing(self, party: Sequence[Vote]) -> int:
        return self.beams.backing(self.fused([each.testimony for each in party])) if self._ranges_m else 0

    def fused(self, testimonies: Sequence[Testimony]) -> Fused:
        return fused(testimonies, self._calibration, self._model.mesh.radius)
