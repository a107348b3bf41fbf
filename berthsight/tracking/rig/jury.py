"""Whom to believe when sensors disagree, and how long one that was outvoted is left out."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from berthsight.sensors.sensor import SensorFault
from berthsight.tracking.rig.records import STANDS_S
from berthsight.tracking.rig.voting import Vote, discord, largest_parties

# A sensor is left out until others have borne it out for as long as it disagreed, up to this many seconds.
_LONGEST_S = 10.0
# Below this discord sensors plainly agree. Only such time counts towards what a sensor owes.
_PLAINLY = 0.35


class Finding(NamedTuple):
    winners: tuple[Vote, ...]
    """Those that agree, and are believed. None, in a dispute that nothing settles."""
    losers: tuple[Vote, ...]
    confirmed: bool
    """Whether the winners plainly agree with each other, or a range finder has taken their side."""


class Jury:
    def __init__(self, sensors: int) -> None:
        self.faults: dict[int, SensorFault] = {}
        """Of the sensors that are being left out."""
        self.afresh: set[int] = set()
        """Those of them that have found the target by a search of their own since they last disagreed."""
        self._firmly: set[int] = set()
        """Those of them that have disagreed when two testimonies were firm. Only such agreement clears them."""
        self._owed_s, self._heard_s, self._agreed_s = [0.0] * sensors, [-math.inf] * sensors, -math.inf

    def decide(
        self,
        votes: Sequence[Vote],
        forecast: Callable[[], Vote | None],
        backing: Callable[[Sequence[Vote]], int],
        time_s: float,
    ) -> Finding:
        """A majority wins. Between equals, a clean record does; or a range finder that backs one and gainsays the rest;
        or the filter's forecast. That has followed them all, so it can only tell which has just jumped.
        """
        parties, backed = largest_parties(votes), False
        if len(parties) > 1:
            parties = _those(parties, lambda party: not any(self._owed_s[each.testimony.sensor] for each in party))
        if len(parties) > 1:
            verdicts = [backing(party) for party in parties]
            if backed := sorted(verdicts) == [-1] * (len(parties) - 1) + [1]:
                parties = [parties[verdicts.index(1)]]
        if len(parties) > 1 and time_s - self._agreed_s < STANDS_S and (foreseen := forecast()):
            parties = _those(parties, lambda party: discord([*party, foreseen]) < 1)
        winners = parties[0] if len(parties) == 1 else ()
        losers = tuple(each for each in votes if not any(each is other for other in winners))
        firm = sum(not each.testimony.vague for each in winners)
        return Finding(winners, losers, backed or (firm > 1 and discord(winners) < _PLAINLY))

    def record(self, finding: Finding, present: set[int], time_s: float) -> None:
        """`present` are the sensors that were read at this time."""
        if finding.confirmed and not finding.losers:
            self._agreed_s = time_s
        losers = {each.testimony.sensor for each in finding.losers}
        if sum(not each.testimony.vague for each in (*finding.winners, *finding.losers)) > 1:
            self._firmly |= losers
        # Slow sensors that are read by turns are never firm together, so evidence that can blame them must clear them.
        cleared = self.faults.keys() - self._firmly
        if cleared and not (len(finding.winners) > 1 and discord(finding.winners) < _PLAINLY):
            cleared = set()
        for sensor in (each.testimony.sensor for each in (*finding.losers, *finding.winners)):
            sign = 1.0 if sensor in losers else -1.0 * (finding.confirmed or sensor in cleared)
            if sensor not in present and (sign <= 0 or self._owed_s[sensor]):
                continue
            span_s, self._heard_s[sensor] = min(max(time_s - self._heard_s[sensor], 1e-3), STANDS_S), time_s
            self._owed_s[sensor] = min(max(self._owed_s[sensor] + sign * span_s, 0.0), _LONGEST_S)
            if not self._owed_s[sensor]:
                self.faults.pop(sensor, None)
        self._firmly &= self.faults.keys()
        self.afresh &= self.faults.keys() - losers


def _those(parties: list[tuple[Vote, ...]], test: Callable[[tuple[Vote, ...]], bool]) -> list[tuple[Vote, ...]]:
    """All of them, if none passes."""
    return [party for party in parties if test(party)] or parties
