"""Reading a config from TOML, with errors and warnings in the user's terms."""

import difflib
import json
import logging
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from lastlook.config.model import Config
from lastlook.config.sections import (
    TOXICITY_BESIDE_MARKS,
    Hedging,
    KeyConflictError,
    Ladder,
    Marks,
    Reputation,
)
from lastlook.config.tiers import SECTIONS, SHARED, TIER_KEYS
from lastlook.errors import ConfigError
from lastlook.text.files import StrPath

MAX_CONFIG_BYTES = 1_000_000
_PACKAGE = Path(__file__).parent
# The build copies the examples into the package. In a source tree they lie beside it.
EXAMPLES = (_PACKAGE if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent) / "examples"
EXAMPLE_PORTFOLIO = EXAMPLES / "portfolio" / "Tasman.toml"
_SECTIONS: dict[str, type[BaseModel]] = {
    "": Config,
    "ladder": Ladder,
    "reputation": Reputation,
    "marks": Marks,
    "hedging": Hedging,
}

log = logging.getLogger(__name__)


def as_config(source: StrPath | Mapping[str, Any] | Config) -> Config:
    """From a TOML file's path, or a dict of the same keys, which needs no name."""
    if isinstance(source, Mapping):
        return parse_config({"name": "model", **source})
    return source if isinstance(source, Config) else load_config(source)


def load_config(path: StrPath) -> Config:
    """Read and check a TOML file. The model's name defaults to the file's stem."""
    path = Path(path)
    return parse_config({"name": path.stem, **read_toml(path)}, source=str(path))


def parse_config(keys: Mapping[str, Any], source: str = "config") -> Config:
    """Check keys laid out as in the TOML file, and log likely mistakes of unit."""
    if "portfolio" in keys:
        raise ConfigError(f"{source}: is a portfolio. Name the config of one of its pairs here.")
    try:
        config = Config.model_validate(keys)
    except ValidationError as error:
        details = error.errors()
        if isinstance(keys.get("tiers"), Mapping):  # the top only repeats the first tier
            details = [detail for detail in details if detail["loc"][:1] == ("tiers",)] or details
        problems = dict.fromkeys(_explain(detail, keys) for detail in details)
        raise ConfigError("\n".join(f"{source}: {problem}" for problem in problems)) from None
    doubts = (doubt for tier in config.by_tier.values() for doubt in _doubts(tier))
    for doubt in dict.fromkeys(doubts):
        log.warning("%s: %s", source, doubt)
    return config


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}. Name a TOML config file.") from None
    except ValueError:  # the name holds a NUL
        raise ConfigError(f"{str(path)!r} cannot be a file's name. Name a TOML file.") from None
    if len(raw) > MAX_CONFIG_BYTES or raw.startswith(b"PK\x03\x04"):
        raise ConfigError(f"{path}: is not a config. Name a TOML text file of under 1 MB.")
    # A legacy code page does no harm in a comment, so it is refused only in a value.
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    lines = re.split(r"\r\n|\r|\n", text.replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a"))
    try:
        keys = tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        where = re.search(r"line (\d+)", str(error))
        line = f" in `{lines[int(where[1]) - 1].strip()[:100]}`" if where else ""
        raise ConfigError(
            f"{path}: is not valid TOML: {error}{line}. Write each key once as key = value, with "
            'text in straight quotes ("firm") and numbers with a decimal point (0.5).'
        ) from None
    if "\N{REPLACEMENT CHARACTER}" in str(keys):
        raise ConfigError(f"{path}: has a value in an unknown encoding. Save it as UTF-8.")
    return keys


def _explain(detail: ErrorDetails, keys: Mapping[str, Any]) -> str:
    path = [part for part in detail["loc"] if isinstance(part, str)]
    cause = detail.get("ctx", {}).get("error")
    if isinstance(cause, KeyConflictError):
        path += cause.path
    tier, path = (path[:2], path[2:]) if len(path) > 2 and path[0] == "tiers" else ([], path)
    section, key = path if len(path) == 2 else ("", path[0] if path else "")
    stated = _find(keys, tier + path) is not None
    if not stated and (_find(keys, path) is not None or not _a_tier_states(keys, path)):
        tier = []  # the fault is inherited, or common to all
    named, value = ".".join(tier + path), _find(keys, tier + path)
    if value is not None and not isinstance(value, Mapping):
        named += f" = {json.dumps(value, default=str, ensure_ascii=False)[:100]}"
    if (field := _SECTIONS[section].model_fields.get(key)) is None:
        return f"{named} is not a known key. {_suggest(section, key, '.'.join(tier))}"
    problem = plain_problem(detail)
    wanted = field.description and problem not in (SHARED, TOXICITY_BESIDE_MARKS)
    return f"{named} {problem}." + (f" Give {field.description}." if wanted else "")


def plain_problem(detail: ErrorDetails) -> str:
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
    homes = {name: home for home in order for name in _SECTIONS[home].model_fields}
    key = key.lower()
    near = difflib.get_close_matches(key, homes, n=1) or [n for n in homes if n.startswith(key)]
    if not near:
        allowed = TIER_KEYS if tier and not section else _SECTIONS[section].model_fields
        return f"Remove it, or use one of: {', '.join(allowed)}."
    home = homes[near[0]]
    if home == section:
        return f"Did you mean {near[0]}?"
    if tier and (home in SECTIONS or near[0] in TIER_KEYS):
        home = f"{tier}.{home}" if home else tier
    return f"Did you mean {near[0]}, {f'under [{home}]' if home else 'above the first section'}?"


def _doubts(config: Config) -> Iterator[str]:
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
