"""GMRES. Our systems take about five iterations, so SciPy's overhead would be half the time."""

from collections.abc import Callable

import numpy as np

from lastlook.tables.table import Floats

_MAX_ITERATIONS = 300  # in each of two rounds

Linear = Callable[[Floats], Floats]


def gmres(operator: Linear, rough_inverse: Linear, right: Floats, residual: float) -> Floats | None:
    """The x for which operator(x) is within a relative `residual` of `right`, or else None."""
    solution, left, goal = np.zeros(right.size), right, residual * np.linalg.norm(right)
    for _ in range(2 if np.isfinite(goal) else 0):
        solution += _round(operator, rough_inverse, left, goal)
        left = right - operator(solution)  # checked afresh, since `_round`'s own figure drifts
        if np.linalg.norm(left) <= goal:
            return solution
    return None


def _round(operator: Linear, rough_inverse: Linear, left: Floats, goal: float) -> Floats:
    """Solve for the right side `left`, one step at a time.

    A step's image is the operator applied to it. The images are kept orthonormal, so the best
    multiple of each step is one dot product.
    """
    steps, images = np.empty((2, 8, left.size))
    solution, direction, norm = np.zeros(left.size), left, np.linalg.norm(left)
    for count in range(_MAX_ITERATIONS):
        if not norm > goal:
            break
        if count == len(steps):
            steps, images = (np.vstack([each, each]) for each in (steps, images))
        image = operator(step := rough_inverse(direction))
        for _ in range(1 + (count > 10)):  # with many images, one pass leaves rounding errors
            overlaps = images[:count] @ image
            step, image = step - overlaps @ steps[:count], image - overlaps @ images[:count]
        length = np.linalg.norm(image)
        steps[count], images[count] = step / length, image / length
        share = images[count] @ left
        solution, left = solution + share * steps[count], left - share * images[count]
        before, norm = norm, np.linalg.norm(left)
        # A residual that has barely changed would only give the same step again.
        direction = left if norm < 0.9 * before else images[count]
    return solution
