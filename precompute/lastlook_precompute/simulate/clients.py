"""What a config says of its clients, by column.

A column is a (tier, side, size), in that order and with bids first. With several pairs, their tiers
follow one another, and a short ladder is padded with sizes that nobody asks for. Times are in days.
"""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from lastlook.config.model import SECONDS_PER_DAY, Config
from lastlook.tables.table import Floats, Table

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

MAX_EXPONENT = 300.0  # caps demand so that sums of it stay finite


class Requesters:
    """How often each column's clients ask."""

    def __init__(self, *configs: Config) -> None:
        self.tiers = tiers = [tier for config in configs for tier in config.by_tier.values()]
        rungs = max(len(config.ladder.sizes) for config in configs)
        self.tier_columns = 2 * rungs

        def by_column(key: Callable[[Config], float | Sequence[float]]) -> Floats:
            padded = [np.take(key(tier), range(rungs), mode="clip") for tier in tiers]
            return shared(np.tile(padded, 2).ravel())

        self.tier = np.arange(len(tiers)).repeat(self.tier_columns)
        self.pair_of_tier = shared(
            np.arange(len(configs)).repeat([len(c.by_tier) for c in configs])
        )
        self.pair = self.pair_of_tier[self.tier]
        self.sign = np.tile(np.repeat([1.0, -1.0], rungs), len(tiers))
        self.size = by_column(lambda tier: tier.ladder.sizes)
        self.latency_ms = by_column(lambda tier: tier.ladder.latency_ms)
        self.requests_per_day = by_column(lambda tier: (*tier.ladder.requests_per_day, 0))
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
        exponent = np.minimum(-fall - pick(self.flow_decay, column) * score, MAX_EXPONENT)
        return np.asarray(self.requests_per_day[column] * np.exp(exponent))

    def ceilings(self, tier: int, table: Table, offsets_bp: Floats) -> Floats:
        """An upper bound on a tier's intensity until the next trade.

        `offsets_bp` is by (score node, row, column), and the result by (score cell, row, column).
        A row covers the inventories from its node of the tier's `table` up to the next node.
        """
        tightest_bp = np.minimum(offsets_bp[:-1], offsets_bp[1:])
        # A row must cover the next node too if anything can lie between them: a position, where
        # the nodes are several steps apart, or a portfolio's priced inventory.
        wide = np.flatnonzero((np.diff(in_steps(table)) > 1) | bool(table.shared_risk))
        tightest_bp[:, wide] = np.minimum(tightest_bp[:, wide], tightest_bp[:, wide + 1])
        columns = np.flatnonzero(self.tier == tier)
        ceilings = self.intensity(columns, tightest_bp, table.score[:-1, None, None])
        if self.rules[tier].half_life_s:  # the score may decay into any lower cell
            ceilings = np.maximum.accumulate(ceilings)
        return np.maximum(ceilings, 1e-200)

    def events_per_day(self, requests_per_day: Floats) -> tuple[float, float]:
        """Requests and hedges, to size a run. Roughly half the clients' volume is hedged."""
        lots = np.array([tier.hedge_lot if tier.hedging else np.inf for tier in self.tiers])
        hedges = requests_per_day @ (self.size / lots[self.tier]) / 2
        return float(requests_per_day.sum()), float(hedges)

    def toxicity(self, column: Indices | int, offset_bp: Floats | float) -> Floats:
        """The mean move against the dealer at a request, in bp. It is 0 under `[marks]`."""
        if not self._any_decay:
            return pick(self.toxicity_bp, column)
        exponent = np.minimum(-self.toxicity_decay[column] * offset_bp, MAX_EXPONENT)
        return np.asarray(self.toxicity_bp[column] * np.exp(exponent))


class MarkSampler:
    """Each column's marks before any toxicity. The paper's normal law is a mixture of one."""

    def __init__(self, clients: Requesters) -> None:
        latency_days = clients.latency_ms / (1000 * SECONDS_PER_DAY)
        volatility_bp = np.array([tier.volatility_bp for tier in clients.tiers])[clients.tier]
        self.brownian_sd_bp = volatility_bp * np.sqrt(latency_days)
        components: list[tuple[float, float, float]] = []
        self.mean_bp = np.zeros(clients.tier.size)
        for column, tier in enumerate(clients.tier):
            if marks := clients.tiers[tier].marks:
                weights = marks.weights_at(volatility_bp[column])
                self.mean_bp[column] = weights @ marks.mean_bp
                tops = np.minimum(weights.cumsum(), 1)
                components += zip(column + tops, marks.mean_bp, marks.sd_bp, strict=True)
            else:
                components.append((column + 1, 0.0, self.brownian_sd_bp[column]))
        # Column n's components share the interval from n to n + 1, so one search serves them all.
        self._tops, self._mean_bp, self._sd_bp = map(shared, np.array(components).T.copy())

    def draw(self, column: Indices, random: np.random.Generator) -> Floats:
        part = column
        if self._tops.size > self.brownian_sd_bp.size:
            part = np.searchsorted(self._tops[:-1], column + random.random(column.size), "right")
        shocks = random.standard_normal(part.size)
        return np.asarray(pick(self._mean_bp, part) + pick(self._sd_bp, part) * shocks)


def shared(values: NDArray[Any]) -> NDArray[Any]:
    """The same array. If all its values are equal it is stored as one, to speed up `pick`."""
    return np.broadcast_to(values[0], values.shape) if (values == values[0]).all() else values


def pick(values: NDArray[Any], index: Indices | int) -> NDArray[Any]:
    """`values[index]`, or a number that broadcasts to it."""
    # The type is in quotes, since building it would take longer than the lookup.
    return cast("NDArray[Any]", values[index if values.strides[0] else 0])


def in_steps(table: Table) -> Indices:
    """The table's inventories, in whole steps of its config."""
    return np.rint(table.inventory / table.config.inventory_step).astype(np.intp)
