"""What is wrong with a config, or looks wrong, in the terms of the person who wrote it."""

import difflib
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from lastlook.config.model import Config, SharedKeys
from lastlook.config.portfolio import Currency, PortfolioConfig
from lastlook.config.sections import (
    TOXICITY_BESIDE_MARKS,
    Hedging,
    KeyConflictError,
    Ladder,
    Marks,
    ReferenceMarket,
    Reputation,
)
from lastlook.config.tiers import SECTIONS, SHARED, TIER_KEYS, TierKeys
from lastlook.errors import ConfigError

Fields = Mapping[str, FieldInfo]

_TIERS = {"tiers": FieldInfo(description="sections such as [tiers.retail]")}
_SECTIONS: dict[str, Fields] = {
    "": SharedKeys.model_fields | TierKeys.model_fields | _TIERS,
    "ladder": Ladder.model_fields,
    "reputation": Reputation.model_fields,
    "marks": Marks.model_fields,
    "hedging": Hedging.model_fields,
    "market": ReferenceMarket.model_fields,
}


def explain(error: ValidationError, keys: Mapping[str, Any], source: str) -> ConfigError:
    """A line for each fault in `keys`, which are laid out as in the file."""
    one = _explain_portfolio if "portfolio" in keys else _explain_pair
    problems = dict.fromkeys(one(detail, keys) for detail in error.errors())
    return ConfigError("\n".join(f"{source}: {problem}" for problem in problems))


def _explain_pair(detail: ErrorDetails, keys: Mapping[str, Any]) -> str:
    path, tier = _path(detail), []
    if len(path) > 2 and path[0] in ("tiers", "tier_keys"):
        tier, path = ["tiers", path[1]] if path[1] else [], path[2:]
    if path[:1] == ["clients"]:  # its keys are clients' names
        path = path[:1]
    section, key = path if len(path) == 2 else ("", path[0] if path else "")
    stated = _find(keys, tier + path) is not None
    if not stated and (_find(keys, path) is not None or not _a_tier_states(keys, path)):
        tier = []  # the fault is inherited, or common to all
    named = _named(keys, tier + path)
    if (field := _SECTIONS[section].get(key)) is None:
        return f"{named} is not a known key. {_suggest(section, key, '.'.join(tier))}"
    problem = _plain_problem(detail)
    wanted = field.description and problem not in (SHARED, TOXICITY_BESIDE_MARKS)
    return f"{named} {problem}." + (f" Give {field.description}." if wanted else "")


def _explain_portfolio(detail: ErrorDetails, keys: Mapping[str, Any]) -> str:
    path, problem = _path(detail), _plain_problem(detail)
    if not detail["loc"]:  # keys conflict, and the problem holds its own fix
        return f"portfolio.{path[0]} {problem}."
    is_in_currency = path[0] == "currencies" and len(path) == 3
    fields = (Currency if is_in_currency else PortfolioConfig).model_fields
    named = _named(keys, ["portfolio", *path])
    if (field := fields.get(path[-1] if is_in_currency else path[0])) is None:
        return f"{named} is not a known key. Remove it, or use one of: {', '.join(fields)}."
    return f"{named} {problem}. Give {field.description}."


def _path(detail: ErrorDetails) -> list[str]:
    path = [part for part in detail["loc"] if isinstance(part, str) and part != "[key]"]
    cause = detail.get("ctx", {}).get("error")
    return [*path, *cause.path] if isinstance(cause, KeyConflictError) else path


def _named(keys: Mapping[str, Any], path: list[str]) -> str:
    """Such as `ladder.sizes = [2, 1]`."""
    if (value := _find(keys, path)) is None or isinstance(value, Mapping):
        return ".".join(path)
    return f"{'.'.join(path)} = {json.dumps(value, default=str, ensure_ascii=False)[:100]}"


def _plain_problem(detail: ErrorDetails) -> str:
    """Pydantic's message in TOML's terms, worded to follow the key's name."""
    if detail["type"] == "missing":
        return "is missing"
    problem = re.sub(r"^(Value error,|Input) ", "", detail["msg"])
    return re.sub(r"a valid (number|tuple|dictionary).*", _plain_type, problem)


def _find(keys: Any, path: list[str]) -> Any:
    for part in path:
        keys = keys.get(part) if isinstance(keys, Mapping) else None
    return keys


