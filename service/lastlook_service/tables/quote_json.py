"""Quotes and offsets as JSON. Where there is a C compiler, quote_json.pyx replaces this file."""

from collections.abc import Sequence

from msgspec import Raw, json

from lastlook.exposure import Held
from lastlook.inputs import ClientTerms, Market
from lastlook.policy import Policy


def quote_json(policy: Policy, market: Market, held: Held, terms: ClientTerms) -> Raw:
    return Raw(json.encode(policy.ladder(market, held, terms)))


def offsets_json(names: list[bytes], offsets_bp: Sequence[float], rungs: int) -> Raw:
    """An array of what `client_offsets` gave, with null for NaN. The `names` are JSON already."""
    sides = [list(offsets_bp[at : at + rungs]) for at in range(0, len(offsets_bp), rungs)]
    clients = [
        {"client": Raw(name), "bid_offset_bp": bids, "ask_offset_bp": asks}
        for name, bids, asks in zip(names, sides[::2], sides[1::2], strict=True)
    ]
    return Raw(json.encode(clients))
