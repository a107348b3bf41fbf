"""Where in a frame there is something that looks made: sharp, straight edges in more than one direction.

Ground and cloud are soft or ragged, and the Earth's limb runs one way only.
"""

import math
from functools import cached_property

import cv2
import numpy as np

from berthsight.fitting.pyramid import Level, Pyramid
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel

# Sharpness is judged this many pyramid levels finer than the map that it is gathered into.
_FINER_LEVELS = 4
# Edges within this many of a map's pixels that all run one way count for little.
_NEIGHBOURHOOD_PX = 15
# What fine detail of any shape counts for, beside straight edges.
_DETAIL_WEIGHT = 0.15
_LANDMARKS, _LANDMARK_MAP_PX, _LANDMARK_SHARE = 64, 400, 0.015


class Saliency:
    """Maps for the even levels of a pyramid, from level 2 on."""

    def __init__(self, pyramid: Pyramid) -> None:
        self.pyramid = pyramid
        self._structure: dict[int, Array] = {}
        self._maps: dict[int, Array] = {}

    def level_for(self, scale: float) -> int:
        return max(2, self.pyramid.index_for(scale) // 2 * 2)

    def __getitem__(self, index: int) -> Array:
        if index not in self._maps:
            source = max(index - _FINER_LEVELS, 0)
            if source not in self._structure:
                self._structure[source] = _structure_of(self.pyramid[source])
            structure = cv2.resize(
                self._structure[source], self.pyramid[index].image.shape[::-1], interpolation=cv2.INTER_AREA
            )
            self._maps[index] = _variety(structure, cv2.blur(structure, (_NEIGHBOURHOOD_PX, _NEIGHBOURHOOD_PX)))
        return self._maps[index]

    @cached_property
    def landmarks(self) -> Array:
        """(2, n) float32 slopes x/z and y/z of the most salient places. A right pose covers more than a wrong one."""
        camera = self.pyramid.camera
        index = self.level_for(_LANDMARK_MAP_PX / max(camera.width, camera.height))
        values = self[index].ravel()
        top = np.flatnonzero(values >= np.quantile(values[::3], 1 - _LANDMARK_SHARE))
        running = np.cumsum(values[top], dtype=np.float64)
        picks = top[np.searchsorted(running, (np.arange(_LANDMARKS) + 0.5) / _LANDMARKS * running[-1])]
        rows, columns = np.divmod(picks, self[index].shape[1])
        rays = camera.unproject((np.column_stack((columns, rows)) + 0.5) / self.pyramid[index].scale - 0.5)
        return np.nan_to_num(rays[:, :2].T, nan=1e3).astype(np.float32, order="C")


def _structure_of(level: Level) -> Array:
    tensor = _tensor(level.image)
    if level.clearance.size:
        # What fills the hidden pixels is streaked, and streaks are straight.
        tensor[level.clearance[::2, ::2][: tensor.shape[0], : tensor.shape[1]] == 0] = 0
    return _straightness(cv2.blur(tensor, (3, 3)))


@kernel
def _tensor(image: Array) -> Array:
    """For each 2 by 2 block: squared gradient, its two double-angle parts, and squared Laplacian."""
    height, width = image.shape
    blocks = np.zeros((max(height // 2, 1), max(width // 2, 1), 4), dtype=np.float32)
    row = np.zeros((4, width), dtype=np.float32)
    for y in range(1, min(height - 1, 2 * len(blocks))):
        above, here, below = image[y - 1], image[y], image[y + 1]
        for x in range(width - 2):
            a, b, c, d = np.float32(above[x]), np.float32(above[x + 2]), np.float32(below[x]), np.float32(below[x + 2])
            across, down = (
                np.float32(here[x + 2]) - np.float32(here[x]),
                np.float32(below[x + 1]) - np.float32(above[x + 1]),
            )
            gx, gy = (b + d - a - c + across + across) / np.float32(16), (c + d - a - b + down + down) / np.float32(16)
            curve = (a + b + c + d - np.float32(4) * np.float32(here[x + 1])) / np.float32(12)
            row[0, x + 1], row[1, x + 1], row[2, x + 1] = gx * gx + gy * gy, gx * gx - gy * gy, (gx + gx) * gy
            row[3, x + 1] = curve * curve
        for x in range(width // 2):
            for part in range(4):
                blocks[y // 2, x, part] += row[part, 2 * x] + row[part, 2 * x + 1]
    return blocks


@kernel
def _softened(square: float) -> float:
    """Squared grey levels a pixel, with noise suppressed and a glint kept from outweighing the rest."""
    return square * square / (square + 2) / math.sqrt(1 + square / 64)


@kernel
def _straightness(tensor: Array) -> Array:
    """The same four parts, with the first three weighted by how nearly the gradients all lie one way."""
    for y in range(tensor.shape[0]):
        for x in range(tensor.shape[1]):
            total, directed = tensor[y, x, 0], math.sqrt(tensor[y, x, 1] ** 2 + tensor[y, x, 2] ** 2) + 1e-6
            straight = _softened(total) * (directed / (total + 1e-3)) ** 6
            tensor[y, x, 0], tensor[y, x, 3] = straight, _softened(tensor[y, x, 3])
            tensor[y, x, 1] *= straight / directed
            tensor[y, x, 2] *= straight / directed
    return tensor


@kernel
def _variety(structure: Array, around: Array) -> Array:
    result = np.empty(structure.shape[:2], dtype=np.float32)
    for y in range(structure.shape[0]):
        for x in range(structure.shape[1]):
            one_way = math.sqrt(around[y, x, 1] ** 2 + around[y, x, 2] ** 2) / (abs(around[y, x, 0]) + 1e-3)
            result[y, x] = 6 * (structure[y, x, 0] * max(1.05 - one_way, 0.0) + _DETAIL_WEIGHT * structure[y, x, 3])
    return result
