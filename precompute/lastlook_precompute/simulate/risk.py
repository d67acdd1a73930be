"""How the positions in a desk's pairs add up: their variance, their limits and their skew.

Positions are in millions of each pair's base currency, by (pair, path). A single pair is the
simplest case, in which money is in that pair's base currency.

A portfolio's covariance, at the config's rates, gives the revaluation and a hedge's impact on other
pairs.
"""

from collections.abc import Sequence

import numpy as np

from lastlook.config.portfolio import PortfolioConfig, currencies_of
from lastlook.tables.table import Floats, Table
from lastlook_precompute.simulate.clients import Flags


class PositionRisk:
    """Give `portfolio` for several pairs. Tables solved apart skew on their own pair alone."""

    def __init__(self, tables: Sequence[Table], portfolio: PortfolioConfig | None) -> None:
        self.priced: Floats | None = None  # by (pair, pair): the priced inventory of a million
        # By (currency, pair): the share of the limit that a million takes.
        self._limit_use = np.zeros((0, 1))
        if portfolio is None:
            config = tables[0].config
            self.risk_aversion, self.rates = config.risk_aversion, np.ones(1)
            self._covariance = np.array([[config.volatility_bp**2]])
            return
        self.risk_aversion = portfolio.risk_aversion
        self.rates = np.array([portfolio.rate(currencies_of(t.config.name)[0]) for t in tables])
        # What one million of each pair adds to each currency: first valued in the home currency.
        values = np.transpose([portfolio.legs(table.config) for table in tables]) * self.rates
        amounts = values / portfolio.rates[:, None]
        self._covariance = values.T @ portfolio.covariance @ values
        self._limit_use = amounts / [[each.limit] for each in portfolio.currencies.values()]
        if shared := [table.shared_risk for table in tables if table.shared_risk]:
            weights = [[each.weights[code] for code in portfolio.currencies] for each in shared]
            self.priced = weights @ amounts

    def variance_a_day(self, positions: Floats) -> Floats:
        """Of each path's revaluation, in (bp·M)²."""
        if len(positions) == 1:
            return np.asarray(self._covariance[0, 0] * positions[0] ** 2)
        return np.asarray(np.sum(positions * (self._covariance @ positions), axis=0))

    def exposed_to(self, positions: Floats) -> Floats:
        """For each pair, the position in it alone that gains as much when its mid moves.

        The other pairs' mids are taken to move with it, as their covariance implies.
        """
        betas = self._covariance / np.diag(self._covariance)[:, None]
        return np.asarray(betas @ positions)

    def allows(self, before: Floats, after: Floats) -> Flags:
        """Whether a trade takes no currency past its limit, or further past it."""
        most = np.maximum(np.abs(self._limit_use @ before), 1) + 1e-12
        return np.asarray((np.abs(self._limit_use @ after) <= most).all(axis=0))
