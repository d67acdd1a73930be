"""What a config says of its clients, by column.

A column is a (tier, side, size), in that order and with bids first. Times are in days.
"""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from lastlook.config import SECONDS_PER_DAY, Config
from lastlook.table import Floats, Table

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

_MAX_EXPONENT = 300.0  # a state with such demand is left at once, and sums of it stay finite


class Requesters:
    """How often each column's clients ask."""

    def __init__(self, config: Config) -> None:
        self.tiers = tiers = list(config.by_tier.values())
        rungs = len(config.ladder.sizes)
        self.tier_columns = 2 * rungs

        def by_column(key: Callable[[Config], float | Sequence[float]]) -> Floats:
            return shared(np.ravel([np.broadcast_to(key(tier), (2, rungs)) for tier in tiers]))

        self.tier = np.arange(len(tiers)).repeat(self.tier_columns)
        self.sign = np.tile(np.repeat([1.0, -1.0], rungs), len(tiers))
        self.size = by_column(lambda tier: tier.ladder.sizes)
        self.latency_ms = by_column(lambda tier: tier.ladder.latency_ms)
        self.requests_per_day = by_column(lambda tier: tier.ladder.requests_per_day)
        self.price_sensitivity = by_column(lambda tier: tier.ladder.price_sensitivity)
        self.logistic = by_column(lambda tier: tier.ladder.demand == "logistic")
        self.half_demand_bp = by_column(lambda tier: tier.ladder.half_demand_bp or 0.0)
        self.toxicity_bp = by_column(lambda tier: tier.ladder.toxicity_bp)
        self.toxicity_decay = by_column(lambda tier: tier.ladder.toxicity_decay)
        self.markout_bp = by_column(lambda tier: tier.ladder.markout_bp)
        self.flow_decay = by_column(lambda tier: tier.reputation.flow_decay)
        self.has_markouts = bool(self.markout_bp.any())
        self.rules = [tier.reputation.rule for tier in tiers]
        self.has_half_life = any(rule.half_life_s for rule in self.rules)
        self._any_logistic, self._any_decay = self.logistic.any(), self.toxicity_decay.any()

    def intensity(
        self, column: Indices | int, offset_bp: Floats | float, score: Floats | float
    ) -> Floats:
        """Requests a day. It falls as the offset or the score rises."""
        fall = self.price_sensitivity[column] * offset_bp
        if self._any_logistic:
            fall = self.price_sensitivity[column] * (offset_bp - self.half_demand_bp[column])
            fall = np.where(self.logistic[column], np.logaddexp(0, fall), fall)
        exponent = np.minimum(-fall - pick(self.flow_decay, column) * score, _MAX_EXPONENT)
        return np.asarray(self.requests_per_day[column] * np.exp(exponent))

    def ceilings(self, tier: int, table: Table, offsets_bp: Floats) -> Floats:
        """A tier's most intensity until the next trade, by (score cell, row, column).

        The offsets are by (score, row, column), and linear between the nodes of the tier's `table`.
        A row holds the inventories from its node up to, but without, the next.
        """
        tightest_bp = np.minimum(offsets_bp[:-1], offsets_bp[1:])
        wide = np.flatnonzero(np.diff(in_steps(table)) > 1)
        tightest_bp[:, wide] = np.minimum(tightest_bp[:, wide], tightest_bp[:, wide + 1])
        columns = np.flatnonzero(self.tier == tier)
        ceilings = self.intensity(columns, tightest_bp, table.score[:-1, None, None])
        if self.rules[tier].half_life_s:  # the score may sink into any lower cell
            ceilings = np.maximum.accumulate(ceilings)
        return np.maximum(ceilings, 1e-200)

    def toxicity(self, column: Indices | int, offset_bp: Floats | float) -> Floats:
        """The mean move against the dealer in bp, given a request. `[marks]` holds its own."""
        if not self._any_decay:
            return pick(self.toxicity_bp, column)
        exponent = np.minimum(-self.toxicity_decay[column] * offset_bp, _MAX_EXPONENT)
        return np.asarray(self.toxicity_bp[column] * np.exp(exponent))


class MarkSampler:
    """Each column's marks before any toxicity. The paper's normal law is a mixture of one."""

    def __init__(self, clients: Requesters, volatility_bp: float) -> None:
        latency_days = clients.latency_ms / (1000 * SECONDS_PER_DAY)
        self.brownian_sd_bp = volatility_bp * np.sqrt(latency_days)
        components: list[tuple[float, float, float]] = []
        self.mean_bp = np.zeros(clients.tier.size)
        for column, tier in enumerate(clients.tier):
            if marks := clients.tiers[tier].marks:
                weights = marks.weights_at(volatility_bp)
                self.mean_bp[column] = weights @ marks.mean_bp
                tops = np.minimum(weights.cumsum(), 1)
                components += zip(column + tops, marks.mean_bp, marks.sd_bp, strict=True)
            else:
                components.append((column + 1, 0.0, self.brownian_sd_bp[column]))
        # A column's weights divide the stretch from its own number to the next.
        self._tops, self._mean_bp, self._sd_bp = map(shared, np.array(components).T.copy())

    def draw(self, column: Indices, random: np.random.Generator) -> Floats:
        part = column
        if self._tops.size > self.brownian_sd_bp.size:
            part = np.searchsorted(self._tops[:-1], column + random.random(column.size), "right")
        shocks = random.standard_normal(part.size)
        return pick(self._mean_bp, part) + pick(self._sd_bp, part) * shocks


def shared(values: Floats) -> Floats:
    """The same array, but held as one number if it is all alike, which `pick` need not look up."""
    return np.broadcast_to(values[0], values.shape) if (values == values[0]).all() else values


def pick(values: Floats, index: Indices | int) -> Floats:
    """`values[index]`, or a number that broadcasts to it."""
    return cast(Floats, values[index if values.strides[0] else 0])


def in_steps(table: Table) -> Indices:
    """The table's inventories, in whole steps of its config."""
    return np.rint(table.inventory / table.config.inventory_step).astype(np.intp)
