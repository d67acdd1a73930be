"""Functions of the score, held as their values at Chebyshev nodes on [0, 1]."""

import numpy as np
from numpy.polynomial import chebyshev

from lastlook.table import Floats


class ScoreNodes:
    """Each method gives a matrix M whose result is `values @ M.T`. One node holds a constant."""

    def __init__(self, count: int) -> None:
        self.count = count
        points = chebyshev.chebpts2(count) if count > 1 else np.array([-1.0])
        self.scores: Floats = (points + 1) / 2
        self._coefficients: Floats = np.asarray(np.linalg.inv(_polynomials(self.scores, count)))

    def at(self, scores: Floats) -> Floats:
        return _polynomials(scores, self.count) @ self._coefficients

    def derivative(self) -> Floats:
        slopes = chebyshev.chebder(self._coefficients, scl=2)
        return np.asarray(_polynomials(self.scores, len(slopes)) @ slopes)

    def truncation(self, dropped: int) -> Floats:
        return _polynomials(self.scores, self.count - dropped) @ self._coefficients[:-dropped]


def _polynomials(scores: Floats, count: int) -> Floats:
    return np.asarray(np.cos(np.arccos(2 * scores - 1)[:, None] * np.arange(count)))
