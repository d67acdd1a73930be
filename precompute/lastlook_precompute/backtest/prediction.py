"""The reject rate that a table predicts, at a file's own trailing volatilities."""

import numpy as np

from lastlook.tables.table import Floats, Table
from lastlook_precompute.backtest.crowd import Crowd

_TINY = 1e-200  # keeps a set of weights from summing to zero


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
    flows = [tier.summary.requests_per_day or _TINY for tier in table.by_tier.values()]
    return float(np.average(by_tier, weights=flows)), by_tier
