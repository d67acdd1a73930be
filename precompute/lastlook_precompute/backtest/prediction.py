"""The reject rate that a table predicts, at a file's own trailing volatilities and spreads.

It is averaged over the quoted time, and under `[marks]` weighted by how often clients ask. Markets
widen before they jump, so with `[market]` it is scaled by the moves past the widened tolerance,
over those past the usual one.
"""

import numpy as np

from lastlook.policy import Policy
from lastlook.tables.table import MAX_OFFSET_BP, Floats, Table
from lastlook_precompute.backtest.crowd import FIRST_LAYER, MAX_LAYER, Candidates, Crowd, Period
from lastlook_precompute.backtest.tape import MarketSeries

_TINY = 1e-200  # keeps a set of weights from summing to zero
_SAMPLE = 100_000  # candidates, at least, to measure what following the market changes


def priced_volatility_bp(table: Table, trailing_bp: Floats) -> Floats:
    """The volatility that the table prices with, or NaN above its axis, where it does not quote."""
    low, high = table.volatility_bp[[0, -1]]
    return np.where((trailing_bp > high) & (low < high), np.nan, np.clip(trailing_bp, low, high))


def reject_rates_at(table: Table, trailing_bp: Floats, tier: str | None = None) -> Floats:
    """The predicted rate at each volatility, or NaN where the table does not quote."""
    is_unquoted = np.isnan(priced_volatility_bp(table, trailing_bp))
    return np.where(is_unquoted, np.nan, table.expected_reject_rate(tier, trailing_bp))


def predict(table: Table, crowd: Crowd) -> tuple[float, list[float]]:
    """The desk's rate and each tier's, with each moment weighted by how often clients ask then."""
    trailing_bp, by_tier = crowd.tape.trailing_bp, []
    for (name, tier), weights in zip(table.by_tier.items(), crowd.activity, strict=True):
        rates = reject_rates_at(table, trailing_bp, name)
        if tier.config.marks:  # volatile hours also have wider quotes, which fewer clients take
            requests = [summary.requests_per_day or 0.0 for summary in tier.summaries]
            weights = weights * np.interp(trailing_bp, tier.volatility_bp, requests)
        quoted = ~np.isnan(rates)
        by_tier.append(float(np.average(rates[quoted], weights=weights[quoted] + _TINY)))
    if table.config.market:
        by_tier = (by_tier * _widening_factors(table, crowd)).tolist()
    flows = [tier.summary.requests_per_day or _TINY for tier in table.by_tier.values()]
    return float(np.average(by_tier, weights=flows)), by_tier


def _widening_factors(table: Table, crowd: Crowd) -> Floats:
    """By tier: the reject rate at the file's spreads, over that at the usual spread.

    The solver's rate is for the usual spread. But a real market widens before it jumps, and the
    tolerance with it. So the same clients are judged at both spreads, with no inventory.
    """
    layer = int(
        np.clip(np.ceil(np.log2(_SAMPLE / crowd.expected_requests)), FIRST_LAYER, MAX_LAYER)
    )
    sample = Period(crowd, (0, crowd.tape.end_ns), 0, (0, 0)).candidates(layer)
    sample = sample[~np.isnan(priced_volatility_bp(table, sample["quote_volatility_bp"]))]
    factors = []
    for tier, name in enumerate(table.by_tier):
        own = sample[crowd.clients.tier[sample["column"]] == tier]
        seen = MarketSeries(own["quote_mid"], own["quote_volatility_bp"], own["market_spread_bp"])
        usual_bp = np.full(own.size, table.config.usual_market["market_spread_bp"])
        markets = seen, seen._replace(market_spread_bp=usual_bp)
        followed, usual = (_sample_rate(table, name, crowd, own, each) for each in markets)
        factors.append(followed / usual if usual else 1.0)
    return np.array(factors)


def _sample_rate(
    table: Table, tier: str | None, crowd: Crowd, sample: Candidates, seen: MarketSeries
) -> float:
    """The share of a tier's requests whose move is past the tolerance, in the markets `seen`."""
    market = {key: getattr(seen, key) for key in ("mid", *table.config.usual_market)}
    score, column = table.by_tier[tier].summary.stationary_score or 0.0, sample["column"]
    ladders = Policy(table).quote_many(inventory=0, score=score, tier=tier, **market)
    cell = np.arange(column.size), column % table.size.size  # both sides are alike when flat
    offset_bp = np.nan_to_num(ladders.bid_offset_bp[cell], nan=MAX_OFFSET_BP)
    demand = crowd.clients.intensity(column, offset_bp / crowd.tape.width(seen), score)
    weights = demand / crowd.flat_demand[column]
    adverse_bp = 1e4 * crowd.clients.sign[column] * (1 - sample["mid"] / seen.mid)
    return float(weights @ (adverse_bp > ladders.bid_tolerance_bp[cell]) / (weights.sum() + _TINY))
