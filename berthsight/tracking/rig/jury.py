"""Whom to believe when sensors disagree, and how long one that was outvoted is left out."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from berthsight.sensors.sensor import SensorFault
from berthsight.tracking.rig.voting import Vote, discord, largest_parties

# A sensor is left out for as long as it disagreed, up to this many seconds. One that owes that long is never believed alone.
_LONGEST_S = 10.0
# Below this discord sensors plainly agree. Only such time counts towards what a sensor owes.
_PLAINLY = 0.35
# A dispute is sudden if they plainly agreed within this many seconds. No one reading stands for longer than that either.
_SUDDEN_S = 2.5


class Finding(NamedTuple):
    winners: tuple[Vote, ...]
    """Those that agree, and are believed. None, in a dispute that nothing settles."""
    losers: tuple[Vote, ...]


class Jury:
    def __init__(self, sensors: int) -> None:
        self.faults: dict[int, SensorFault] = {}
        """Of the sensors that are being left out."""
        self._owed_s, self._heard_s, self._agreed_s = [0.0] * sensors, [-math.inf] * sensors, -math.inf

    def decide(
        self, votes: Sequence[Vote], forecast: Callable[[], Vote | None], backing: Callable[[Sequence[Vote]], int], time_s: float
    ) -> Finding:
        """A majority wins. Between equals there count in turn: the range finders that `backing` gives for each, a clean
        record, and the filter's forecast. That has followed them both, so it can only tell which has just jumped.
        """
        parties = largest_parties(votes)
        if len(parties) > 1:
            parties = _best(parties, backing)
            parties = _best(parties, lambda party: -sum(self._owed_s[each.testimony.sensor] for each in party))
        if len(parties) > 1 and time_s - self._agreed_s < _SUDDEN_S and (foreseen := forecast()):
            parties = _best(parties, lambda party: discord([*party, foreseen]) < 1)
        winners = parties[0] if len(parties) == 1 else ()
        if len(winners) == 1 and self._owed_s[winners[0].testimony.sensor] >= _LONGEST_S and not self._cleared(winners, votes, backing):
            winners = ()
        return Finding(winners, tuple(each for each in votes if not any(each is other for other in winners)))

    def record(self, finding: Finding, present: set[int], time_s: float) -> None:
        """`present` are the sensors that were read at this time."""
        plain = discord(finding.winners) < _PLAINLY
        if plain and len(finding.winners) > 1:
            self._agreed_s = time_s
        for votes, sign in ((finding.losers, 1.0), (finding.winners, -1.0 * plain)):
            for sensor in (each.testimony.sensor for each in votes if each.testimony.sensor in present):
                span_s, self._heard_s[sensor] = min(time_s - self._heard_s[sensor], _SUDDEN_S), time_s
                self._owed_s[sensor] = min(max(self._owed_s[sensor] + sign * span_s, 0.0), _LONGEST_S)
                if not self._owed_s[sensor]:
                    self.faults.pop(sensor, None)

    def _cleared(self, winners: Sequence[Vote], votes: Sequence[Vote], backing: Callable[[Sequence[Vote]], int]) -> bool:
        """Whether a range finder has just taken a lone sensor's side against another."""
        return len(votes) > 1 and backing(winners) > 0


def _best(parties: list[tuple[Vote, ...]], score: Callable[[tuple[Vote, ...]], float]) -> list[tuple[Vote, ...]]:
    if len(parties) < 2:
        return parties
    scores = [score(party) for party in parties]
    return [party for party, each in zip(parties, scores, strict=True) if each == max(scores)]
