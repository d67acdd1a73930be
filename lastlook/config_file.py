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

from lastlook.config import Config, KeyConflictError, Ladder, Reputation
from lastlook.errors import ConfigError
from lastlook.files import StrPath, detect_encoding

MAX_CONFIG_BYTES = 1_000_000
EXAMPLES = Path(__file__).with_name("examples")
_SECTIONS: dict[str, type[BaseModel]] = {"": Config, "ladder": Ladder, "reputation": Reputation}

log = logging.getLogger(__name__)


def load_config(path: StrPath) -> Config:
    """Read and check a TOML file. The model's name defaults to the file's stem."""
    path = Path(path)
    return parse_config({"name": path.stem, **_read_toml(path)}, source=str(path))


def parse_config(keys: Mapping[str, Any], source: str = "config") -> Config:
    """Check keys laid out as in the TOML file, and log likely mistakes of unit."""
    try:
        config = Config.model_validate(keys)
    except ValidationError as error:
        problems = dict.fromkeys(_explain(detail, keys) for detail in error.errors())
        raise ConfigError("\n".join(f"{source}: {problem}" for problem in problems)) from None
    for doubt in _doubts(config):
        log.warning("%s: %s", source, doubt)
    return config


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}. Name a TOML config file.") from None
    if len(raw) > MAX_CONFIG_BYTES or raw.startswith(b"PK\x03\x04"):
        raise ConfigError(f"{path}: is not a config. Name a TOML text file of under 1 MB.")
    # A legacy code page does no harm in a comment, so it is refused only in a value.
    text = raw.decode(detect_encoding(raw), errors="replace")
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
        path.append(cause.key)
    section, key = path if len(path) == 2 else ("", path[0] if path else "")
    value = (keys[section] if section else keys).get(key)
    named = f"{section}.{key}" if section else key
    if value is not None and not isinstance(value, Mapping):
        named += f" = {json.dumps(value, default=str, ensure_ascii=False)[:100]}"
    if (field := _SECTIONS[section].model_fields.get(key)) is None:
        return f"{named} is not a known key. {_suggest(section, key)}"
    problem = re.sub(r"^(Value error,|Input) ", "", detail["msg"])
    problem = re.sub(r"a valid (number|tuple|dictionary).*", _plain_type, problem)
    if detail["type"] == "missing":
        problem = "is missing"
    return f"{named} {problem}." + (f" Give {field.description}." if field.description else "")


def _plain_type(match: re.Match[str]) -> str:
    return {"number": "a number", "tuple": "a list", "dictionary": "a section"}[match[1]]


def _suggest(section: str, key: str) -> str:
    homes = {name: home for home, model in _SECTIONS.items() for name in model.model_fields}
    key = key.lower()
    near = difflib.get_close_matches(key, homes, n=1) or [n for n in homes if n.startswith(key)]
    if not near:
        return f"Remove it, or use one of: {', '.join(_SECTIONS[section].model_fields)}."
    home = homes[near[0]]
    if home == section:
        return f"Did you mean {near[0]}?"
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
    if (size := ladder.sizes[0]) >= 1000:
        yield f"ladder.sizes are in millions. If {size:.0f} is in units, write {size / 1e6:g}."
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
    if ladder.sizes[-1] > config.inventory_limit:
        yield (
            f"ladder.sizes has {ladder.sizes[-1]:g}, above inventory_limit = "
            f"{config.inventory_limit:g}, so it is never quoted from a flat position."
        )
