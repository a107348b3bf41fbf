"""The rungs of the ladder: looking near a track for a better pose, and fitting the best precisely."""

from berthsight.fitting.edges.refinement import merit
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel, without_network
from berthsight.tracking.following import Fitted, fit_or_failure, unflipped
from berthsight.tracking.monitor import Check
from berthsight.tracking.track import Moment, Track
from berthsight.vision.measurement import PRIOR_RAD, FailedTest, Hints, Stage
from berthsight.vision.proposals import SETTLED_ODDS
from berthsight.vision.search.cascade import better_nearby
from berthsight.vision.search.hypotheses import Hypotheses, Sight
from berthsight.vision.verification.posterior import Candidate
from berthsight.vision.verification.symmetry import same_answer
from berthsight.vision.verification.verifier import Verifier

# The tilts that are tried by themselves, and with a verification.
_NEAR_TILTS_RAD, _WIDE_TILTS_RAD = (0.07,), (0.07, 0.14, 0.22)
# The reach of a look all round. It is doubled after so many seconds at a rate that nobody knows.
_REACH_RAD, _UNKNOWN_RATE_S = 0.75 * PRIOR_RAD, 0.5
# The share of what makes a different answer that counts as a slip.
_SLIP_SHARE = 0.2


def has_slipped(model: TargetModel, held: Pose, better: Pose) -> bool:
    return not same_answer(model, held, better, _SLIP_SHARE)


def withstands_tilts(model: TargetModel, now: Moment, own: Fitted) -> bool:
    """Tilts are fitted on the stored views, which do not serve at close range."""
    return not (own.drawing.close or len(_tilts(model, now, own, _NEAR_TILTS_RAD)))


def _tilts(model: TargetModel, now: Moment, own: Fitted, tilts_rad: tuple[float, ...]) -> Hypotheses:
    return better_nearby(model, Sight(now.pyramid), own.fit.pose, own.fit.covariance, tilts_rad)


def poses_near(
    model: TargetModel, track: Track, now: Moment, start: Pose, own: Fitted | None, check: Check
) -> tuple[TargetModel, list[Candidate]]:
    """The model that verified them, and the poses, best first. As in a search, a clear frame is spared the network."""
    tilts = Hypotheses.of([]) if own is None or own.drawing.close else _tilts(model, now, own, _WIDE_TILTS_RAD)
    spared = model.network is not None and own is not None and check < Check.ALL_ROUND and not own.drawing.close
    for judge in (without_network(model), model) if spared else (model,):
        verifier = Verifier(judge, now.pyramid, Hints(start, sun_camera=now.hints.sun_camera))
        verifier.add(tilts, Stage.TRACK, 2)
        if own and (held := verifier.verify(own.pose, Stage.TRACK, own.drawing.edges.points)):
            verifier.candidates.append(held)
        if check >= Check.ALL_ROUND:
            blind = now.forecast is None and now.time_s - track.time_s > _UNKNOWN_RATE_S
            verifier.add_around(start, _REACH_RAD * (1 + blind), Stage.TRACK, 3)
        found = verifier.distinct()
        if len(found) == 1 and verifier.fit_odds_alone() > SETTLED_ODDS:
            break
    return judge, found


def refitted(
    model: TargetModel, track: Track, now: Moment, candidates: list[Candidate], own: Fitted | None
) -> tuple[Candidate, Fitted] | FailedTest:
    """The best of the first few candidates whose precise fit the edges constrain, or what the first one failed."""
    failures = []
    track = track._replace(drawing=own.drawing, unswept_views=own.unswept_views) if own else track
    for candidate in candidates[:3]:
        if own and candidate.pose is own.pose:
            return candidate, own
        other = fit_or_failure(model, track, now, unflipped(track, candidate.pose))
        # Verification's own fits are too coarse to choose between poses this close.
        if own and same_answer(model, own.pose, candidate.pose, 1.0 if own.drawing.close else _SLIP_SHARE):
            better = isinstance(other, Fitted) and merit(model, other.fit) > merit(model, own.fit) and other
            return candidate, better or own
        if isinstance(other, Fitted):
            return candidate, other
        failures.append(other)
    return failures[0]
