"""Edge support for each direction in which a pose could move.

A fit's overall support can be high while nothing holds one of its six freedoms. A round outline laid on a round baffle
is matched all along, yet says nothing of roll: the points that would move with a roll match only by chance. So support
is taken for a motion `d`, counting each point by how far `d` moves it, `(J d)²`. That is the ratio of two quadratic
forms, and the least supported motion is their least generalised eigenvalue.
"""

import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.numerics.cholesky import factorise
from berthsight.numerics.kernels import brief, inlined, kernel
from berthsight.numerics.lanes import dot

# The range in which the least support is sought, and the halvings that find it to 0.002.
_LOWEST, _HIGHEST, _HALVINGS = -0.25, 0.75, 9
_NO_PIVOT = np.full(6, 1e-60)


@kernel
def support_forms(jacobian: Array, gains: Array, weights: Array, count: int, forms: Array) -> None:
    """Fill the lower triangles of (2, 6, 6) `forms` from lines' float32 gains over chance, and from their weights.

    Each line is divided by its leverage, so that a few points at the end of a boom do not speak for a whole direction.
    """
    rows = np.empty((8, count), dtype=np.float32)
    whitened, leverage, scratch, factor = rows[:6], rows[6], rows[7], forms[0]
    _gram(jacobian, weights, count, scratch, factor)
    factorise(factor, 6, _NO_PIVOT)
    for i in range(count):
        leverage[i] = 1e-12
    for a in range(6):
        for i in range(count):
            whitened[a, i] = jacobian[a, i]
        for b in range(a):
            entry = np.float32(factor[a, b])
            for i in range(count):
                whitened[a, i] -= entry * whitened[b, i]
        entry = np.float32(1 / factor[a, a])
        for i in range(count):
            whitened[a, i] *= entry
            leverage[i] += whitened[a, i] * whitened[a, i]
    for i in range(count):
        whitened[0, i], whitened[1, i] = gains[i] / leverage[i], weights[i] / leverage[i]
    _gram(jacobian, whitened[0], count, scratch, forms[0])
    _gram(jacobian, whitened[1], count, scratch, forms[1])


@inlined
def _gram(jacobian: Array, weights: Array, count: int, scratch: Array, result: Array) -> None:
    for a in range(6):
        for i in range(count):
            scratch[i] = weights[i] * jacobian[a, i]
        for b in range(a + 1):
            result[a, b] = dot(scratch, jacobian[b], count)


@brief
def least_support(forms: Array, free_axes: Array) -> float:
    """The support of the least supported motion that has no turn about any of (n, 3) `free_axes`."""
    low, high, margin = _LOWEST, _HIGHEST, np.empty((6, 6))
    forbidding = 1e3 * (forms[1, 0, 0] + forms[1, 1, 1] + forms[1, 2, 2])
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        for a in range(6):
            for b in range(a + 1):
                margin[a, b] = forms[0, a, b] - middle * forms[1, a, b]
                for k in range(len(free_axes) if a < 3 else 0):
                    margin[a, b] += forbidding * free_axes[k, a] * free_axes[k, b]
        factorise(margin, 6, _NO_PIVOT)
        positive = True
        for a in range(6):
            positive = positive and margin[a, a] > 1e-20
        low, high = (middle, high) if positive else (low, middle)
    return low
