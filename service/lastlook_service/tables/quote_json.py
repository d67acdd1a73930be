"""A quote as JSON. Where there is a C compiler, quote_json.pyx takes this file's place."""

from msgspec import Raw, json

from lastlook.policy import Policy


def quote_json(
    policy: Policy,
    mid: float,
    inventory: float,
    score: float,
    volatility_bp: float | None,
    tier: str | None,
) -> Raw:
    return Raw(json.encode(policy.quote(mid, inventory, score, volatility_bp, tier=tier)))
