"""GMRES. A solve here takes about five iterations, in which SciPy's overhead would double it."""

from collections.abc import Callable

import numpy as np

from lastlook.tables.table import Floats

_MAX_ITERATIONS = 300  # in each of two rounds

Linear = Callable[[Floats], Floats]


def gmres(operator: Linear, rough_inverse: Linear, right: Floats, residual: float) -> Floats | None:
    """The x for which operator(x) is within a relative `residual` of `right`, or else None."""
    solution, left, goal = np.zeros(right.size), right, residual * _norm(right)
    for _ in range(2 if np.isfinite(goal) else 0):
        solution += _round(operator, rough_inverse, left, goal)
        left = right - operator(solution)  # rounding can hide much from the round's own figure
        if _norm(left) <= goal:
            return solution
    return None


def _round(operator: Linear, rough_inverse: Linear, left: Floats, goal: float) -> Floats:
    """The steps' images are kept orthonormal, so each step's best length is one dot product."""
    steps, images = np.empty((2, 8, left.size))
    solution, direction, norm = np.zeros(left.size), left, _norm(left)
    for count in range(_MAX_ITERATIONS):
        if not norm > goal:
            break
        if count == len(steps):
            steps, images = (np.vstack([each, each]) for each in (steps, images))
        image = operator(step := rough_inverse(direction))
        for _ in range(1 + (count > 10)):  # a second pass mends the rounding of a long basis
            overlaps = images[:count] @ image
            step, image = step - overlaps @ steps[:count], image - overlaps @ images[:count]
        length = _norm(image)
        steps[count], images[count] = step / length, image / length
        share = images[count] @ left
        solution, left = solution + share * steps[count], left - share * images[count]
        before, norm = norm, _norm(left)
        direction = left if norm < 0.9 * before else images[count]  # a stalled one adds nothing new
    return solution


def _norm(vector: Floats) -> np.float64:
    return np.float64(np.sqrt(vector @ vector))
