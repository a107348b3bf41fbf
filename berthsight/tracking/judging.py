"""One frame for the poses in the running: predict, fit, and judge by whatever check the monitor asks for."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from scipy.special import expit

from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.tracking import monitor
from berthsight.tracking.anchoring import Held, held_by, landmarks_lead, with_edges
from berthsight.tracking.checks import has_slipped, poses_near, refitted, withstands_tilts
from berthsight.tracking.following import Fitted, departure, fitted_from, taken
from berthsight.tracking.monitor import Check, Integrity
from berthsight.tracking.rivals import BEATEN, Running, symmetric_rival, weighed
from berthsight.tracking.track import Anchors, Moment, Track, expected_pose, expected_poses, new_views
from berthsight.vision.joint_fit import looseness, vetted
from berthsight.vision.measurement import FailedTest, Measurement, Reason, Stage, refusal
from berthsight.vision.verification.angles import with_angles, with_reported_angles
from berthsight.vision.verification.bus_check import bus_firmness, bus_standard
from berthsight.vision.verification.posterior import VALID_PROBABILITY, Candidate, Posterior, lead_of
from berthsight.vision.verification.symmetry import exact_symmetric_poses, same_image
from berthsight.vision.verification.verifier import AGAINST_PRIOR

# Below these log-odds of a fit, no record of a track's makes a pose worth fitting precisely.
_HOPELESS = -5.0
# Landmarks stand in for failing edges only once the two have agreed for so many views. New ones may be on an occluder.
_PROVEN_VIEWS = 0.4


class Verdict(NamedTuple):
    measurement: Measurement
    running: Running | None = None
    """None if the frame gave no pose."""
    review: Callable[[], Running] | None = None
    """A check that can wait until the answer has gone. It gives what takes the place of `running`."""
    checked: bool = True
    """Whether the pose may be far from the predicted one."""
    held: Held | None = None
    own: Fitted | None = None


def judge(model: TargetModel, running: Running, now: Moment) -> Verdict:
    leader = running.tracks[0]
    if leader.integrity is None or len(running.tracks) > 1:
        return _examined(model, running, now, None, Check.ALL_ROUND if running.credit else Check.SYMMETRY)
    if (anchors := leader.anchors) is None:
        return _by_edges(model, running, now)
    if landmarks_lead(leader):
        return _by_landmarks(model, running, now, anchors) or _by_edges(model, running, now)
    found = (verdict := _by_edges(model, running, now)).measurement
    # Landmarks would follow a rival as well as the track, so they cannot choose between the two.
    if found.reason is Reason.AMBIGUOUS or anchors.proven_views < _PROVEN_VIEWS:
        return verdict
    if not found.valid:
        return _by_landmarks(model, running, now, anchors) or verdict
    # A blurred or half hidden frame verifies poorly, which says little against a pose that landmarks have kept hold of.
    weakened = verdict.checked and found.probability < 1 / (1 + anchors.integrity.odds)
    if weakened and found.pose and (other := _by_landmarks(model, running, now, anchors)) and (held := other.held):
        surer = other.measurement.probability > found.probability
        return other if surer and held.own and not has_slipped(model, held.pose, found.pose) else verdict
    return verdict


def _by_edges(model: TargetModel, running: Running, now: Moment) -> Verdict:
    leader = running.tracks[0]
    assert leader.integrity is not None
    starts = expected_poses(model, leader, now)
    if (own := fitted_from(model, leader, now, *starts)) is None:
        return _examined(model, running, now, None, Check.ALL_ROUND)
    jump_rad, miss = departure(starts[0], own)
    health = monitor.advanced(model, leader.integrity, own.evidence, new_views(leader, now), jump_rad)
    check = monitor.check_due(health, before_the_answer=True)
    if check is Check.TILTS and withstands_tilts(model, now, own):
        health, check = monitor.passed(health, check), None
    probability = 1 / (1 + math.exp(-monitor.right_odds(health, own.evidence.looseness)))
    if check is not None or probability < VALID_PROBABILITY:
        return _climbed(model, running, now, own, check or Check.VERIFY)
    track = taken(model, leader, now, own, miss, health)
    after, due = running._replace(tracks=(track,)), monitor.check_due(health, before_the_answer=False)
    review = None if due is None else partial(_reviewed, model, running, after, now, own, due)
    found = Measurement(True, Reason.NONE, probability, own.pose, track.covariance, Stage.TRACK)
    return Verdict(_finished(model, found, track), after, review, False, None, own)


def _by_landmarks(model: TargetModel, running: Running, now: Moment, anchors: Anchors) -> Verdict | None:
    """Verification cannot judge a frame that only landmarks hold. What ends such a track is its growing covariance."""
    leader = running.tracks[0]
    if not ((held := held_by(anchors, model, leader, now)) and (held := with_edges(model, leader, now, held))):
        return None
    pose, covariance, sighting, _, _, own = held
    health = monitor.steadied(anchors.integrity, own and own.evidence, new_views(leader, now))
    probability = float(expit(monitor.right_odds(health, looseness(model, pose, covariance))))
    if probability < VALID_PROBABILITY:
        return None
    if own:
        track = taken(model, leader, now, own._replace(pose=pose), 0.0, health)._replace(covariance=covariance)
    else:
        unseen, owing = (math.inf,) * len(model.hinges), health._replace(owed=Check.ALL_ROUND)
        track = Track(pose, now.time_s, now.attitude, covariance, leader.drawing, owing, 0.0, unseen)
        track = track._replace(before=Track(*leader[:3]), lags=True, anchors=anchors, seeming_m=leader.seeming_m)
    found = Measurement(True, Reason.NONE, probability, pose, covariance, Stage.TRACK, landmarks_px=sighting.pixels())
    may_be_far = own is None or leader.integrity is None or leader.integrity.owed is not None
    return Verdict(_finished(model, found, track), running._replace(tracks=(track,)), None, may_be_far, held, own)


def settled(model: TargetModel, running: Running, now: Moment, probability: float) -> Running:
    """Learn how well a valid pose fits the frame that it was found in, so that the next can be judged by that."""
    leader = running.tracks[0]
    if (own := fitted_from(model, leader, now, _start(model, leader, now))) is None:
        return running
    health = monitor.begun(model, own.evidence, probability)
    return running._replace(tracks=(taken(model, leader, now, own, math.inf, health),))


def in_doubt(running: Running) -> Running:
    """After a frame that it failed. No later one is answered without a look all round."""
    leader, *others = running.tracks
    health = leader.integrity and monitor.doubted(leader.integrity, Check.ALL_ROUND)
    return running._replace(tracks=(leader._replace(integrity=health), *others))


def _start(model: TargetModel, track: Track, now: Moment) -> Pose:
    return with_angles(model, now.pyramid, expected_pose(model, track, now))


def _finished(model: TargetModel, found: Measurement, track: Track) -> Measurement:
    found = replace(found, tolerance_m=track.seeming_m) if track.seeming_m else found
    size_px = track.drawing.edges.size_px if track.drawing else math.inf
    return vetted(model, with_reported_angles(model, found, track.angle_variances), size_px)


def _climbed(model: TargetModel, running: Running, now: Moment, own: Fitted, check: Check) -> Verdict:
    """A fit that verification does not leave valid, and where it is, has slipped by who knows how much."""
    verdict = _examined(model, running, now, own, check)
    pose = verdict.measurement.pose
    if check < Check.ALL_ROUND and not (verdict.measurement.valid and pose and not has_slipped(model, own.pose, pose)):
        return _examined(model, running, now, own, Check.ALL_ROUND)
    return verdict


def _reviewed(model: TargetModel, before: Running, after: Running, now: Moment, own: Fitted, check: Check) -> Running:
    """A review can only pass the track, or have the next frame checked before its answer."""
    track = after.tracks[0]
    if check is Check.TILTS and track.integrity and withstands_tilts(model, now, own):
        return after._replace(tracks=(track._replace(integrity=monitor.passed(track.integrity, check)),))
    found, running, *_ = _examined(model, before, now, own, max(check, Check.VERIFY))
    if running and found.pose and running.tracks[0].integrity and not has_slipped(model, own.pose, found.pose):
        return running
    # Landmarks may carry a track through frames that cannot be verified, but not past a better pose.
    return in_doubt(after._replace(tracks=(track._replace(anchors=None),)) if found.pose else after)


def _examined(model: TargetModel, running: Running, now: Moment, own: Fitted | None, check: Check) -> Verdict:
    """Weigh all the evidence for each track. `own` is a lone track's fit. Being predicted earns a pose nothing."""
    found: list[tuple[Track, Candidate]] = []
    nearby: list[list[Candidate]] = []
    holder, alone = running.tracks[0], now._replace(forecast=None)
    for track in running.tracks:
        then = now if track is holder else alone
        verifier, near = poses_near(model, track, then, _start(model, track, then), own, check)
        if near and not any(same_image(model, near[0].pose, other.pose) for _, other in found):
            found.append((track, near[0]))
            nearby.append(near)
    if (odds := max((each.fit_odds(verifier.calibration, 1.0) for _, each in found), default=-math.inf)) < _HOPELESS:
        return Verdict(refusal(Reason.POOR_FIT if found else Reason.NO_TARGET, "fit", expit(odds), VALID_PROBABILITY))
    if check is Check.SYMMETRY and len(running.tracks) == 1 and found[0][1].fit_odds(model.calibration, 0.5) > 0:
        found += (rival := symmetric_rival(model, running, now, found[0][1]))
        nearby += [[each] for _, each in rival]
        running = running._replace(credit=AGAINST_PRIOR)
    views, leads, ranks = weighed(verifier, running.views, found)
    first, *others = sorted(range(len(found)), key=ranks.__getitem__, reverse=True)
    leader = found[first][0]
    then, own = (now, own) if leader is holder else (alone, None)
    if isinstance(chosen := refitted(model, leader, then, nearby[first], own), FailedTest):
        return Verdict(Measurement(False, Reason.POOR_FIT, failed_test=chosen))
    candidate, best = chosen
    jump_rad, miss = departure(expected_pose(model, leader, then), best)
    health: Integrity | None = None
    if leader.integrity:
        health = monitor.advanced(model, leader.integrity, best.evidence, new_views(leader, now), jump_rad)
        health = monitor.verified(model, health, best.evidence, check, candidate.fit_odds(verifier.calibration, 0.5))
        odds = monitor.right_odds(health, best.evidence.looseness)
    else:
        odds = candidate.fit_odds(verifier.calibration, lead_of([ranks[each] for each in (first, *others)]))
    # Only the past of a track that has been valid can tell it from an exact symmetry.
    alike = [] if health else exact_symmetric_poses(model, best.pose)
    poses = [best.pose, *(found[each][1].pose for each in others), *alike]
    posterior = Posterior.of(
        poses, [ranks[each] for each in (first, *others, *[first] * len(alike))], odds, Stage.TRACK
    )
    standard = leader.least_firmness
    if posterior.reason is Reason.NONE:
        standard = bus_standard(model, now.pyramid, best.drawing.edges, best.pose, standard)
    if posterior.reason not in (Reason.NONE, Reason.AMBIGUOUS):
        return Verdict(Measurement(False, Reason.POOR_FIT, failed_test=posterior.failed_test))
    if standard == math.inf:
        firmness = bus_firmness(model, now.pyramid, best.drawing.edges, best.pose)
        return Verdict(refusal(Reason.POOR_FIT, "bus_firmness", firmness, leader.least_firmness))
    overtaken = holder.integrity is not None and leader is not holder
    if health is None and posterior.reason is Reason.NONE and not overtaken:
        health = monitor.begun(model, best.evidence, float(expit(odds)))
    track = taken(model, leader._replace(lead=leads[first], least_firmness=standard), now, best, miss, health)
    rivals = [
        Track(found[each][1].pose, now.time_s, now.attitude, lead=leads[each], handicap=found[each][0].handicap)
        for each in others
        if ranks[each] > ranks[first] - BEATEN
    ]
    assert track.covariance is not None
    measurement = _finished(model, posterior.measurement(model, best.pose, track.covariance), track)
    if overtaken:
        # A change to a rival is never passed over in silence.
        measurement = replace(measurement, valid=False, reason=Reason.AMBIGUOUS, failed_test=FailedTest("overtaken"))
    return Verdict(measurement, running._replace(tracks=(track, *rivals), views=views), own=best)
