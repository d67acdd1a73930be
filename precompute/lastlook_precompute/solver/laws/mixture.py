"""A config's `[marks]`: a mixture of normals, and a point mass for a price that did not move."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from lastlook.config.model import Config
from lastlook.tables.table import Floats
from lastlook_precompute.solver.laws import Tail
from lastlook_precompute.solver.laws.normal import Normal

_REACH_SDS = 8  # one move in 1e15 goes further
_LOG_MAX_ODDS = np.log(1e6)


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
        total = self.still * np.array([move <= 0, np.maximum(-move, 0), np.zeros_like(move)])
        for weight, mean, sd in self.components:
            total += weight * np.array(Normal(np.array(mean), np.array(sd)).tail(move))
        return Tail(*total)

    def odds(self, move: Floats) -> Floats:
        """P(Y > y) over the density at −y, for y ≥ 0.

        If the widest component favours the dealer, this ratio grows without bound, and so would the
        best tolerance. So it is capped past `reach`, where every tolerance has the same outcome.
        """
        if not self.components:
            return np.zeros_like(move)
        weight, mean, sd = np.transpose(self.components)
        at = move[..., None]
        log_tail = np.log(weight) + log_ndtr((mean - at) / sd)
        log_density = np.log(weight / (sd * np.sqrt(2 * np.pi))) - 0.5 * ((at + mean) / sd) ** 2
        log_odds = np.subtract(*np.logaddexp.reduce([log_tail, log_density], axis=-1))
        most = np.where(move < self.reach, _LOG_MAX_ODDS, np.log(sd.max()))
        return np.asarray(np.exp(np.minimum(log_odds, most)))

    def knots(self) -> Floats:
        """Moves from 0 to the reach, close enough to resolve every component."""
        knots, reach = [0.0], self.reach
        while (at := knots[-1]) < reach:
            steps = (max(sd / 2, abs(at - abs(mean)) / 6) for _, mean, sd in self.components)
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
