"""The one Cholesky factorisation, against NumPy's."""

import numpy as np
import pytest

from berthsight.numerics.cholesky import factorise, solve_lower, solve_upper


def test_the_leading_block_is_factorised_and_solved_as_numpy_does():
    rng = np.random.default_rng(0)
    root, vector = rng.normal(size=(8, 12)), rng.normal(size=8)
    matrix = root @ root.T
    factor, solved = matrix.copy(), vector.copy()
    factorise(factor, 6, np.zeros(8))
    solve_lower(factor, 6, solved)
    solve_upper(factor, 6, solved)
    assert np.tril(factor[:6, :6]) == pytest.approx(np.linalg.cholesky(matrix[:6, :6]))
    assert solved == pytest.approx([*np.linalg.solve(matrix[:6, :6], vector[:6]), *vector[6:]])


def test_a_singular_matrix_takes_the_least_pivot():
    factor = np.ones((2, 2))
    factorise(factor, 2, np.full(2, 1e-6))
    assert np.tril(factor) == pytest.approx(np.array([[1, 0], [1, 1e-3]]))
