"""Quotes and offsets as JSON. Where there is a C compiler, quote_json.pyx replaces this file."""

from collections.abc import Sequence

from msgspec import Raw, json

from lastlook.exposure import Held
from lastlook.inputs import ClientTerms, Market
from lastlook.policy import Policy

_KEYS = ("bid_offset_bp", "ask_offset_bp", "margin_bp", "min_spread_bp", "min_offset_bp")


def quote_json(
    policy: Policy, market: Market, held: Held, terms: ClientTerms, last_keys: bytes = b""
) -> Raw:
    """`last_keys` is JSON to end the object with, from its first comma."""
    return Raw(json.encode(policy.ladder(market, held, terms))[:-1] + last_keys + b"}")


def offsets_json(names: list[bytes], offsets_bp: Sequence[float], rungs: int) -> Raw:
    """An array of what `client_offsets` gave, with null for NaN. The `names` are JSON already."""
    clients, stride = [], len(offsets_bp) // max(len(names), 1)
    for place, name in enumerate(names):
        row = list(offsets_bp[place * stride : (place + 1) * stride])
        values: list[object] = [row[:rungs], row[rungs : 2 * rungs]]
        values += [row[2 * rungs : -2], *row[-2:]] if stride > 2 * rungs else []
        clients.append({"client": Raw(name), **dict(zip(_KEYS, values, strict=False))})
    return Raw(json.encode(clients))
