"""From a crop's grey levels to what the network reads, in training and in use alike."""

import numpy as np

from berthsight.numerics.arrays import Array

# Grey levels above the darkest within which the stretch is linear, and the least span that it makes full scale.
_KNEE, _LEAST_SPAN = 4.0, 10.0
# This much of it is linear throughout, or white paint against cloud would have no contrast left.
_LINEAR_SHARE = 0.25
# What the darkest pixel becomes. Zero is kept for pixels that the frame does not have.
_BLACK = 24


def stretched(grey: Array) -> Array:
    """uint8 from float32 grey levels, negative where there is no pixel. A logarithm lifts the faces in shadow."""
    sample = grey[::2, ::2]
    sample = np.sort(sample[sample >= 0])
    if not len(sample):
        return np.zeros(grey.shape, dtype=np.uint8)
    low, high = sample[len(sample) // 50], sample[-1 - len(sample) // 200]
    span = max(high - low, np.float32(_LEAST_SPAN))
    above = np.clip(grey - low, 0, span)
    lifted = np.log1p(above / _KNEE) * ((1 - _LINEAR_SHARE) / np.log1p(span / _KNEE)) + above * (_LINEAR_SHARE / span)
    return (lifted * (255 - _BLACK) + (_BLACK + 0.4)).astype(np.uint8) * (grey >= 0)


def network_input(crops: Array) -> Array:
    """(n, 1, side, side) float32, on the scale of ImageNet's pictures, from (n, side, side) stretched crops."""
    return (crops[:, None].astype(np.float32) - 120) / 60
