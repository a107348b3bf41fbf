"""Running sources of candidate poses, until one pose convinces."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from berthsight.fitting.pyramid import Pyramid
from berthsight.models.model import TargetModel
from berthsight.vision.measurement import Hints, Reason, Stage
from berthsight.vision.network.looks import SEARCH_TURNS
from berthsight.vision.search.cascade import Mapper, Rounds
from berthsight.vision.search.hypotheses import Hypotheses
from berthsight.vision.signature.method import SignatureMatch
from berthsight.vision.signature.outline import find_outline
from berthsight.vision.verification.verifier import Verifier

# The search stops once a pose has these log-odds of explaining the frame, and this probability.
SETTLED_ODDS, _SETTLED_PROBABILITY = 4.0, 0.98
_CARRIED_OVER = 2


@dataclass(frozen=True, eq=False)
class Search:
    """One frame's search, as its sources share it."""

    model: TargetModel
    verifier: Verifier
    hints: Hints
    signature: SignatureMatch | Reason
    """What the trees make of the frame's outline, or why it has none."""
    rounds: Rounds = ()
    """Of the edge search, which chooses its own if there are none."""

    @staticmethod
    def of(model: TargetModel, pyramid: Pyramid, hints: Hints, mapper: Mapper = map, rounds: Rounds = ()) -> "Search":
        outline = find_outline(pyramid[0].image, pyramid.camera)
        signature = outline if isinstance(outline, Reason) else SignatureMatch(model, outline, hints.prior)
        return Search(model, Verifier(model, pyramid, hints, mapper, SEARCH_TURNS), hints, signature, rounds)

    def with_model(self, model: TargetModel) -> "Search":
        """The same search with more terms of evidence, by which its leaders so far are verified again."""
        if model is self.model:
            return self
        verifier = Verifier(model, self.verifier.pyramid, self.hints, self.verifier.mapper, SEARCH_TURNS)
        for leader in self.verifier.distinct()[:_CARRIED_OVER]:
            verifier.add(Hypotheses.of([leader.pose]), leader.stage, 1)
        return replace(self, model=model, verifier=verifier)


ProposalSource = Callable[[Search], Iterator[Stage]]
"""Adds candidates to the search's verifier, and yields after each batch. It is not resumed once a pose convinces."""


def propose(search: Search, sources: Sequence[ProposalSource]) -> bool:
    """Whether a pose convinced."""
    return any(_settle(search.verifier, stage) for source in sources for stage in source(search))


def _settle(verifier: Verifier, stage: Stage) -> bool:
    """Give the leader its rivals and its best fit, and say whether the search may stop."""
    if not verifier.candidates:
        return False
    verifier.add_symmetric_rivals(3)
    if stage in (Stage.EDGE_SEARCH, Stage.NETWORK) or verifier.fit_odds_alone() < SETTLED_ODDS:
        verifier.climb()
        verifier.add_symmetric_rivals(3)
    verifier.turn_hinges()
    posterior = verifier.posterior()
    if posterior is not None and posterior.fit_odds > -SETTLED_ODDS and posterior.probability < _SETTLED_PROBABILITY:
        verifier.sharpen()
        verifier.turn_hinges()
        posterior = verifier.posterior()
    if posterior is None or posterior.fit_odds < SETTLED_ODDS:
        return False
    if stage is Stage.SIGNATURE and not verifier.leads_as_stored():
        # The outlines are of the stored angles, so at any other the right pose may never have been proposed.
        return False
    # An outline or a prior can mislead, and brings few rivals, so its pose must also convince by itself.
    return stage is Stage.EDGE_SEARCH or (
        posterior.probability > _SETTLED_PROBABILITY and verifier.fit_odds_alone() > 0
    )
