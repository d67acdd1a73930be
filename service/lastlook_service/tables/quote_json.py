"""Quotes and offsets as JSON. Where there is a C compiler, quote_json.pyx replaces this file."""

from collections.abc import Sequence

from msgspec import Raw, json

from lastlook.exposure import Position
from lastlook.policy import Policy, QuoteNumbers


def quote_json(
    policy: Policy,
    mid: float,
    inventory: float | Position,
    score: float,
    volatility_bp: float | None,
    tier: str | None,
    markup_bp: float = 0.0,
    halted: bool = False,
) -> Raw:
    quote = policy.quote(
        mid, inventory, score, volatility_bp, tier=tier, markup_bp=markup_bp, halted=halted
    )
    return Raw(json.encode(quote))


def offsets_json(
    policy: Policy,
    inventory: float | Position,
    volatility_bp: float | None,
    names: Sequence[bytes],
    scores: Sequence[float],
    tiers: Sequence[str | None],
    markups_bp: Sequence[float],
    halts: Sequence[bool],
) -> Raw:
    """An array with each client's offsets. The lists are by client, and `names` are JSON."""
    numbers, rungs, clients = QuoteNumbers(), len(policy.table.size), []
    numbers.hold(policy, inventory, volatility_bp)
    for name, score, tier, markup_bp, halted in zip(
        names, scores, tiers, markups_bp, halts, strict=True
    ):
        numbers.fill_offsets(score, tier, markup_bp, halted)
        offsets = list(numbers.values[2 * rungs : 4 * rungs])  # NaN is written as null
        bids, asks = offsets[:rungs], offsets[rungs:]
        clients.append({"client": Raw(name), "bid_offset_bp": bids, "ask_offset_bp": asks})
    return Raw(json.encode(clients))
