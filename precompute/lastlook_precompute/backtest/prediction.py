"""The reject rate that a table promises, at a file's own trailing volatilities."""

import numpy as np

from lastlook.table import Floats, Table
from lastlook_precompute.backtest.crowd import Crowd


def priced_volatility_bp(table: Table, trailing_bp: Floats) -> Floats:
    """NaN above an axis, where nothing is quoted."""
    low, high = table.volatility_bp[[0, -1]]
    return np.where((trailing_bp > high) & (low < high), np.nan, np.clip(trailing_bp, low, high))


def reject_rates_at(table: Table, trailing_bp: Floats) -> Floats:
    priced_bp = priced_volatility_bp(table, trailing_bp)
    rates = [summary.reject_rate for summary in table.summaries]
    return np.where(np.isnan(priced_bp), np.nan, np.interp(priced_bp, table.volatility_bp, rates))


def predict(table: Table, crowd: Crowd) -> tuple[float, list[float]]:
    """The desk's rate and each tier's, averaged over the times when its clients ask."""
    tiers, by_tier = table.by_tier.values(), []
    for tier, activity in zip(tiers, crowd.activity, strict=True):
        rates = reject_rates_at(tier, crowd.feed.bp)
        quoted = ~np.isnan(rates)
        asking = activity
        if tier.config.marks:  # wild hours bring wider quotes too, which fewer clients take
            requests = [summary.requests_per_day or 0.0 for summary in tier.summaries]
            asking = activity * np.interp(crowd.feed.bp, tier.volatility_bp, requests)
        by_tier.append(float(np.average(rates[quoted], weights=asking[quoted] + 1e-200)))
    flows = np.array([tier.summary.requests_per_day or 1e-200 for tier in tiers])
    return float(flows / flows.sum() @ by_tier), by_tier
