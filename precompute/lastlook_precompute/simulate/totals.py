"""A run's figures for each tier, for each pair and for the whole desk, from batches of paths."""

from typing import Any

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.simulate.accounts import Tally
from lastlook_precompute.simulate.desk import SimulatedDesk
from lastlook_precompute.simulate.paths import Paths
from lastlook_precompute.simulate.result import SimulatedPair, SimulatedTier


class RunTotals:
    """In a portfolio, money is in the home currency, and so is the whole desk's volume."""

    def __init__(self, desk: SimulatedDesk) -> None:
        self._desk, self.whole = desk, Tally()
        self._tiers = [Tally() for _ in desk.clients.tiers]
        self._pairs = [Tally() for _ in desk.configs]

    def add(self, batch: Paths, values: Floats) -> None:
        pair_of_tier, rates = self._desk.clients.pair_of_tier, self._desk.risk.rates[:, None]
        by_pair = {key: getattr(batch, key) * rates for key in ("hedged", "hedging_cost")}
        by_tier = {key: getattr(batch, key) for key in ("requests", "rejections", "score")}
        for key in ("edge", "volume", "markout_cost"):
            by_tier[key] = getattr(batch, key) * rates[pair_of_tier]

        for tier, tally in enumerate(self._tiers):
            tally.add(_summed(by_tier, [tier]))
        for pair, tally in enumerate(self._pairs):
            tally.add(_summed(by_tier, pair_of_tier == pair) | _summed(by_pair, [pair]))
        whole = _summed(by_tier | by_pair, slice(None))
        self.whole.add(whole | {"value": values, "variance": batch.variance})

    def of_desk(self) -> SimulatedPair:
        desk = self._desk
        if desk.portfolio is None:
            return self.of_pair(0)
        hedges = _hedges(self.whole, bool(desk.hedging))
        return SimulatedPair(**_flow(self.whole, has_score=False), **hedges, tiers=None)

    def of_pair(self, pair: int) -> SimulatedPair:
        desk, tally = self._desk, self._pairs[pair]
        own, rate = np.flatnonzero(desk.clients.pair_of_tier == pair), float(desk.risk.rates[pair])
        tiers = {
            name: SimulatedTier(**_flow(self._tiers[tier], rate))
            for name, tier in zip(desk.configs[pair].tiers or (), own, strict=False)
        }
        flow, hedges = _flow(tally, rate, has_score=not tiers), _hedges(tally, pair in desk.hedging)
        return SimulatedPair(**flow, **hedges, tiers=tiers or None)


def _summed(totals: dict[str, Floats], rows: Any) -> dict[str, Floats]:
    return {key: values[rows].sum(axis=0) for key, values in totals.items()}


def _flow(tally: Tally, rate: float = 1.0, has_score: bool = True) -> dict[str, Any]:
    return {
        "edge_mean": tally.mean("edge"),
        "volume_mean": tally.mean("volume") / rate,
        "reject_rate": tally.mean("rejections", per="requests"),
        "reject_rate_stderr": tally.stderr("rejections", per="requests"),
        "score_mean": tally.mean("score") if has_score else None,
        "requests": int(tally.sum("requests")),
        "markout_cost_mean": tally.mean("markout_cost"),
    }


def _hedges(tally: Tally, hedges: bool) -> dict[str, Any]:
    return {
        "hedged_share": tally.mean("hedged", per="volume") if hedges else None,
        "hedging_cost_mean": tally.mean("hedging_cost") if hedges else None,
    }
