"""What the server prints at start: where it is, and requests that work as printed."""

import json
import os
import shlex
from collections.abc import Iterator
from pathlib import Path

from lastlook.policy import Policy
from lastlook_service.http.auth import TOKEN_VARIABLE
from lastlook_service.tables.example_mid import example_mid

_PLACEHOLDER_TICKS = 100_000  # the mid, in ticks, for a model whose level we cannot guess


def welcome(
    policies: list[Policy], url: str, uds: Path | None, needs_token: bool, has_store: bool = False
) -> str:
    curl = ["curl -s"]
    if uds:
        curl.append(f"--unix-socket {shlex.quote(str(uds))}")
    if needs_token:
        curl.append(f'-H "Authorization: Bearer ${TOKEN_VARIABLE}"')
    lines = [f"Serving {', '.join(policy.name for policy in policies)} at {uds or url}"]
    url = url.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")
    if not uds:
        desk = f"    Desk: {url}/#view=desk" if has_store else ""
        lines.append(f"Explorer: {url}/{desk}    API: {url}/docs")
    policies = sorted(
        policies, key=lambda each: (example_mid(each) is None, bool(each.shared_risk))
    )
    if needs_token and TOKEN_VARIABLE not in os.environ:
        lines.append(f"\nFirst set {TOKEN_VARIABLE} to a token that `lastlook token` printed.")
    if example_mid(policies[0]) is None:
        lines.append(f"\nThe mid and price below are placeholders: put in {policies[0].name}'s.")
    lines.append("\nTry:")
    for route, body in _examples(policies):
        lines.append(f"  {' '.join(curl)} {url}{route} -H 'Content-Type: application/json' \\")
        lines.append(f"    -d {shlex.quote(json.dumps(body))}")
    return "\n".join(lines) + "\n"


def _examples(policies: list[Policy]) -> Iterator[tuple[str, dict[str, object]]]:
    """A quote and a trade on the first model, and a hedge on the first that hedges."""
    policy = policies[0]
    config = policy.table.config
    tier = next(iter(policy.table.by_tier))
    mid = example_mid(policy) or round(_PLACEHOLDER_TICKS * config.tick, 10)
    state = {"model": policy.name, "mid": mid, **_holding(policy, 0), "score": 0.05}
    state |= config.usual_market
    if tier is not None:
        state["tier"] = tier
    flat = policy.shared_risk.position({}) if policy.shared_risk else 0.0
    level = policy.quote(mid, flat, 0.05, tier=tier, **config.usual_market).levels[0]
    assert level.bid is not None  # the smallest size is within the limit
    trade = {**state, "side": "bid", "size": level.size, "price": level.bid.price}
    if config.by_tier[tier].max_quote_age_ms is not None:
        trade["quote_age_ms"] = 0
    yield from (("/v1/quote", state), ("/v1/validate", trade))
    if hedger := next((each for each in policies if each.table.config.hedging), None):
        market = hedger.table.config.usual_market
        market.pop("market_spread_bp", None)
        yield "/v1/hedge", {"model": hedger.name, **_holding(hedger, 0.5), **market}


def _holding(policy: Policy, share_of_limit: float) -> dict[str, object]:
    if (risk := policy.shared_risk) is None:
        return {"inventory": share_of_limit * policy.table.config.inventory_limit}
    currency = risk.base if risk.base in risk.limits else risk.quote
    return {"exposure": {currency: share_of_limit * risk.limits[currency]}}
