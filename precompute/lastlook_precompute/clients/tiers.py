"""Placing each client in a tier, and naming the tiers by their harm and the price they bear."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import logsumexp, softmax

from lastlook.tables.table import Floats
from lastlook_precompute.clients.figures import Outcomes
from lastlook_precompute.clients.grouping import (
    MIN_TIER_REQUESTS,
    PRICE_GAP,
    Centres,
    ClientPoints,
    fill_empty_tiers,
    merge_alike,
)
from lastlook_precompute.clients.homes import Homes
from lastlook_precompute.clients.sensitivity import Sensitivity
from lastlook_precompute.evidence.intervals import Groups

SURE_REQUESTS = 30
SURE_PROBABILITY = 0.95
_CLEAR_ODDS = 10  # by which a client's own requests must favour another tier, for it to move
# By whether the mid moves against the dealer (before the decision, after it).
KINDS = {
    (False, False): "benign",
    (True, False): "latency",
    (False, True): "informed",
    (True, True): "latency-informed",
}


class Proposal(NamedTuple):
    clients: pl.DataFrame
    tiers: pl.DataFrame  # the least harmful first
    moved: pl.DataFrame | None  # if there was a previous file


def propose_tiers(
    outcomes: Outcomes,
    names: list[str],
    homes: Homes,
    sensitivity: Sensitivity | None,
    count: int | None,
) -> Proposal:
    client = outcomes.flow.requests.client
    assert client is not None
    steps_bp, least_bp = outcomes.path_bp.copy(), _least_difference_bp(outcomes)
    steps_bp[2:] -= outcomes.path_bp[1:-1]
    by_price = sensitivity.log_likelihoods(client, len(names)) if sensitivity else None
    points = ClientPoints(outcomes.means(steps_bp, client, len(names)), by_price, homes.of_client)
    del steps_bp  # to free its memory
    chances = (mixture := points.mixture(count)).chances
    if count is None and (centres := chances.shape[1]) > 1:
        ends = outcomes.means(outcomes.path_bp[[0, -1]], chances.argmax(axis=1)[client], centres)
        merged = merge_alike(
            ends, points.log_prices(chances), least_bp, homes.total, not homes.names
        )
        tier, chances = _place(mixture, merged, homes, np.bincount(client, minlength=len(names)))
    else:
        tier = fill_empty_tiers(chances)
    chance = chances[np.arange(len(tier)), tier] / (1 + points.unseen_odds(mixture, least_bp))
    codes, tier = np.unique(tier, return_inverse=True)

    def figures(group: Groups, groups: int) -> pl.DataFrame:
        slopes = sensitivity.per_bp(group, groups).round(4) if sensitivity else ()
        ends = zip(("", "_low", "_high"), slopes, strict=False)
        added = (pl.Series(f"price_sensitivity{end}", each, nan_to_null=True) for end, each in ends)
        return outcomes.figures(group, groups).with_columns(added)

    tiers = figures(tier.astype(np.int8)[client], len(codes)).with_row_index("code")
    tiers = tiers.select(pl.Series("clients", np.bincount(tier)), pl.all())
    tiers = tiers.sort(
        pl.col("markout_bp") - pl.col("mark_bp"), maintain_order=True, nulls_last=True
    )
    order = tiers["code"].to_numpy()
    log_price = points.log_prices(np.equal.outer(tier, order) * 1.0)[0]
    kept = [homes.names[code] if code < len(homes.names) else None for code in codes[order]]
    tier_names, rank = _names(tiers, log_price, least_bp, kept), np.argsort(order)[tier]
    tiers = tiers.select(pl.Series("tier", tier_names), pl.exclude("code"))

    probability, measured = pl.Series(chance).round(4), pl.col("requests") - pl.col("left_out")
    clients = figures(client, len(names)).select(
        pl.Series("client", names),
        pl.Series("tier", tier_names).gather(rank),
        ((measured < SURE_REQUESTS) | (probability < SURE_PROBABILITY)).alias("unsure"),
        pl.when(pl.col("requests") > 0).then(probability).alias("tier_probability"),
        pl.all(),
    )
    moved = _moved(clients, tiers, homes) if homes.names else None
    return Proposal(clients.sort(pl.Series(rank), -pl.col("volume"), "client"), tiers, moved)


def _place(
    mixture: Centres, merged: list[list[int]], homes: Homes, requests: Groups
) -> tuple[Groups, Floats]:
    """Each client's tier, and its chance of each. A tier's number is its place in `merged`.

    It takes clear evidence to leave a tier of the previous file, or one stream for another.
    """

    def by_tier(logs: Floats) -> Floats:
        return np.column_stack([logsumexp(logs[:, each], axis=1) for each in merged])

    # A home may have been chosen on these very requests, so this judges by the whole desk's shares.
    log_share = np.log(mixture.chances.mean(axis=0, keepdims=True) + 1e-300)
    joint = by_tier(mixture.log_likelihood + log_share)
    afresh, evidence = softmax(joint, axis=1), joint - by_tier(log_share)
    chances = afresh if homes.names else softmax(by_tier(mixture.joint), axis=1)

    tier_of_centre = np.argmax(
        [np.isin(np.arange(len(mixture.price)), each) for each in merged], axis=0
    )
    each, best, home = (
        np.arange(len(chances)),
        chances.argmax(axis=1),
        tier_of_centre[homes.of_client],
    )
    is_clear = afresh[each, home] < 1 - SURE_PROBABILITY
    is_clear &= evidence[each, best] - evidence[each, home] > np.log(_CLEAR_ODDS)
    is_new = np.array([centres[0] >= homes.total for centres in merged])
    is_free = (homes.of_client < 0) | (is_new[best] & (not homes.names))
    tier = np.where(is_free | is_clear, best, home)
    is_too_small = is_new & (np.bincount(tier, requests, len(merged)) < MIN_TIER_REQUESTS)
    second = np.where(homes.of_client < 0, (chances * ~is_too_small).argmax(axis=1), home)
    return np.where(is_too_small[tier], second, tier), chances


def _least_difference_bp(outcomes: Outcomes) -> float:
    """A tenth of the usual offset. Pricing a smaller difference gains about 0.1% or less."""
    offset_bp = outcomes.edge_bp - outcomes.path_bp[0]
    offset_bp = offset_bp[~np.isnan(offset_bp)]
    return float(np.clip(np.median(offset_bp) / 10, 0.01, 0.05)) if len(offset_bp) else 0.05


def _names(
    tiers: pl.DataFrame, log_price: Floats, least_bp: float, kept: list[str | None]
) -> list[str]:
    """By where the harm clearly is, and then by the price borne. Like tiers are numbered."""
    kinds = []
    for row in tiers.fill_null(0).iter_rows(named=True):
        before, after = -row["mark_bp"], row["markout_bp"]
        least = max(least_bp, before / 4, after / 4)
        is_fast = before > least and row["mark_high_bp"] < 0
        is_informed = after > least and row["markout_low_bp"] > least_bp / 2
        kinds.append(KINDS[is_fast, is_informed])
    names = []
    for kind, own in zip(kinds, log_price.tolist(), strict=True):
        peers = log_price[np.equal(kinds, kind)]
        word = {peers.max(): "loyal", peers.min(): "shopping"}.get(own, "regular")
        names.append(f"{kind}-{word}" if np.ptp(peers) > PRICE_GAP else kind)
    counts = Counter(old.casefold() if old else new for old, new in zip(kept, names, strict=True))
    taken = {name.casefold() for name in kept if name}
    for place, name in enumerate(names):
        numbered = (f"{name}-{number}" for number in range(1 + (name in taken), 100))
        names[place] = kept[place] or (
            name if counts[name] == 1 else next(x for x in numbered if x not in taken)
        )
        taken.add(names[place])
    return names


def _moved(clients: pl.DataFrame, tiers: pl.DataFrame, homes: Homes) -> pl.DataFrame:
    """Who left a tier of the previous file, and the figure in which it most clearly differs."""
    by_name, rows = {row["tier"]: row for row in tiers.iter_rows(named=True)}, []
    was = pl.Series([*homes.names, None]).gather(homes.of_client)
    for own in (
        clients.with_columns(was=was).filter(pl.col("was") != pl.col("tier")).iter_rows(named=True)
    ):
        old, reasons = (
            by_name.get(own["was"], {}),
            {0.0: f"it is more like the clients of {own['tier']}"},
        )
        for words, key, high, unit in _FIGURES:
            if None not in (own.get(high), old.get(key)) and own[high] > own[key]:
                reason = f"its {words} is {own[key]:z.2f} {unit}, against {old[key]:z.2f} there"
                reasons[abs(own[key] - old[key]) / (own[high] - own[key])] = reason
        rows.append((own["client"], own["was"], own["tier"], reasons[max(reasons)]))
    return pl.DataFrame(
        rows, dict.fromkeys(("client", "from", "to", "why"), pl.String), orient="row"
    )


_FIGURES = (
    ("mark", "mark_bp", "mark_high_bp", "bp"),
    ("mark-out", "markout_bp", "markout_high_bp", "bp"),
    ("price sensitivity", "price_sensitivity", "price_sensitivity_high", "per bp"),
)
