"""Placing each client in a tier, and naming the tiers in order of harm."""

from collections import Counter

import numpy as np
import polars as pl

from lastlook_precompute.clients.figures import Outcomes
from lastlook_precompute.clients.grouping import ClientPoints, fill_empty_tiers, merge_alike
from lastlook_precompute.evidence.intervals import Groups

SURE_REQUESTS = 30
SURE_PROBABILITY = 0.95
# By whether the mid moves against the dealer (before the decision, after it).
KINDS = {
    (False, False): "benign",
    (True, False): "latency",
    (False, True): "informed",
    (True, True): "latency-informed",
}


def propose_tiers(
    outcomes: Outcomes, client: Groups, names: list[str], count: int | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The figures of each client and of each tier, with the least harmful tier first."""
    chances = _points(outcomes, client, len(names)).chances(count)
    least_bp = _least_difference_bp(outcomes)
    if count is None and (centres := chances.shape[1]) > 1:
        ends = outcomes.means(outcomes.path_bp[[0, -1]], chances.argmax(axis=1)[client], centres)
        merged = merge_alike(ends, least_bp)
        tier = np.argmax([np.isin(chances.argmax(axis=1), each) for each in merged], axis=0)
        chances = np.column_stack([chances[:, each].sum(axis=1) for each in merged])
    else:
        tier = fill_empty_tiers(chances)

    tiers = outcomes.figures(tier.astype(np.int8)[client], chances.shape[1])
    tiers = tiers.select(pl.Series("clients", np.bincount(tier)), pl.all()).with_row_index("code")
    tiers = tiers.sort(pl.col("markout_bp") - pl.col("mark_bp"), maintain_order=True)
    tier_names = _names(tiers, least_bp)
    rank = np.argsort(tiers["code"].to_numpy())[tier]

    probability = pl.Series(chances[np.arange(len(tier)), tier]).round(4)
    measured = pl.col("requests") - pl.col("left_out")
    clients = outcomes.figures(client, len(names)).select(
        pl.Series("client", names),
        pl.Series("tier", tier_names).gather(rank),
        ((measured < SURE_REQUESTS) | (probability < SURE_PROBABILITY)).alias("unsure"),
        probability.alias("tier_probability"),
        pl.all(),
    )
    clients = clients.sort(pl.Series(rank), -pl.col("volume"), "client")
    return clients, tiers.select(pl.Series("tier", tier_names), pl.exclude("code"))


def _points(outcomes: Outcomes, client: Groups, clients: int) -> ClientPoints:
    steps_bp = outcomes.path_bp.copy()
    steps_bp[2:] -= outcomes.path_bp[1:-1]
    return ClientPoints(outcomes.means(steps_bp, client, clients))


def _least_difference_bp(outcomes: Outcomes) -> float:
    """A tenth of the usual offset. Pricing a smaller difference gains about 0.1% or less."""
    offset_bp = outcomes.edge_bp - outcomes.path_bp[0]
    offset_bp = offset_bp[~np.isnan(offset_bp)]
    return float(np.clip(np.median(offset_bp) / 10, 0.01, 0.05)) if len(offset_bp) else 0.05


def _names(tiers: pl.DataFrame, least_bp: float) -> list[str]:
    """By where the harm clearly is. Tiers of one kind are numbered, the least harmful first."""
    kinds = []
    for row in tiers.fill_null(0).iter_rows(named=True):
        before, after = -row["mark_bp"], row["markout_bp"]
        least = max(least_bp, before / 4, after / 4)
        is_fast = before > least and row["mark_high_bp"] < 0
        is_informed = after > least and row["markout_low_bp"] > 0
        kinds.append(KINDS[is_fast, is_informed])
    counts = Counter(kinds)
    return [
        f"{kind}-{kinds[: place + 1].count(kind)}" if counts[kind] > 1 else kind
        for place, kind in enumerate(kinds)
    ]
