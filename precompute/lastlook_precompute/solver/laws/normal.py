"""The paper's law: normal, with mean m(δ) = −θ·exp(−βδ) and standard deviation ν = σ√τ."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfcx, ndtr

from lastlook.config.model import SECONDS_PER_DAY, Config
from lastlook.tables.table import Floats
from lastlook_precompute.solver.laws import Tail


class Normal(NamedTuple):
    mean: Floats
    sd: Floats
    decay: Floats = np.zeros(())

    @property
    def has_one_peak(self) -> bool:
        return True

    def at_offset(self, offset_bp: Floats) -> "Normal":
        if not self.decay.any():
            return self
        return self._replace(mean=self.mean * np.exp(np.minimum(-self.decay * offset_bp, 100)))

    def of_sizes(self, rungs: NDArray[np.intp]) -> "Normal":
        return Normal(*(values.take(rungs) for values in self))

    def tail(self, move: Floats) -> Tail:
        """The excess is the paper's Ψ(μ) = νφ(μ/ν) + μΦ(μ/ν), at μ = m − y."""
        x = (self.mean - move) / self.sd
        probability, height = ndtr(x), np.exp(-0.5 * x * x) / (2 * np.pi) ** 0.5
        return Tail(probability, self.sd * (height + x * probability), height / self.sd)

    def odds(self, move: Floats) -> tuple[Floats, Floats]:
        """P(Y > y) over the density at −y, and its slope. It is convex and falling if m ≤ 0."""
        b, tilt = (move - self.mean) / self.sd, 2 * self.mean / self.sd**2
        # The Mills ratio at b, times the two densities' ratio: neither overflows, however small ν.
        mills, densities = np.sqrt(np.pi / 2) * erfcx(b / np.sqrt(2)), np.exp(tilt * move)
        return self.sd * mills * densities, densities * (mills * (b + self.sd * tilt) - 1)


def from_config(config: Config, volatility_bp: float) -> Normal:
    ladder = config.ladder
    sd_bp = volatility_bp * np.sqrt(np.array(ladder.latency_ms) / 1000 / SECONDS_PER_DAY)
    by_size = np.array([np.negative(ladder.toxicity_bp), sd_bp, ladder.toxicity_decay])
    return Normal(*by_size.reshape(3, -1, 1, 1, 1))
