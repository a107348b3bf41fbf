"""Telling a frozen camera, by whether the target's own pixels repeat those of a recent frame.

Noise, or the least motion, changes some pixel of nearly every patch on the target's edges. A clock or a counter that is
burnt into a stale picture changes few of them, and is not mistaken for life.
"""

import numpy as np

from berthsight.fitting.pyramid import Level
from berthsight.geometry.camera import pixel_from_slopes
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief
from berthsight.numerics.vectors import take_row, transform

# A driver that has stalled may hand out its ring of buffers in turn. This many frames are remembered.
_FRAMES = 8
# Patches kept of each frame, the fewest to judge by, and their side in pixels.
_PATCHES, _FEWEST_PATCHES, _SIDE = 32, 8, 5
# Grey levels across a patch. A flat one may be clipped, and so the same in every frame.
_LEAST_CONTRAST = 12
# The target repeats if this share of the patches have not changed at all.
_REPEATED_SHARE = 0.7
# Video compression does that to the odd frame of a slow target. So the first such frame is stale only if this share of
# a grid of so many by so many pixels, over the whole of it, repeat too.
_WHOLE_SHARE, _GRID = 0.95, 16


class RecentFrames:
    """Patches of the last few frames in which the target was measured."""

    def __init__(self) -> None:
        self._corners = np.zeros((_FRAMES, _PATCHES, 2), dtype=np.int64)
        self._patches = np.zeros((_FRAMES, _PATCHES, _SIDE, _SIDE), dtype=np.uint8)
        self._counts, self._next = np.zeros(_FRAMES, dtype=np.int64), 0
        self._grids, self._repeating = np.zeros((_FRAMES, _GRID, _GRID), dtype=np.uint8), False

    def remember(self, frame: Level, pose: Pose, edge_points: Array) -> None:
        """Keep the pixels round some of (n, 8) points that are seen at a pose."""
        slot, self._next = self._next, (self._next + 1) % _FRAMES
        seen = (frame.image, frame.lens, frame.clearance, pose.rotation, pose.translation, edge_points)
        self._counts[slot] = _cut_patches(*seen, self._corners[slot], self._patches[slot])
        self._grids[slot] = _grid(frame.image)

    def repeated_by(self, image: Array) -> bool:
        """Call it once for each frame."""
        slot = _repeated_slot(image, self._corners, self._patches, self._counts)
        before, self._repeating = self._repeating, slot >= 0
        return slot >= 0 and (before or bool((_grid(image) == self._grids[slot]).mean() >= _WHOLE_SHARE))


def _grid(image: Array) -> Array:
    rows, columns = image.shape[0] // _GRID, image.shape[1] // _GRID
    return image[rows // 2 : rows * _GRID : rows, columns // 2 : columns * _GRID : columns]


@brief
def _cut_patches(
    image: Array,
    lens: Array,
    clearance: Array,
    rotation: Array,
    translation: Array,
    points: Array,
    corners: Array,
    patches: Array,
) -> int:
    count, (height, width) = 0, image.shape
    for i in range(len(points)):
        x, y, z = transform(rotation, translation, take_row(points, i))
        u, v = pixel_from_slopes(x / z, y / z, lens)
        if not (z > 0 and _SIDE < u < width - _SIDE and _SIDE < v < height - _SIDE):
            continue
        if len(clearance) and clearance[int(v), int(u)] < _SIDE:
            continue
        top, left, darkest, brightest = int(v) - _SIDE // 2, int(u) - _SIDE // 2, 255, 0
        for row in range(_SIDE):
            for column in range(_SIDE):
                patches[count, row, column] = grey = image[top + row, left + column]
                darkest, brightest = min(darkest, grey), max(brightest, grey)
        corners[count, 0], corners[count, 1] = top, left
        count += brightest - darkest >= _LEAST_CONTRAST
        if count == _PATCHES:
            break
    return count


@brief
def _repeated_slot(image: Array, corners: Array, patches: Array, counts: Array) -> int:
    """Which frame's patches are unchanged; -1 for none."""
    for slot in range(_FRAMES):
        changed, may_change = 0, (1 - _REPEATED_SHARE) * counts[slot]
        for i in range(counts[slot]):
            top, left, same = corners[slot, i, 0], corners[slot, i, 1], True
            for row in range(_SIDE):
                for column in range(_SIDE):
                    same = same and image[top + row, left + column] == patches[slot, i, row, column]
            changed += not same
            if changed > may_change:
                break
        if counts[slot] >= _FEWEST_PATCHES and changed <= may_change:
            return slot
    return -1
