"""Nelder and Mead's downhill simplex, compiled with its cost: SciPy's spends far longer on a step than the costs do."""

from collections.abc import Callable
from typing import Any

import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import shared

Cost = Callable[[Array, Any], float]
Minimiser = Callable[[Array, Array, Any, int, float], tuple[Array, float]]


def nelder_mead(cost: Cost) -> Minimiser:
    """A minimiser of the kernel `cost(point, data)`, to name at the top of a module and call from its kernels.

    The cost is bound here because numba cannot cache a kernel that passes a function as an argument.
    """

    @shared
    def minimise(start: Array, sides: Array, data: Any, most_steps: int, tolerance: float) -> tuple[Array, float]:
        """The best corner and its cost, once all corners' costs are within `tolerance`.

        The first simplex is `start`, and a step of `sides` from it along each axis.
        """
        size = len(start)
        corners, costs = np.empty((size + 1, size)), np.empty(size + 1)
        for i in range(size + 1):
            for axis in range(size):
                corners[i, axis] = start[axis] + (sides[axis] if axis == i - 1 else 0.0)
            costs[i] = cost(corners[i], data)
        middle, trials, trial_costs = np.empty(size), np.empty((2, size)), np.empty(2)
        for _ in range(most_steps):
            best, runner_up, worst = _ranked(costs)
            if not costs[worst] - costs[best] > tolerance:
                break
            for axis in range(size):
                middle[axis] = -corners[worst, axis] / size
                for i in range(size + 1):
                    middle[axis] += corners[i, axis] / size
            # Reflect the worst corner through the rest; then go further if that was the best yet, or less far if poor.
            reach, chosen = 1.0, 0
            for attempt in range(2):
                for axis in range(size):
                    trials[attempt, axis] = middle[axis] + reach * (middle[axis] - corners[worst, axis])
                trial_costs[attempt] = cost(trials[attempt], data)
                chosen = attempt if trial_costs[attempt] <= trial_costs[0] else 0
                if costs[best] <= trial_costs[0] < costs[runner_up]:
                    break
                reach = 2.0 if trial_costs[0] < costs[best] else 0.5 if trial_costs[0] < costs[worst] else -0.5
            if trial_costs[chosen] < costs[worst]:
                costs[worst] = trial_costs[chosen]
                for axis in range(size):
                    corners[worst, axis] = trials[chosen, axis]
                continue
            for i in range(size + 1):
                if i != best:
                    for axis in range(size):
                        corners[i, axis] = (corners[i, axis] + corners[best, axis]) / 2
                    costs[i] = cost(corners[i], data)
        best = _ranked(costs)[0]
        return corners[best], costs[best]

    return minimise


@shared
def _ranked(costs: Array) -> tuple[int, int, int]:
    """The corners of least cost, of the second greatest, and of the greatest."""
    best = worst = 0
    for i in range(len(costs)):
        best, worst = i if costs[i] < costs[best] else best, i if costs[i] > costs[worst] else worst
    runner_up = best
    for i in range(len(costs)):
        runner_up = i if i != worst and costs[i] > costs[runner_up] else runner_up
    return best, runner_up, worst
