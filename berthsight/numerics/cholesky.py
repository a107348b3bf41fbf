"""Cholesky's factor of a small symmetric matrix, and solving with it, in place and for use inside kernels."""

import math

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import inlined


@inlined
def factorise(matrix: Array, size: int, least_pivots: Array) -> None:
    """Replace the lower triangle of the leading `size` rows by `L`, where the matrix is `L @ L.T`.

    Each squared diagonal entry is at least its `least_pivots`, so a singular matrix still has a factor.
    """
    for row in range(size):
        for column in range(row + 1):
            entry = matrix[row, column]
            for k in range(column):
                entry -= matrix[row, k] * matrix[column, k]
            if row == column:
                matrix[row, row] = math.sqrt(max(entry, least_pivots[row]))
            else:
                matrix[row, column] = entry / matrix[column, column]


@inlined
def solve_lower(factor: Array, size: int, vector: Array) -> None:
    """`vector = inverse(L) @ vector`, which whitens it if the matrix is its covariance."""
    for row in range(size):
        for k in range(row):
            vector[row] -= factor[row, k] * vector[k]
        vector[row] /= factor[row, row]


@inlined
def solve_upper(factor: Array, size: int, vector: Array) -> None:
    """`vector = inverse(L.T) @ vector`."""
    for row in range(size - 1, -1, -1):
        for k in range(row + 1, size):
            vector[row] -= factor[k, row] * vector[k]
        vector[row] /= factor[row, row]
