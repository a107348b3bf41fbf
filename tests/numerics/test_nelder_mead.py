import numpy as np
from scipy.optimize import minimize, rosen

from berthsight.numerics.nelder_mead import nelder_mead


def valley(point, steepness):
    return (steepness * (point[1:] - point[:-1] ** 2) ** 2 + (1 - point[:-1]) ** 2).sum()


def test_it_finds_the_floor_of_rosenbrocks_valley_as_scipy_does():
    start = np.array([-1.2, 1.0, 0.5])
    found, cost = nelder_mead(valley)(start, np.full(3, 0.1), 100.0, 1000, 1e-14)
    assert np.allclose(found, minimize(rosen, start, method="Nelder-Mead", tol=1e-10).x, atol=1e-5)
    assert cost == valley(found, 100.0)
