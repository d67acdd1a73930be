"""Two currencies on their joint grid, with firm quotes, and with nothing from the solver."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve


class TwoCurrencies:
    """`units` are the millions of each currency in one step of the grid."""

    def __init__(self, config, units):
        self.config, self.units = config, np.array(units)
        currencies = config.currencies.values()
        self.ends = np.rint([each.limit for each in currencies] / self.units).astype(int)
        self.shape = tuple(2 * self.ends + 1)
        self.steps = np.indices(self.shape).reshape(2, -1).T - self.ends
        home = self.steps * self.units * [each.rate for each in currencies]
        (first, second), (rho,) = (c.volatility_bp for c in currencies), self._correlations()
        covariance = [[first**2, rho * first * second], [rho * first * second, second**2]]
        self.risk = 0.5 * config.risk_aversion * (home @ covariance * home).sum(axis=1)
        self.trades = [
            (pair, rung, sign, *self._move(pair, sign * size))
            for pair in config.pairs
            for rung, size in enumerate(pair.ladder.sizes)
            for sign in (1, -1)
        ]

    def _correlations(self):
        return [value for row in self.config.correlation.values() for value in row.values()]

    def _rate(self, code):
        return self.config.currencies[code].rate if code in self.config.currencies else 1.0

    def _move(self, pair, bought):
        """The states in which this trade fits, and where it leads."""
        base, quote = pair.name[:3], pair.name[3:]
        change = {base: bought, quote: -bought * self._rate(base) / self._rate(quote)}
        move = [change.get(code, 0) for code in self.config.currencies] / self.units
        assert np.allclose(move, np.rint(move))
        after = self.steps + np.rint(move).astype(int)
        fits = np.flatnonzero((np.abs(after) <= self.ends).all(axis=1))
        return fits, np.ravel_multi_index((after[fits] + self.ends).T, self.shape)

    def evaluate(self, offsets):
        """The gain a day in the home currency, and V, given each trade's offsets by state."""
        count = len(self.steps)
        reward, entries = -self.risk, []
        for (pair, rung, _, before, after), offset in zip(self.trades, offsets, strict=True):
            ladder, worth = pair.ladder, self._worth(pair, rung)
            rate = ladder.requests_per_day[rung] * np.exp(-ladder.price_sensitivity[rung] * offset)
            reward[before] += rate * worth * (offset - ladder.toxicity_bp[rung])
            entries += [(rate, before, after), (-rate, before, before)]
        flat = np.array([count // 2])
        rates, rows, columns = map(np.concatenate, zip(*entries, ([-1.0], flat, flat), strict=True))
        matrix = coo_array((rates, (rows, columns)), shape=(count, count)).tocsc()
        sides = np.column_stack([np.ones(count), reward])
        unit, paid = spsolve(matrix, sides, permc_spec="MMD_AT_PLUS_A").T
        gain = (paid[flat] / unit[flat]).item()
        return gain, gain * unit - paid

    def improved(self, value):
        """The best offsets under V: one step of policy iteration."""
        return [
            (value[before] - value[after]) / self._worth(pair, rung)
            + pair.ladder.toxicity_bp[rung]
            + 1 / pair.ladder.price_sensitivity[rung]
            for pair, rung, _, before, after in self.trades
        ]

    def optimum(self, gain, value):
        for _ in range(20):
            last, (gain, value) = gain, self.evaluate(self.improved(value))
            if gain - last < 1e-6 * gain:
                return gain, value
        raise AssertionError("policy iteration did not settle")

    def served(self, portfolio):
        """Each trade's offsets, as the pairs' tables give them at the priced inventories."""
        offsets = []
        for pair, rung, sign, before, _ in self.trades:
            table = portfolio.policies[pair.name].table
            priced = self.steps[before] * self.units @ list(table.shared_risk.weights.values())
            assert (
                np.abs(priced + sign * pair.ladder.sizes[rung]).max() < table.inventory[-1] + 1e-6
            )
            column = table.offset_bp[rung, int(sign < 0), :, 0, 0]
            offsets.append(np.interp(priced, table.inventory, column))
        return offsets

    def _worth(self, pair, rung):
        return pair.ladder.sizes[rung] * self._rate(pair.name[:3])
