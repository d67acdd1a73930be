"""Sums over all the paths of a run, for each tier, for each pair and for the whole desk."""

import math

import numpy as np
from msgspec import structs

from lastlook.tables.table import Floats
from lastlook_precompute.simulate.desk import SimulatedDesk
from lastlook_precompute.simulate.paths import Paths
from lastlook_precompute.simulate.result import SimulatedPair, SimulatedTier


class RunTotals:
    """In a portfolio, money is in the home currency and volumes are in each base currency."""

    def __init__(self, desk: SimulatedDesk) -> None:
        self._desk, pair = desk, desk.clients.pair_of_tier
        # Each row is a group of tiers: first each tier alone, then each pair's, then all.
        by_pair = pair == np.arange(len(desk.configs))[:, None]
        self._groups = np.vstack([np.eye(pair.size), by_pair, np.ones(pair.size)])
        self._products = np.zeros((len(self._groups), 3, 3))  # of 1, requests and rejections
        self._edge, self._markout_cost, self._volume, self._score = np.zeros((4, pair.size))
        self._hedged, self._hedging_cost = np.zeros((2, len(desk.configs)))

    def add(self, batch: Paths) -> None:
        requests, rejections = self._groups @ batch.requests, self._groups @ batch.rejections
        counts = np.array([np.ones(requests.shape), requests, rejections])
        self._products += np.einsum("igp,jgp->gij", counts, counts)
        rates = self._desk.risk.rates
        self._edge += batch.edge.sum(axis=1) * rates[self._desk.clients.pair_of_tier]
        self._markout_cost += (
            batch.markout_cost.sum(axis=1) * rates[self._desk.clients.pair_of_tier]
        )
        self._volume += batch.volume.sum(axis=1)
        self._score += batch.score.sum(axis=1)
        self._hedged += batch.hedged.sum(axis=1)
        self._hedging_cost += batch.hedging_cost.sum(axis=1) * rates

    def whole_desk(self) -> SimulatedPair:
        return self._with_hedges(-1, self._desk.risk.rates, None)

    def pairs(self) -> dict[str, SimulatedPair]:
        desk, pairs = self._desk, {}
        for pair, config in enumerate(desk.configs):
            own = np.flatnonzero(desk.clients.pair_of_tier == pair).tolist()
            tiers = {n: self._of_group(t) for n, t in zip(config.by_tier, own, strict=True) if n}
            group, weights = self._edge.size + pair, np.eye(len(desk.configs))[pair]
            pairs[config.name] = self._with_hedges(group, weights, tiers or None)
        return pairs

    def _of_group(self, group: int) -> SimulatedTier:
        tiers, products = self._groups[group], self._products[group]
        paths, requests, _ = products[0].tolist()
        edge, volume, markout_cost = (
            float(tiers @ sums) / paths for sums in (self._edge, self._volume, self._markout_cost)
        )
        score = float(self._score[tiers.argmax()]) / paths
        return SimulatedTier(
            edge, volume, *_reject_rate(products), score, int(requests), markout_cost
        )

    def _with_hedges(
        self, group: int, weights: Floats, tiers: dict[str, SimulatedTier] | None
    ) -> SimulatedPair:
        """`weights` are by pair: what a million of it counts for, or 0 outside the group."""
        share = cost = None
        if any(weights[pair] for pair in self._desk.hedging):
            volume = float(weights[self._desk.clients.pair_of_tier] @ self._volume)
            share = float(weights @ self._hedged) / (volume or math.inf)
            cost = float(self._hedging_cost[weights > 0].sum() / self._products[0, 0, 0])
        flow = structs.asdict(self._of_group(group))
        return SimulatedPair(**flow, tiers=tiers, hedged_share=share, hedging_cost_mean=cost)


def _reject_rate(products: Floats) -> tuple[float, float | None]:
    """Rejections over requests, and the standard error of that ratio across paths."""
    paths, requests, rejections = products[0].tolist()
    rate = rejections / max(requests, 1)
    if paths == 1:
        return rate, None
    residual = np.array([0, -rate, 1])
    squares = max(float(residual @ products @ residual), 0.0)
    return rate, math.sqrt(squares * paths / (paths - 1)) / max(requests, 1)
