"""Functions of the score, held as their values at Chebyshev nodes on [0, 1]."""

import numpy as np
from numpy.polynomial import chebyshev

from lastlook.table import Floats


class ScoreNodes:
    """Each method gives a matrix M such that `values @ M.T` is the result. One node is a constant."""

    def __init__(self, count: int) -> None:
        self.count = count
        points = chebyshev.chebpts2(count) if count > 1 else np.array([-1.0])
        self.scores: Floats = (points + 1) / 2
        self.coefficients: Floats = np.linalg.inv(chebyshev.chebvander(points, count - 1))

    def at(self, scores: Floats) -> Floats:
        return chebyshev.chebvander(2 * scores - 1, self.count - 1) @ self.coefficients

    def derivative(self) -> Floats:
        slopes = chebyshev.chebder(self.coefficients, scl=2)
        return np.asarray(chebyshev.chebvander(2 * self.scores - 1, len(slopes) - 1) @ slopes)
