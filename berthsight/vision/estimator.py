"""One frame in, one measurement out."""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from berthsight.errors import InputError
from berthsight.fitting.edges.refinement import (
    draw_edges,
    draw_to_fit,
    is_close,
    is_constrained,
    polish,
    seeming_tolerance_m,
    true_covariance,
    with_tolerance,
)
from berthsight.fitting.edges.sharpness import blur_at, places_of
from berthsight.fitting.markers import Corners
from berthsight.fitting.pyramid import Pyramid, read_only
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.geometry.rim import rim_views
from berthsight.models.appendages import fixed_appendages
from berthsight.models.model import TargetModel, without_network
from berthsight.numerics.arrays import Array
from berthsight.vision.hot_pixels import without_hot_pixels
from berthsight.vision.images import contrast_of
from berthsight.vision.joint_fit import EdgePose, jointly, unconstrained, vetted
from berthsight.vision.markers.reading import read_markers
from berthsight.vision.markers.weighing import by_markers, with_markers
from berthsight.vision.measurement import SMALLEST_TARGET_PX, FailedTest, Hints, Measurement, Method, Reason, refusal
from berthsight.vision.network.source import from_everywhere, from_looks, from_salient_places
from berthsight.vision.proposals import ProposalSource, Search, propose
from berthsight.vision.rim_search import search_to_the_rim
from berthsight.vision.search.cascade import Mapper
from berthsight.vision.search.sources import from_edges, from_prior
from berthsight.vision.signature.method import measure_by_signature
from berthsight.vision.signature.outline import trace_outline
from berthsight.vision.signature.source import from_signature
from berthsight.vision.smear import without_smear
from berthsight.vision.verification.angles import angle_variances, are_as_stored, with_angles, with_reported_angles
from berthsight.vision.verification.bus_check import FIRM, bus_firmness, parts_disagree
from berthsight.vision.verification.posterior import VALID_PROBABILITY, Posterior
from berthsight.vision.verification.symmetry import same_answer
from berthsight.vision.verification.verifier import Verifier

Pause = Callable[[], None]
"""Called between the steps of a search, a few milliseconds apart. It may block, to let other work go first."""
SearchSlot = Callable[[], AbstractContextManager[Pause | None]]
"""Entered round a search, to which it may give a pause."""

# A frame with less contrast than this many grey levels is blank, and a search would only sift its noise.
_BLANK = 4

FIRST_SOURCES: tuple[ProposalSource, ...] = (from_signature,)
"""These decide a clean frame alone, without the model's network."""
SOURCES: tuple[ProposalSource, ...] = (
    from_prior,
    from_looks,
    from_salient_places,
    from_edges,
    from_looks,
    from_everywhere,
)
"""The rest, in the order in which they are tried: cheapest first."""


