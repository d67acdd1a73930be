"""The paper's law: normal, with mean m and standard deviation ν."""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, ndtr

from lastlook.table import Floats
from lastlook_precompute.solver.laws import Tail


class Normal(NamedTuple):
    mean: Floats
    sd: Floats

    def tail(self, move: Floats) -> Tail:
        """The excess is the paper's Ψ(μ) = νφ(μ/ν) + μΦ(μ/ν), at μ = m − y."""
        x = (self.mean - move) / self.sd
        probability, height = ndtr(x), np.exp(-0.5 * x * x) / (2 * np.pi) ** 0.5
        return Tail(probability, self.sd * (height + x * probability), height / self.sd)

    def odds(self, move: Floats) -> tuple[Floats, Floats]:
        """P(Y > y) over the density at −y, and its slope. For m ≤ 0 it is convex and falling."""
        b, tilt = (move - self.mean) / self.sd, 2 * self.mean / self.sd**2
        # The Mills ratio at b, times the two densities' ratio: neither overflows, however small ν.
        mills, densities = np.sqrt(np.pi / 2) * erfcx(b / np.sqrt(2)), np.exp(tilt * move)
        return self.sd * mills * densities, densities * (mills * (b + self.sd * tilt) - 1)
