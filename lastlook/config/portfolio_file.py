"""Reading a portfolio's TOML file, and the files of the pairs that it names."""

import json
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from lastlook.config.file import as_config, parse_config, plain_problem, read_toml
from lastlook.config.model import Config
from lastlook.config.portfolio import MAX_PAIRS, Currency, PortfolioConfig
from lastlook.config.sections import KeyConflictError
from lastlook.errors import ConfigError
from lastlook.text.files import StrPath

log = logging.getLogger(__name__)


def load_any(
    source: StrPath | Mapping[str, Any] | Config | PortfolioConfig,
) -> Config | PortfolioConfig:
    """One pair's config or a portfolio's, from a TOML file or a dict of the same keys."""
    if isinstance(source, Config | PortfolioConfig):
        return source
    if isinstance(source, Mapping):
        return parse_portfolio(source) if "portfolio" in source else as_config(source)
    path = Path(source)
    keys = read_toml(path)
    if "portfolio" in keys:
        return parse_portfolio(keys, path)
    return parse_config({"name": path.stem, **keys}, str(path))


def pair_files(source: object) -> list[Path]:
    """The pairs' files that a valid config names. There are none unless it is a portfolio's."""
    folder = Path()
    if isinstance(source, str | os.PathLike):
        folder, source = Path(source).parent, read_toml(Path(source))
    pairs = source.get("portfolio", {}).get("pairs", ()) if isinstance(source, Mapping) else ()
    return [folder / pair for pair in pairs if isinstance(pair, str | Path)]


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
        raise ConfigError("\n".join(f"{path}: {_explain(d)}" for d in error.errors())) from None
    for code, currency in config.currencies.items():
        if not 3 <= currency.volatility_bp <= 600:
            doubt = "%s: %s has volatility_bp = %g. Unless it is pegged, check that it is bp a day."
            log.warning(doubt, path, code, currency.volatility_bp)
    return config


def _pair(pair: object, path: Path) -> Config:
    if isinstance(pair, Config):
        return pair
    if isinstance(pair, str | Path):
        path = path.parent / pair
        pair = {"name": path.stem, **read_toml(path)}
    if not isinstance(pair, Mapping):
        raise ConfigError(f"{path}: portfolio.pairs has {pair!r:.40}. Give file names in quotes.")
    return parse_config(pair, str(path))


def _explain(detail: ErrorDetails) -> str:
    path = [str(part) for part in detail["loc"] if part != "[key]"]
    if isinstance(cause := detail.get("ctx", {}).get("error"), KeyConflictError):
        return f"portfolio.{cause.path[0]} {cause}."
    is_in_currency = path[0] == "currencies" and len(path) == 3
    fields = (Currency if is_in_currency else PortfolioConfig).model_fields
    field = fields.get(path[-1] if is_in_currency else path[0])
    named = ".".join(["portfolio", *path])
    if field is None:
        return f"{named} is not a known key. Remove it, or use one of: {', '.join(fields)}."
    if not isinstance(detail["input"], Mapping):
        named += f" = {json.dumps(detail['input'], default=str, ensure_ascii=False)[:100]}"
    return f"{named} {plain_problem(detail)}. Give {field.description}."
