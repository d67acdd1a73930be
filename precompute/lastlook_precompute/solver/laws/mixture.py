"""A config's `[marks]`: a mixture of normals, and a point mass for a price that did not move."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from lastlook.config.model import Config
from lastlook.tables.table import Floats
from lastlook_precompute.solver.kept import kept
from lastlook_precompute.solver.laws import Tail
from lastlook_precompute.solver.laws.normal import Normal

_REACH_SDS = 8  # one move in 1e15 goes further
_LOG_MAX_ODDS = np.log(1e6)

Shapes = tuple[tuple[float, float], ...]  # each component's mean and sd


@dataclass(frozen=True)
class Mixture:
    still: float  # the chance that the price did not move
    components: tuple[tuple[float, float, float], ...]  # weight, mean and sd

    decay = 0.0
    has_one_peak = False

    @property
    def mean(self) -> float:
        return sum(weight * mean for weight, mean, _ in self.components)

    @property
    def sd(self) -> float:
        square = sum(weight * (mean**2 + sd**2) for weight, mean, sd in self.components)
        return float(np.sqrt(square - self.mean**2))

    @property
    def reach(self) -> float:
        """The largest move, up or down, whose probability is not negligible."""
        return max((abs(mean) + _REACH_SDS * sd for _, mean, sd in self.components), default=1.0)

    def at_offset(self, offset_bp: Floats) -> "Mixture":
        return self

    def of_sizes(self, rungs: NDArray[np.intp]) -> "Mixture":
        return self

    def tail(self, move: Floats) -> Tail:
        # `several_peaks` asks about the same flat list of moves at every volatility, and only the
        # weights change. Grids of moves never repeat, so they are not cached.
        tails = _kept_tails if move.ndim == 1 else _tails
        total = (self._weights @ tails(self._shapes, move.ravel())).reshape(3, *move.shape)
        total[0] += self.still * (move <= 0)
        total[1] += self.still * np.maximum(-move, 0)
        return Tail(*total)

    def odds(self, move: Floats) -> Floats:
        """P(Y > y) over the density at −y, for y ≥ 0.

        If the widest component favours the dealer, this ratio grows without bound, and so would the
        best tolerance. So it is capped past `reach`, where every tolerance has the same outcome.
        """
        if not self.components:
            return np.zeros_like(move)
        scaled, log_scale = _odds_terms(self._shapes, move.ravel())
        log_odds = (np.log(np.divide(*self._weights @ scaled)) + log_scale).reshape(move.shape)
        widest = max(sd for _, sd in self._shapes)
        most = np.where(move < self.reach, _LOG_MAX_ODDS, np.log(widest))
        return np.asarray(np.exp(np.minimum(log_odds, most)))

    def knots(self) -> Floats:
        """Moves from 0 to the reach, close enough to resolve every component."""
        return _knots(self._shapes, self.reach)

    @cached_property
    def _weights(self) -> Floats:
        return np.array([weight for weight, _, _ in self.components])

    @cached_property
    def _shapes(self) -> Shapes:
        return tuple((mean, sd) for _, mean, sd in self.components)


def _tails(shapes: Shapes, moves: Floats) -> Floats:
    """Each component's `Tail`, by (field, component, move)."""
    return np.array(Normal(*np.reshape(shapes, (-1, 2)).T[..., None]).tail(moves))


_kept_tails = kept(32)(_tails)


@kept(32)
def _odds_terms(shapes: Shapes, moves: Floats) -> tuple[Floats, Floats]:
    """Each component's tail and density, by (2, component, move), and the log of a common factor.

    Both are divided by the largest component's, so that no sum underflows. The factor is the
    largest tail over the largest density.
    """
    mean, sd = np.transpose(shapes)[..., None]
    log_density = -np.log(sd * np.sqrt(2 * np.pi)) - 0.5 * ((moves + mean) / sd) ** 2
    logs = np.array([log_ndtr((mean - moves) / sd), log_density])
    largest = logs.max(axis=1)
    return np.exp(logs - largest[:, None]), largest[0] - largest[1]


@kept(32)
def _knots(shapes: Shapes, reach: float) -> Floats:
    knots = [0.0]
    while (at := knots[-1]) < reach:
        steps = (max(sd / 2, abs(at - abs(mean)) / 6) for mean, sd in shapes)
        knots.append(min(at + min(steps, default=reach), reach))
    return np.array(knots)


def from_config(config: Config, volatility_bp: float) -> Mixture | None:
    if (marks := config.marks) is None:
        return None
    weights = marks.weights_at(volatility_bp).tolist()
    parts = list(zip(weights, marks.mean_bp, marks.sd_bp, strict=True))
    return Mixture(
        sum(weight for weight, _, sd in parts if not sd),
        tuple((weight, mean, sd) for weight, mean, sd in parts if weight and sd),
    )