def _a_tier_states(keys: Mapping[str, Any], path: list[str]) -> bool:
    """Whether any tier sets this key's section, so that the error should name the tier."""
    tiers = keys.get("tiers")
    return (
        isinstance(tiers, Mapping)
        and path != ["ladder", "sizes"]
        and any(_find(own, path[:1]) is not None for own in tiers.values())
    )


def _plain_type(match: re.Match[str]) -> str:
    return {"number": "a number", "tuple": "a list", "dictionary": "a section"}[match[1]]


def _suggest(section: str, key: str, tier: str) -> str:
    # Where two sections have a key of the same name, prefer this section's, then the earlier's.
    order = [*reversed(_SECTIONS), section]
    homes = {name: home for home in order for name in _SECTIONS[home]}
    key = key.lower()
    near = difflib.get_close_matches(key, homes, n=1) or [n for n in homes if n.startswith(key)]
    if not near:
        allowed = TIER_KEYS if tier and not section else _SECTIONS[section]
        return f"Remove it, or use one of: {', '.join(allowed)}."
    home = homes[near[0]]
    if home == section:
        return f"Did you mean {near[0]}?"
    if tier and (home in SECTIONS or near[0] in TIER_KEYS):
        home = f"{tier}.{home}" if home else tier
    return f"Did you mean {near[0]}, {f'under [{home}]' if home else 'above the first section'}?"


def doubts(config: Config) -> Iterator[str]:
    """Values of one tier that look like a mistake of unit."""
    ladder, volatility = config.ladder, config.volatility_bp
    if volatility < 3:
        kind, factor = ("fraction", 1e4) if volatility < 0.2 else ("percentage", 100)
        yield (
            f"volatility_bp = {volatility:g} is very low. "
            f"If that is a {kind} a day, write {volatility * factor:g}."
        )
    if volatility > 600:
        yield (
            f"volatility_bp = {volatility:g} is very high for one day. "
            f"If that is a year's, write {volatility / 252**0.5:.0f} (divided by √252)."
        )
    if (latency := min(ladder.latency_ms)) < 1:
        yield (
            f"ladder.latency_ms = {latency:g} is under a millisecond. "
            f"If that is seconds, write {latency * 1000:g}."
        )
    if (age_ms := config.max_quote_age_ms) and age_ms < max(ladder.latency_ms):
        yield (
            f"max_quote_age_ms = {age_ms:g} is under ladder.latency_ms, so a usual request is "
            f"stale. If that is seconds, write {age_ms * 1000:g}."
        )
    if ladder.sizes[-1] >= 1000:
        size, limit = ladder.sizes[0], config.inventory_limit
        yield (
            f"ladder.sizes are in millions of the base currency, or of ounces for a metal. If "
            f"{size:.10g} is in units, write {size / 1e6:g}, and likewise the other sizes and "
            f"inventory_limit = {limit / 1e6:g}."
        )
    if (sensitivity := max(ladder.price_sensitivity)) > 1000:
        yield (
            f"ladder.price_sensitivity = {sensitivity:g} is very high. "
            f"If that is per unit of price and not per bp, write {sensitivity / 1e4:g}."
        )
    if 0 < (toxicity := max(ladder.toxicity_bp)) < 2e-4:
        yield (
            f"ladder.toxicity_bp = {toxicity:g} is very low. "
            f"If that is a fraction of the price, write {toxicity * 1e4:g}."
        )
    if (markout := max(map(abs, ladder.markout_bp))) > 20 or 0 < markout < 2e-4:
        yield (
            f"ladder.markout_bp = {markout:g} is unusual. It is in bp of the mid, where a dollar "
            "for each million is 0.01."
        )
    if ladder.sizes[-1] > config.inventory_limit:
        yield (
            f"ladder.sizes has {ladder.sizes[-1]:g}, above inventory_limit = "
            f"{config.inventory_limit:g}, so it is never quoted from a flat position."
        )


def portfolio_doubts(config: PortfolioConfig) -> Iterator[str]:
    for code, currency in config.currencies.items():
        if not 3 <= currency.volatility_bp <= 600:
            yield (
                f"{code} has volatility_bp = {currency.volatility_bp:g}. "
                "Unless it is pegged, check that it is bp a day."
            )
