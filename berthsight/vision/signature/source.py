"""Candidate poses from the trees and the simplex."""

from collections.abc import Iterator

from berthsight.vision.measurement import Reason, Stage
from berthsight.vision.proposals import Search
from berthsight.vision.search.cascade import sift
from berthsight.vision.search.hypotheses import Hypotheses


def from_signature(search: Search) -> Iterator[Stage]:
    if not isinstance(search.signature, Reason):
        rough = Hypotheses.of(search.signature.rough_poses())
        search.verifier.add(sift(search.model, search.verifier.sight, rough), Stage.SIGNATURE, 3)
        yield Stage.SIGNATURE
