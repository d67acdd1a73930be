"""Functions of the score, held as their values at Chebyshev nodes from 0 to 1, or to a `top`."""

import numpy as np
from numpy.polynomial import chebyshev

from lastlook.tables.table import Floats
from lastlook_precompute.solver.kept import kept


class ScoreNodes:
    """Each method gives a matrix M, to apply as `values @ M.T`. One node means a constant."""

    is_linear = False

    def __init__(self, count: int, top: float = 1.0) -> None:
        self.count, self._top = count, top
        self.scores: Floats = top * (_points(count) + 1) / 2
        self._coefficients = _to_coefficients(count)

    def at(self, scores: Floats) -> Floats:
        return _reading(self.count, self._top, scores)

    def derivative(self) -> Floats:
        slopes = chebyshev.chebder(self._coefficients, scl=2 / self._top)
        return np.asarray(_basis(self.scores / self._top, len(slopes)) @ slopes)

    def smoothing(self) -> Floats:
        """Drops the finest detail, the last two coefficients, to see how much that matters."""
        return _basis(self.scores / self._top, self.count - 2) @ self._coefficients[:-2]

    def fit(self, samples: int) -> Floats:
        """Fits these nodes, by least squares, to values at `samples` nodes over the same range."""
        return _fitting(self.count, samples)


class LinearScoreNodes(ScoreNodes):
    """The same nodes, read by straight lines.

    This is less accurate than a polynomial where V is smooth. But its weights are never negative,
    so the equation is that of a Markov chain, which has a solution even where V has a kink.
    """

    is_linear = True

    def at(self, scores: Floats) -> Floats:
        return _lines(self.scores, scores)

    def derivative(self) -> Floats:
        """Toward the node below, which is the way that the score decays."""
        slopes = np.diff(np.eye(self.count), axis=0) / np.diff(self.scores)[:, None]
        return np.vstack([slopes[:1], slopes])

    def smoothing(self) -> Floats:
        """Drops every other node."""
        return _lines(self.scores[::2], self.scores) @ np.eye(self.count)[::2]


@kept(256)
def _reading(count: int, top: float, scores: Floats) -> Floats:
    return _basis(scores / top, count) @ _to_coefficients(count)


@kept(32)
def _fitting(count: int, samples: int) -> Floats:
    return np.asarray(np.linalg.pinv(ScoreNodes(count).at(ScoreNodes(samples).scores)), np.float64)


def _basis(shares: Floats, count: int) -> Floats:
    angles = np.arccos(2 * np.minimum(shares, 1.0) - 1)
    return np.asarray(np.cos(angles[:, None] * np.arange(count)))


@kept(32)
def _points(count: int) -> Floats:
    return chebyshev.chebpts2(count) if count > 1 else np.array([-1.0])


@kept(32)
def _to_coefficients(count: int) -> Floats:
    return np.asarray(np.linalg.inv(chebyshev.chebvander(_points(count), count - 1)), np.float64)


def _lines(nodes: Floats, scores: Floats) -> Floats:
    return np.transpose([np.interp(scores, nodes, unit) for unit in np.eye(nodes.size)])
