"""Running sources of candidate poses, until one pose convinces."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from berthsight.models.model import TargetModel
from berthsight.vision.measurement import Hints, Reason, Stage
from berthsight.vision.search.cascade import Rounds
from berthsight.vision.signature.method import SignatureMatch
from berthsight.vision.signature.outline import find_outline
from berthsight.vision.verification.verifier import Verifier

# The search stops once a pose has these log-odds of explaining the frame, and this probability.
_SETTLED_ODDS, _SETTLED_PROBABILITY = 4.0, 0.98


@dataclass(frozen=True, eq=False)
class Search:
    """One frame's search, as its sources share it."""

    model: TargetModel
    verifier: Verifier
    hints: Hints
    rounds: Rounds = ()
    """Of the edge search, which chooses its own if there are none."""

    @cached_property
    def signature(self) -> SignatureMatch | Reason:
        """What the trees make of the frame's outline, or why it has none."""
        pyramid = self.verifier.pyramid
        outline = find_outline(pyramid[0].image, pyramid.camera)
        return outline if isinstance(outline, Reason) else SignatureMatch(self.model, outline, self.hints.prior)


ProposalSource = Callable[[Search], Iterator[Stage]]
"""Adds candidates to the search's verifier, and yields after each batch. It is not resumed once a pose convinces."""


def propose(search: Search, sources: Sequence[ProposalSource]) -> None:
    for source in sources:
        if any(_settle(search.verifier, stage) for stage in source(search)):
            return


def _settle(verifier: Verifier, stage: Stage) -> bool:
    """Give the leader its rivals and its best fit, and say whether the search may stop."""
    if not verifier.candidates:
        return False
    verifier.add_symmetric_rivals(3)
    if stage is Stage.EDGE_SEARCH or verifier.fit_odds_alone() < _SETTLED_ODDS:
        verifier.climb()
        verifier.add_symmetric_rivals(3)
    posterior = verifier.posterior()
    if posterior is not None and posterior.fit_odds > -_SETTLED_ODDS and posterior.probability < _SETTLED_PROBABILITY:
        verifier.sharpen()
        posterior = verifier.posterior()
    if posterior is None or posterior.fit_odds < _SETTLED_ODDS:
        return False
    # An outline or a prior can mislead, and brings few rivals, so its pose must also convince by itself.
    return stage is Stage.EDGE_SEARCH or (
        posterior.probability > _SETTLED_PROBABILITY and verifier.fit_odds_alone() > 0
    )
