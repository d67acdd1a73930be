"""What a desk earned, and its mean over runs. The simulator and the backtest both count this way.

Money is in bp·M of each pair's base currency, and volumes are in its millions.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from lastlook.config.model import Config
from lastlook.config.sections import Hedging
from lastlook.tables.table import Floats

Amount = TypeVar("Amount", float, Floats)


def hedge_cost(terms: Hedging, lot: Amount, millions_per_minute: Amount, held: Amount) -> Amount:
    """A lot's own cost, plus its permanent impact on the position held. A positive lot buys."""
    paid_bp = terms.cost_bp + terms.temporary_impact_bp * abs(millions_per_minute)
    return abs(lot) * paid_bp - terms.permanent_impact_bp * lot * held


@dataclass
class Account:
    """Totals so far. The last axis is the simulator's path, or the backtest's time."""

    # By pair.
    hedged: Floats
    hedging_cost: Floats

    # By tier, with the tiers of all the pairs in one sequence.
    requests: Floats
    rejections: Floats  # for slippage
    volume: Floats
    edge: Floats  # made on fills, against the mid at the fill
    markout_cost: Floats  # lost on fills, as the mid goes on moving
    score_days: Floats  # ∫ R dt

    def gains(self, pairs: Sequence[Config], left: Floats) -> Floats:
        """Each pair's objective before revaluation and risk. `left` is its position at the end."""
        gains, row = -self.hedging_cost, 0
        for pair, config in enumerate(pairs):
            gains[pair] -= config.terminal_penalty * left[pair] ** 2
            for tier in config.by_tier.values():
                gains[pair] += self.edge[row] - self.markout_cost[row]
                gains[pair] -= tier.reputation.reject_penalty * self.rejections[row]
                gains[pair] -= tier.reputation.score_penalty * self.score_days[row]
                row += 1
        return gains


class Tally:
    """Means over independent runs, which arrive in batches and are not kept.

    A mean is one total `per` another, such as rejections per request, or by default per run.
    """

    def __init__(self) -> None:
        # The sum over the runs of each total times each other. Any mean and its error follow.
        self._products: Floats = np.zeros(())

    def add(self, totals: Mapping[str, Floats]) -> None:
        """Every batch gives the same totals, each with a value for each run."""
        rows = np.array(np.broadcast_arrays(1.0, *totals.values()))
        self._rows = {name: row for row, name in enumerate(["runs", *totals])}
        self._products = self._products + rows @ rows.T

    def sum(self, name: str) -> float:
        return float(self._products[0, self._rows[name]])

    def mean(self, name: str, per: str = "runs") -> float:
        return self.sum(name) / (self.sum(per) or math.inf)

    def stderr(self, name: str, per: str = "runs") -> float | None:
        """None after one run."""
        if (runs := self.sum("runs")) == 1:
            return None
        residual = np.zeros(len(self._rows))
        residual[[self._rows[name], self._rows[per]]] = 1, -self.mean(name, per)
        squares = max(float(residual @ self._products @ residual), 0.0)
        return math.sqrt(squares * runs / (runs - 1)) / (self.sum(per) or math.inf)
