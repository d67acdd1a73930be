"""Reading a pair's config, or a portfolio's, from TOML or from a dict of the same keys."""

import json
import logging
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from lastlook import offline
from lastlook.config.model import Config
from lastlook.config.portfolio import MAX_PAIRS, PortfolioConfig
from lastlook.config.problems import doubts, explain, portfolio_doubts
from lastlook.errors import ConfigError, LogError
from lastlook.text.files import StrPath

MAX_CONFIG_BYTES = 1_000_000
_PACKAGE = Path(__file__).parents[1]
# The build copies the examples into the package. In a source tree they lie beside it.
EXAMPLES = (_PACKAGE if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent) / "examples"
EXAMPLE_PORTFOLIO = EXAMPLES / "portfolio" / "Tasman.toml"

AnyConfig = Config | PortfolioConfig
ConfigSource = StrPath | Mapping[str, Any] | AnyConfig

log = logging.getLogger(__name__)


def load_any(source: ConfigSource) -> AnyConfig:
    """A pair's config or a portfolio's. Its name defaults to the file's stem."""
    if isinstance(source, AnyConfig):
        return source
    if isinstance(source, Mapping):
        if "portfolio" in source:
            return parse_portfolio(source)
        return parse_config({"name": "model", **source})
    path = Path(source)
    if "portfolio" in (keys := read_toml(path)):
        return parse_portfolio(keys, path)
    return parse_config({"name": path.stem, **keys}, str(path), path.parent)


def load_config(path: StrPath) -> Config:
    """The config of one pair."""
    path = Path(path)
    return parse_config({"name": path.stem, **read_toml(path)}, str(path), path.parent)


def parse_config(keys: Mapping[str, Any], source: str = "config", folder: Path = Path()) -> Config:
    """Check keys laid out as in the TOML file, and log likely mistakes of unit.

    A clients file is found in `folder`.
    """
    if "portfolio" in keys:
        raise ConfigError(f"{source}: is a portfolio. Name the config of one of its pairs here.")
    try:
        config = Config.model_validate(_with_clients(keys, source, folder))
    except ValidationError as error:
        raise explain(error, keys, source) from None
    for doubt in dict.fromkeys(each for tier in config.by_tier.values() for each in doubts(tier)):
        log.warning("%s: %s", source, doubt)
    return config


def parse_portfolio(keys: Mapping[str, Any], path: Path = Path("portfolio")) -> PortfolioConfig:
    """The pairs' files are found beside `path`, whose stem is the default name."""
    section = keys["portfolio"]
    if not isinstance(section, Mapping) or len(keys) > 1:
        stray = ", ".join(key for key in keys if key != "portfolio") or "portfolio"
        raise ConfigError(
            f"{path}: {stray:.100} cannot stand here. A portfolio's file has only a [portfolio] "
            "section, and each pair's keys go in that pair's own file."
        )
    pairs = section.get("pairs")
    if not isinstance(pairs, list | tuple) or not 1 <= len(pairs) <= MAX_PAIRS:
        raise ConfigError(
            f"{path}: portfolio.pairs must list from 1 to {MAX_PAIRS} config files, "
            'such as ["EURUSD.toml", "GBPUSD.toml"].'
        )
    pairs = [_pair(pair, path) for pair in pairs]
    try:
        config = PortfolioConfig.model_validate({"name": path.stem, **section, "pairs": pairs})
    except ValidationError as error:
        raise explain(error, keys, str(path)) from None
    for doubt in portfolio_doubts(config):
        log.warning("%s: %s", path, doubt)
    return config


def pair_files(source: object) -> list[Path]:
    """The pairs' files that a valid config names. There are none unless it is a portfolio's."""
    folder = Path()
    if isinstance(source, str | os.PathLike):
        folder, source = Path(source).parent, read_toml(Path(source))
    pairs = source.get("portfolio", {}).get("pairs", ()) if isinstance(source, Mapping) else ()
    return [folder / pair for pair in pairs if isinstance(pair, str | Path)]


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


def _with_clients(keys: Mapping[str, Any], source: str, folder: Path) -> Mapping[str, Any]:
    """The keys, with each client's tier in place of the name of the clients file."""
    if not isinstance(name := keys.get("clients"), str | os.PathLike):
        return keys
    try:
        tier_of = offline.read_tiers(folder / name).tiers
    except LogError as error:
        raise ConfigError(f"{source}: clients: {error}") from None
    # A tier's name may have been retyped in a spreadsheet.
    tiers = [*map(str, keys["tiers"])] if isinstance(keys.get("tiers"), Mapping) else []
    spelt = {tier.casefold(): tier for tier in tiers}
    placed = {
        client: tier if tier in tiers else spelt.get(tier.casefold(), tier)
        for client, tier in tier_of.items()
    }
    return {**keys, "clients": placed}


def _pair(pair: object, path: Path) -> Config:
    if isinstance(pair, Config):
        return pair
    if isinstance(pair, str | Path):
        return load_config(path.parent / pair)
    if not isinstance(pair, Mapping):
        raise ConfigError(f"{path}: portfolio.pairs has {pair!r:.40}. Give file names in quotes.")
    return parse_config(pair, str(path))
