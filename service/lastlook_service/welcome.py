"""What the server prints at start: where it is, and requests that work as printed."""

import json
import shlex
from collections.abc import Iterator
from pathlib import Path

from lastlook.policy import Policy
from lastlook_service.http.auth import TOKEN_VARIABLE
from lastlook_service.tables.example_mid import example_mid

_PLACEHOLDER_TICKS = 100_000  # any tick can price it


def welcome(policies: list[Policy], url: str, uds: Path | None, needs_token: bool) -> str:
    curl = ["curl -s"]
    if uds:
        curl.append(f"--unix-socket {shlex.quote(str(uds))}")
    if needs_token:
        curl.append(f'-H "Authorization: Bearer ${TOKEN_VARIABLE}"')
    lines = [f"Serving {', '.join(policy.name for policy in policies)} at {uds or url}"]
    url = url.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")
    if not uds:
        lines.append(f"Explorer: {url}/    API: {url}/docs")
    policies = sorted(policies, key=lambda policy: example_mid(policy) is None)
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
    state: dict[str, object] = {"model": policy.name, "mid": mid, "inventory": 0, "score": 0.05}
    if tier is not None:
        state["tier"] = tier
    level = policy.quote(mid, 0.0, 0.05, tier=tier).levels[0]
    assert level.bid is not None  # the smallest size is within the limit
    trade = {**state, "side": "bid", "size": level.size, "price": level.bid.price}
    if config.max_quote_age_ms is not None:
        trade["quote_age_ms"] = 0
    yield from (("/v1/quote", state), ("/v1/validate", trade))
    if hedger := next((each.table.config for each in policies if each.table.config.hedging), None):
        yield "/v1/hedge", {"model": hedger.name, "inventory": hedger.inventory_limit / 2}
