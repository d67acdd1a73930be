"""`GET /v1/models`: what a caller needs to know of each table, and the files not served."""

from datetime import UTC, datetime
from typing import Any

from fastapi import FastAPI
from msgspec.structs import asdict
from pydantic import BaseModel, Field

from lastlook.config.model import model_key
from lastlook.config.sections import Hedging, ReferenceMarket
from lastlook.tables.table import Table
from lastlook_service.tables.example_mid import example_mid
from lastlook_service.tables.folder import LoadedTable
from lastlook_service.tables.registry import Registry


class ByVolatility(BaseModel):
    """The long-run figures at each volatility that was solved for, rising."""

    volatility_bp: list[float]
    stationary_score: list[float | None]
    reject_rate: list[float]
    typical_inventory: list[float | None]
    hedge_band: list[float | None]
    hedged_share: list[float | None]


class TierTerms(BaseModel):
    """How one tier of clients is treated, and what it trades in the long run."""

    protocol: str
    max_quote_age_ms: float | None
    half_life_s: float | None
    max_priced_score: float | None
    stationary_score: float
    reject_rate: float
    requests_per_day: float | None
    volume_per_day: float | None
    by_volatility: ByVolatility


class PortfolioTerms(BaseModel):
    """A pair's place in its portfolio. `limits` are by currency, in millions of each."""

    name: str = Field(validation_alias="portfolio")
    home: str
    base: str
    quote: str
    limits: dict[str, float]


class Model(BaseModel):
    """A table that is being served. Its long-run figures are at its own `volatility_bp`.

    With tiers, each has its own of the keys from `protocol` to `stationary_score`.
    """

    name: str
    version: str = Field(description="a hash of the table's content")
    method: str
    tick: float
    sizes: tuple[float, ...]
    inventory_limit: float
    volatility_bp: float
    volatility_range_bp: tuple[float, ...] | None
    above_volatility_range: str
    portfolio: PortfolioTerms | None
    protocol: str | None = None
    max_quote_age_ms: float | None = None
    half_life_s: float | None = None
    max_priced_score: float | None = None
    stationary_score: float | None
    reject_rate: float
    requests_per_day: float | None
    volume_per_day: float | None
    typical_inventory: float | None
    inventory_half_life_s: float | None
    tiers: dict[str, TierTerms] | None
    market: ReferenceMarket | None
    clients: int | None = Field(description="the rows of its clients file, if it has one")
    hedging: Hedging | None
    hedge_band: float | None
    hedged_share: float | None
    by_volatility: ByVolatility
    example_mid: float | None = Field(description="a rough level to try; never a market price")
    loaded_at: datetime
    variants: dict[str, "Model"] = Field({}, description="the tables for trials, by name")


class FileError(BaseModel):
    """A file in the folder that is not being served, and why."""

    file: str
    error: str


class Models(BaseModel):
    models: list[Model]
    errors: list[FileError]


def add_model_listing(app: FastAPI, registry: Registry) -> None:
    @app.get("/v1/models")
    async def models() -> Models:
        """The models being served, and the files that could not be."""
        by_key = {model_key(table.policy.name): _describe(table) for table in registry.models}
        for table in registry.tables:
            if table.variant:
                by_key[model_key(table.policy.name)].variants[table.variant] = _describe(table)
        return Models(
            models=[*by_key.values()],
            errors=[FileError(file=file, error=error) for file, error in registry.errors.items()],
        )


def _describe(loaded: LoadedTable) -> Model:
    table = loaded.policy.table
    own = {
        "version": table.version,
        "method": table.method,
        "sizes": table.config.sizes,
        "tiers": {name: _keys(tier) for name, tier in table.tiers.items()} or None,
        "clients": len(table.config.clients) if table.config.clients else None,
        "portfolio": asdict(table.shared_risk) if table.shared_risk else None,
        "example_mid": example_mid(loaded.policy),
        "loaded_at": datetime.fromtimestamp(loaded.loaded_at, UTC),
    }
    return Model.model_validate(_keys(table) | own)


def _keys(table: Table) -> dict[str, Any]:
    """Every key of the summary and the config. Each class above takes the keys that it declares."""
    keys = asdict(table.summary) | dict(table.config)
    keys["by_volatility"] = {
        key: [getattr(each, key) for each in table.summaries] for key in ByVolatility.model_fields
    }
    if only := table.config.tier_keys.get(""):
        keys |= dict(only) | dict(only.reputation)
    return keys
