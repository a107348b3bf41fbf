"""Candidate poses from edges alone: round the caller's prior, and anywhere in the frame."""

from collections.abc import Iterator

from berthsight.vision.measurement import PRIOR_RAD, Reason, Stage
from berthsight.vision.proposals import Search
from berthsight.vision.search.cascade import rounds_for

# The later rounds cost as much as all the rest, and find next to nothing that the network has not.
_ROUNDS_BESIDE_A_NETWORK = 2


def from_prior(search: Search) -> Iterator[Stage]:
    if search.hints.prior is not None:
        search.verifier.add_around(search.hints.prior, PRIOR_RAD, Stage.PRIOR, 4)
        yield Stage.PRIOR


def from_edges(search: Search) -> Iterator[Stage]:
    cluttered = search.signature in (Reason.CLUTTERED, Reason.CUT_OFF)
    rounds = rounds_for(search.verifier.pyramid[0].image, cluttered)
    rounds = search.rounds or (rounds if search.model.network is None else rounds[:_ROUNDS_BESIDE_A_NETWORK])
    for _ in search.verifier.search(6, rounds):
        yield Stage.EDGE_SEARCH
