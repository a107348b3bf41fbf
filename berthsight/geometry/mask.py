"""The pixels of a camera that never show the target: the chaser's own parts, a baffle, burnt-in text."""

from __future__ import annotations

import hashlib
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import ArrayLike

from berthsight.errors import InputError
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief

# Blur, compression and a mask drawn by hand all leave a little of the hidden thing outside it.
BORDER_PX = 2


class Mask:
    """From a grey, colour or boolean image of the frames' size, which is black where the target never shows.

    Those pixels, and any within two of them, are *hidden*: they count neither for nor against a pose.
    """

    def __init__(self, image: ArrayLike) -> None:
        pixels = np.asarray(image)
        if pixels.dtype.kind not in "buif" or pixels.size == 0 or pixels.ndim not in (2, 3):
            raise InputError(
                f"a mask must be an image as an array, not {pixels.dtype} of shape {pixels.shape}; "
                "read a file with berthsight.read_image"
            )
        self.shown = np.atleast_3d(pixels)[..., :3].max(axis=2) > 0
        """(height, width) bool, as given: false where it was black."""
        self.shown.flags.writeable = False
        if not self.shown.any():
            raise InputError("the mask is all black, which hides every pixel; make it white where the target may show")
        self._digest = hashlib.sha256(repr(self.shown.shape).encode() + np.packbits(self.shown).tobytes()).hexdigest()
        self._clearances: dict[tuple[int, int], Array] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mask) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Mask({self.shown.shape[1]}x{self.shown.shape[0]}, {self._digest[:16]})"

    def __reduce__(self) -> tuple[type[Mask], tuple[Array]]:
        return Mask, (self.shown,)

    @cached_property
    def usable(self) -> Array:
        """(height, width) bool: not hidden."""
        return cv2.erode(self.shown.view(np.uint8), np.ones((2 * BORDER_PX + 1,) * 2, np.uint8)).view(bool)

    @cached_property
    def depth(self) -> Array:
        """(height, width) uint8: pixels to the nearest usable one."""
        return _distances(~self.usable)

    def clearance(self, width: int, height: int) -> Array:
        """(height, width) uint8 for the frame at that size: pixels to the nearest one that is mostly hidden."""
        if (width, height) not in self._clearances:
            share = cv2.resize(self.usable.astype(np.float32), (width, height), interpolation=cv2.INTER_AREA)
            self._clearances[width, height] = _distances(share > 0.5)
        return self._clearances[width, height]

    def hides(self, pixels: Array) -> Array:
        """(n,) bool for (n, 2) places, which must be in the frame or on its edge."""
        height, width = self.shown.shape
        columns, rows = np.minimum(pixels + 0.5, (width - 1, height - 1)).astype(int).T
        return ~self.usable[rows, columns]

    def filled(self, image: Array) -> Array:
        """A uint8 frame with each hidden pixel replaced by the nearest usable one, so that the mask makes no edge."""
        result = np.array(image, order="C")
        _copy_within(result.ravel(), *self._sources)
        return result

    @cached_property
    def _sources(self) -> tuple[Array, Array]:
        """The flat index of each hidden pixel, and that of the usable one nearest to it."""
        usable, hidden = np.flatnonzero(self.usable), np.flatnonzero(~self.usable)
        if len(usable) == 0:
            return hidden.astype(np.uint32), np.zeros(len(hidden), np.uint32)
        # Labels count the usable pixels row by row, from 1.
        labels = cv2.distanceTransformWithLabels(
            (~self.usable).view(np.uint8), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
        )[1]
        return hidden.astype(np.uint32), usable[np.maximum(labels.ravel()[hidden], 1) - 1].astype(np.uint32)


def _distances(inside: Array) -> Array:
    """Read-only uint8: the greater of the rows and the columns to the nearest pixel that is not `inside`."""
    distances = np.minimum(cv2.distanceTransform(inside.view(np.uint8), cv2.DIST_C, 3), 255).astype(np.uint8)
    distances.flags.writeable = False
    return distances


@brief
def _copy_within(pixels: Array, places: Array, sources: Array) -> None:
    for i in range(len(places)):
        pixels[places[i]] = pixels[sources[i]]