@dataclass(frozen=True, eq=False)
class Estimator:
    """Holds no state, so threads may share it. `threads` changes the speed of a search, never its result."""

    model: TargetModel
    camera: Camera
    method: Method = Method.AUTO
    threads: int = 1

    def estimate(self, image: Array, hints: Hints | None = None, pause: Pause | None = None) -> Measurement:
        """Find the target in a (height, width) uint8 frame."""
        image, hints = without_hot_pixels(checked_frame(image, self.camera)), hints or Hints()
        if views := rim_views(self.camera):

            def look(camera: Camera, picture: Array, told: Hints) -> Measurement:
                return replace(self, camera=camera)._estimate(checked_frame(picture, camera), told, pause)

            return search_to_the_rim(look, self.camera, views, self.model.mesh.centre, image, hints)
        return self._estimate(image, hints, pause)

    def _estimate(self, image: Array, hints: Hints, pause: Pause | None) -> Measurement:
        if min(image.shape) < SMALLEST_TARGET_PX:
            found = refusal(Reason.TOO_SMALL, "size_px", min(image.shape), SMALLEST_TARGET_PX)
        elif (contrast := contrast_of(image)) < _BLANK:
            found = refusal(Reason.NO_TARGET, "contrast", contrast, _BLANK)
        elif self.method == Method.SIGNATURE:
            found = self.by_signature(image, hints.prior)
        elif self.model.markers and (seen := read_markers(self.model, self.camera, image)):
            found = self._by_markers(image, seen, hints, pause)
        else:
            found = self._by_search(image, hints, pause)
        return with_reported_angles(self.model, found)

    def by_signature(self, image: Array, prior: Pose | None, foreseen: bool = False) -> Measurement:
        """An outline follows the wings and knows only the stored angles, so edges must bear out the bus's pose."""
        model, found = self.model, measure_by_signature(self.model, image, self.camera, prior, foreseen=foreseen)
        if not found.valid or (pose := found.pose) is None:
            return found
        if model.hinges:
            check = self._by_search(image, Hints(pose), None)
            agreed = check.valid and check.pose and same_answer(model, check.pose, pose)
            found = replace(
                found, hinge_angles_rad=check.hinge_angles_rad, hinge_deviations_rad=check.hinge_deviations_rad
            )
            if agreed and are_as_stored(model, check.hinge_angles_rad.values()):
                return found
            return _refused(found, check.failed_test or FailedTest("stored_angles"))
        if model.derived(fixed_appendages) and (edges := draw_edges(model, self.camera, pose)):
            pyramid = Pyramid(image, self.camera)
            if parts_disagree(model, pyramid, edges, pose := polish(model, pyramid, edges, pose).pose):
                return _refused(found, FailedTest("bus_firmness", bus_firmness(model, pyramid, edges, pose), FIRM))
        return found

    def _by_markers(self, image: Array, seen: list[Corners], hints: Hints, pause: Pause | None) -> Measurement:
        """Markers give the edges their prior. Unless they are borne out, a search without it comes first."""
        proposal = by_markers(self.model, frame := Pyramid(image, self.camera), seen, None)
        tries = [] if proposal and proposal.borne_out else [hints]
        if proposal and (proposal.borne_out or proposal.can_start_edges):
            tries.append(replace(hints, prior=proposal.measurement.pose))
        for each in tries:
            if (found := self._by_search(image, each, pause)).valid:
                break
        return with_markers(self.model, frame, seen, found)

    def _by_search(self, image: Array, hints: Hints, pause: Pause | None) -> Measurement:
        search = self.search(image, hints, pause)
        verifier, posterior = search.verifier, search.verifier.posterior()
        match = search.signature
        unseen, nodes = (match, ()) if isinstance(match, Reason) else (None, match.recognised_nodes)
        if unseen is Reason.TOO_SMALL and (posterior is None or posterior.fit < 0.5):
            small = trace_outline(verifier.pyramid[0].image, verifier.pyramid.camera)
            assert isinstance(small, Measurement)
            return small
        if posterior is None or posterior.reason is Reason.NO_TARGET:
            # A clean outline shows that something is there.
            reason, probability = Reason.NO_TARGET if unseen else Reason.POOR_FIT, posterior and posterior.probability
            return replace(refusal(reason, "fit", probability or 0.0, VALID_PROBABILITY), recognised_nodes=nodes)
        if verifier.sees_a_copy():
            # With no pose, so that no track starts on either.
            return replace(refusal(Reason.AMBIGUOUS, "copy"), recognised_nodes=nodes)
        return self._conclude(verifier, posterior, nodes)

    def search(self, image: Array, hints: Hints, pause: Pause | None = None) -> Search:
        """Propose and verify poses in a frame that has been checked, until one convinces or no source is left."""
        with self._mapper() as mapper:
            steps = _pausing(mapper, pause) if pause else mapper
            search = Search.of(without_network(self.model), without_smear(Pyramid(image, self.camera)), hints, steps)
            if not propose(search, FIRST_SOURCES):
                propose(search := search.with_model(self.model), SOURCES)
            posterior = search.verifier.posterior()
            if posterior is not None and posterior.fit > 0.5:
                search.verifier.doubt_by_rolls()
                search.verifier.disambiguate()
        return search

    def _conclude(self, verifier: Verifier, posterior: Posterior, nodes: tuple[int, ...]) -> Measurement:
        """Make the best pose precise, and give it a covariance."""
        pose, pyramid = posterior.poses[0], verifier.pyramid
        if self.model.hinges and not any(pose is each.pose for each in verifier.candidates):
            # A symmetry has turned the pose towards a prior, and may have exchanged its hinges or their senses.
            pose = with_angles(self.model, pyramid, Pose(pose.rotation, pose.translation))
        close = is_close(self.model, self.camera, pose)
        edges, fit, seeming_m = draw_to_fit(self.model, self.camera, pose), None, 0.0
        if drawn := edges:
            blur = blur_at(pyramid, places_of(pyramid, drawn.points, pose))
            fit = polish(self.model, pyramid, edges := drawn.blurred(blur, pyramid, pose), pose)
            if fit.determined and (seeming_m := seeming_tolerance_m(self.model, pyramid, edges, fit, close)):
                edges = with_tolerance(self.model, self.camera, drawn, seeming_m).blurred(blur, pyramid, pose)
                fit = polish(self.model, pyramid, edges, pose)
        if not (edges and fit and fit.determined):
            return replace(refusal(Reason.POOR_FIT, "edges_in_view"), recognised_nodes=nodes)
        alone = EdgePose(self.model, pyramid, edges, fit, true_covariance(self.model, fit, close), close)
        joint = jointly(alone) if posterior.reason is Reason.NONE else (fit.pose, alone.covariance)
        found = replace(posterior.measurement(self.model, *joint, nodes), tolerance_m=seeming_m or None)
        if (found.valid or (close and found.rivals)) and not is_constrained(self.model, pyramid, edges, fit, close):
            found = _refused(found, unconstrained(self.model, fit, close))
        if found.valid and parts_disagree(self.model, pyramid, edges, fit.pose):
            firmness = bus_firmness(self.model, pyramid, edges, fit.pose)
            found = _refused(found, FailedTest("bus_firmness", firmness, FIRM))
        variances, doubted = angle_variances(self.model, fit, close), verifier.doubted_hinges()
        variances = [math.inf if index in doubted else each for index, each in enumerate(variances)]
        return vetted(self.model, with_reported_angles(self.model, found, variances), edges.size_px)

    @contextmanager
    def _mapper(self) -> Iterator[Mapper]:
        if self.threads <= 1:
            yield map
        else:
            with ThreadPoolExecutor(self.threads) as pool:
                yield pool.map


def _refused(found: Measurement, failed: FailedTest) -> Measurement:
    found = replace(found, valid=False, reason=Reason.POOR_FIT, failed_test=failed)
    return replace(found, probability=min(found.probability, 0.5), rivals=(), agreement=None)


def checked_frame(image: Array, camera: Camera) -> Array:
    """The frame as kernels may read it, or an error."""
    if not isinstance(image, np.ndarray) or image.ndim != 2 or image.dtype != np.uint8:
        given = f"{image.dtype} of shape {image.shape}" if isinstance(image, np.ndarray) else type(image).__name__
        raise InputError(f"a frame must be a (height, width) array of grey uint8, not {given}")
    camera.require_size(image.shape[1], image.shape[0])
    return read_only(image)


def _pausing(mapper: Mapper, pause: Pause) -> Mapper:
    def run(work: Callable[[object], object], items: Iterable) -> Iterable:
        def step(item: object) -> object:
            pause()
            return work(item)

        return mapper(step, items)

    return run
