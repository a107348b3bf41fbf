"""A frame at several sizes, each made when first asked for."""

import math
import threading
from typing import NamedTuple

import cv2
import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.numerics.arrays import Array

LINEAR_LIGHT = (np.arange(256, dtype=np.float32) / 255) ** np.float32(2.2)
"""By grey level. Blur acts on light, so an edge's middle is where the light is half way."""
_SMALLEST_SIDE_PX = 24


class Level(NamedTuple):
    image: Array
    lens: Array
    """`Camera.packed` for this size."""
    scale: float
    clearance: Array
    """uint8 of the image's shape: pixels to the nearest hidden one, so 0 where it is hidden. Empty with no mask."""


class Pyramid:
    """Level `i` is the frame shrunk by `sqrt(2) ** i`.

    Pixels that the camera's mask hides are filled from their neighbours first, so nothing downstream can read them.
    """

    def __init__(self, image: Array, camera: Camera, undone_streak_px: tuple[float, float] = (0.0, 0.0)) -> None:
        self.camera, self.mask, self.undone_streak_px = camera, camera.mask, undone_streak_px
        self._levels = {0: self._level(self.mask.filled(image) if self.mask else image, camera.packed, 1.0)}
        self._last = max(0, int(2 * math.log2(min(image.shape) / _SMALLEST_SIDE_PX)))
        self._lock = threading.RLock()

    def keep_pixels(self) -> None:
        """Copy the frame, for work that comes after its owner may have written the next into the same array."""
        self._levels[0] = self._levels[0]._replace(image=read_only(self._levels[0].image.copy()))

    @property
    def finest(self) -> Level:
        """For a precise fit. Once a streak has been undone, the finest detail is mostly noise."""
        return self[1] if any(self.undone_streak_px) else self._levels[0]

    def index_for(self, scale: float) -> int:
        """The level nearest to `scale` times the frame's size."""
        return min(max(round(-2 * math.log2(scale)), 0), self._last)

    def at(self, scale: float) -> Level:
        return self[self.index_for(scale)]

    def __getitem__(self, index: int) -> Level:
        if level := self._levels.get(index):
            return level
        with self._lock:
            if index not in self._levels:
                source = self[max(index - 2, 0)]
                scale = 0.5 ** (index / 2)
                width, height = (max(1, round(side * scale)) for side in (self.camera.width, self.camera.height))
                method = cv2.INTER_LINEAR if index == 1 else cv2.INTER_AREA
                image = cv2.resize(source.image, (width, height), interpolation=method)
                lens = self.camera.packed.copy()
                for axis, factor in enumerate((width / self.camera.width, height / self.camera.height)):
                    lens[axis], lens[2 + axis] = lens[axis] * factor, (lens[2 + axis] + 0.5) * factor - 0.5
                self._levels[index] = self._level(image, lens, scale)
            return self._levels[index]

    def _level(self, image: Array, lens: Array, scale: float) -> Level:
        clearance = self.mask.clearance(image.shape[1], image.shape[0]) if self.mask else _NO_MASK
        return Level(read_only(image), lens, scale, clearance)


def read_only(image: Array) -> Array:
    """Kernels are compiled anew for each kind of array, so every image is passed as the one kind that any can be."""
    if (flags := image.flags).c_contiguous and not flags.writeable:
        return image
    view = np.ascontiguousarray(image).view()
    view.setflags(write=False)
    return view


_NO_MASK = read_only(np.empty((0, 0), dtype=np.uint8))
