"""One frame's answer, explained: the test that it failed, what to try, and a picture of the search's stages."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from berthsight.evaluation.explanation.misfits import Trial, cures, likeliest_cause
from berthsight.evaluation.explanation.picture_faults import picture_faults
from berthsight.evaluation.explanation.remedy import Remedy
from berthsight.fitting.pyramid import Pyramid
from berthsight.numerics.arrays import Array
from berthsight.vision.estimator import Estimator
from berthsight.vision.hot_pixels import without_hot_pixels
from berthsight.vision.measurement import SMALLEST_TARGET_PX, FailedTest, Hints, Measurement, Method
from berthsight.vision.proposals import Search

# So many of a search's best poses are looked at again.
_GUESSES = 3
_MEANINGS = {
    "fit": "No pose explains the frame well enough",
    "rivals": "Another pose explains the frame nearly as well",
    "copy": "Two things in the frame fit the model",
    "size_px": "The target is too short in the image",
    "contrast": "The frame is blank",
    "area_px": "Too few pixels are lit",
    "edges_in_view": "Too few of the best pose's edges are in view to fit",
    "weakest_support": "The edges that match do not hold all six freedoms",
    "looseness_rad": "The pose fits, but its deviation is too large",
    "bus_firmness": "The pose follows a large flat part, and the bus fits another",
    "stored_angles": "The hinges are not at the angles whose outlines are stored",
    "stray_share": "Something else is lit, apart from the target",
    "whole_outline": "The outline runs out of the frame or behind its mask",
    "outline_misfit": "No pose has this outline",
    "outline_rivals": "Other poses have the same outline",
    "marker_support": "The frame does not bear out the pose that the markers give",
    "markers_and_edges": "The markers and the edges give different poses",
}


@dataclass(frozen=True, eq=False)
class Explanation:
    """Its members are worked out when they are first used, which can take a few searches."""

    measurement: Measurement
    _estimator: Estimator
    _image: Array
    _hints: Hints

    @property
    def summary(self) -> str | None:
        """The failed test in words; None for a valid frame."""
        if (failed := self.measurement.failed_test) is None:
            return None
        return f"{_MEANINGS.get(failed.name, 'A test failed')}: {_numbers(failed)}."

    @cached_property
    def remedies(self) -> tuple[Remedy, ...]:
        """The likeliest first. There is one at least, unless the frame is valid."""
        if self.measurement.valid:
            return ()
        if self._is_tiny:
            return (Remedy("size", "The frame itself is too small to hold a target.", min(self._image.shape)),)
        pyramid, plain = Pyramid(self._image, self._estimator.camera), replace(self._estimator, method=Method.AUTO)
        if seen := (*itertools.islice(self._of_the_call(plain), 1), *picture_faults(pyramid)):
            return seen
        guesses = [each.pose for each in self._search.verifier.distinct()[:_GUESSES]]
        trials = (Trial(plain.model, pyramid, pose) for pose in guesses)
        best = max(trials, key=lambda each: each.support, default=None)
        cure = tuple(itertools.islice(cures(plain, pyramid, guesses, best), 1))
        return cure or tuple(likeliest_cause(plain.model, best, guesses, pyramid, self.measurement))

    def picture(self) -> Array | None:
        """(height, width, 3) RGB: six panels, one for each stage. None for a frame too small to search."""
        from berthsight.evaluation.explanation.stages import draw_stages, pixels_of

        return None if self._is_tiny else pixels_of(draw_stages(self._search, self.measurement, self.summary))

    def sentences(self) -> list[str]:
        return [*filter(None, [self.summary]), *(f"- {remedy.message}" for remedy in self.remedies)]

    def as_json(self) -> dict[str, Any]:
        return {"summary": self.summary, "remedies": list(map(asdict, self.remedies))}

    @property
    def _is_tiny(self) -> bool:
        return min(self._image.shape) < SMALLEST_TARGET_PX

    @cached_property
    def _search(self) -> Search:
        return self._estimator.search(self._image, self._hints)

    def _of_the_call(self, plain: Estimator) -> Iterator[Remedy]:
        if self._estimator.method is not Method.AUTO and plain.estimate(self._image, self._hints).valid:
            yield Remedy("method", "The frame is valid with --method auto, which needs no clean outline.")
        if any(each is not None for each in vars(self._hints).values()) and plain.estimate(self._image).valid:
            yield Remedy("hints", "The frame is valid with no hints, so one of them seems to be wrong.")


def _numbers(failed: FailedTest) -> str:
    if failed.value is None or failed.threshold is None:
        return f"`{failed.name}` failed"
    return f"`{failed.name}` is {failed.value:.3g}, against a threshold of {failed.threshold:.3g}"


def explained(estimator: Estimator, image: Array, found: Measurement, hints: Hints | None = None) -> Explanation:
    """`found` is what the estimator made of that image with those hints."""
    return Explanation(found, estimator, without_hot_pixels(image), hints or Hints())
