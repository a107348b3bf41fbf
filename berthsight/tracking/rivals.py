"""The poses in the running for one object, and how their evidence adds up over frames."""

import math
from typing import NamedTuple

from berthsight.geometry.rotations import angle_between
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.tracking.monitor import views_in
from berthsight.tracking.track import Moment, Track
from berthsight.vision.measurement import Hints, Measurement, Stage
from berthsight.vision.verification.posterior import Candidate
from berthsight.vision.verification.symmetry import same_image
from berthsight.vision.verification.verifier import AGAINST_PRIOR, Verifier

# A near symmetry within the first log-odds of the leader is followed as a rival, until it trails by the second.
_WORTH_FOLLOWING, BEATEN = 3.5, 5.5
# A whole sequence would rest on one frame. So below this probability, its first symmetry test is on equal terms.
_BEYOND_DOUBT = 0.995
# Evidence grows only as the target turns, up to so many views. A turn under the angle is the fit's own noise, and even
# then a frame has the weight.
_MOST_VIEWS, _STILL_RAD, _LEAST_WEIGHT = 9.0, math.radians(0.7), 0.15


class Running(NamedTuple):
    tracks: tuple[Track, ...]
    """Best first."""
    found_s: float
    credit: float = AGAINST_PRIOR
    """The log-odds by which the leader starts ahead of a near symmetry."""
    views: float = 1.0


def running_from(model: TargetModel, found: Measurement, time_s: float, attitude: Array | None) -> Running:
    """What a search found, valid or ambiguous."""
    assert found.pose is not None
    # No motion can tell an exact symmetry from the leader, so only the other rivals are worth following.
    rivals = [rival for rival in found.rivals if not same_image(model, rival.pose, found.pose)][:3]
    leads = [math.log(max(rival.probability, 1e-9) / found.probability) for rival in rivals]
    others = (Track(rival.pose, time_s, attitude, lead=lead) for rival, lead in zip(rivals, leads, strict=True))
    unproven = found.valid and found.probability < _BEYOND_DOUBT and found.stage is not Stage.PRIOR
    return Running(
        (Track(found.pose, time_s, attitude, found.covariance, seeming_m=found.tolerance_m or 0.0), *others),
        time_s,
        AGAINST_PRIOR * (not unproven),
    )


def symmetric_rival(
    model: TargetModel, running: Running, now: Moment, holder: Candidate
) -> list[tuple[Track, Candidate]]:
    """The best near symmetry, if it explains this frame well enough to cast doubt on a lone track."""
    verifier = Verifier(model, now.pyramid, Hints(sun_camera=now.hints.sun_camera))
    verifier.candidates.append(holder)
    verifier.add_symmetric_rivals(2)
    for best in (each for each in verifier.distinct() if not same_image(model, each.pose, holder.pose)):
        gain = _lead(model, best, holder)
        if gain - running.credit > -_WORTH_FOLLOWING:
            return [
                (Track(best.pose, running.tracks[0].time_s, now.attitude, lead=gain, handicap=running.credit), best)
            ]
    return []


def weighed(
    model: TargetModel, views: float, found: list[tuple[Track, Candidate]]
) -> tuple[float, list[float], list[float]]:
    """The views so far, and each track's `lead` and log-odds with this frame's candidate for it taken in."""
    first, held = found[0]
    turn = angle_between(first.pose.rotation, held.pose.rotation)
    novelty = min(views_in(0.0, turn), 1.0) if turn > _STILL_RAD else 0.0
    views = min(views + novelty, _MOST_VIEWS) if len(found) > 1 else 1.0
    weight = max(novelty / views, _LEAST_WEIGHT)
    leads = [(1 - weight) * (track.lead - first.lead) + weight * _lead(model, each, held) for track, each in found]
    return (
        views,
        leads,
        [lead * math.sqrt(views) - track.handicap for lead, (track, _) in zip(leads, found, strict=True)],
    )


def _lead(model: TargetModel, one: Candidate, other: Candidate) -> float:
    """Ranks by different weights share no zero, but the odds of a fit do."""
    if one.close == other.close:
        return one.rank(model.calibration) - other.rank(model.calibration)
    return one.fit_odds(model.calibration) - other.fit_odds(model.calibration)
