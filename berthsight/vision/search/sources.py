"""Candidate poses from edges alone: round the caller's prior, and anywhere in the frame."""

from collections.abc import Iterator

from berthsight.vision.measurement import PRIOR_RAD, Reason, Stage
from berthsight.vision.proposals import Search
from berthsight.vision.search.cascade import rounds_for


def from_prior(search: Search) -> Iterator[Stage]:
    if search.hints.prior is not None:
        search.verifier.add_around(search.hints.prior, PRIOR_RAD, Stage.PRIOR, 4)
        yield Stage.PRIOR


def from_edges(search: Search) -> Iterator[Stage]:
    cluttered = search.signature in (Reason.CLUTTERED, Reason.CUT_OFF)
    rounds = search.rounds or rounds_for(search.verifier.pyramid[0].image, cluttered)
    for _ in search.verifier.search(6, rounds):
        yield Stage.EDGE_SEARCH
