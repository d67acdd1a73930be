"""A model's parameters, validated once. `config_file` reads them from TOML."""

import math
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from lastlook.score import ScoreRule

SECONDS_PER_DAY = 86_400
MAX_SIZES = 32
MAX_INVENTORY_STEPS = 10_000  # from zero to the limit
MAX_BAND_STEPS = 500_000  # those steps times the steps in the largest size: the solver's memory
_UNITS_PER_MILLION = 1_000_000


class FillRule(NamedTuple):
    """What a protocol does when the price has moved by more than the tolerance."""

    rejects: bool  # against the dealer
    improves: bool  # in the dealer's favour


# Each has a module of the same name in the solver's protocols/.
PROTOCOLS = {
    "firm": FillRule(rejects=False, improves=False),
    "unconstrained": FillRule(rejects=True, improves=False),
    "symmetric": FillRule(rejects=True, improves=True),
}


class KeyConflictError(ValueError):
    """A key whose value is fine alone but not with the others."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def model_key(name: str) -> str:
    """The form in which model names are compared: `eur/usd` finds `EURUSD`."""
    return "".join(letter for letter in name.upper() if letter not in "/-_ ")


def _refuse_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def _lowercase(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _known_protocol(name: str) -> str:
    if name not in PROTOCOLS:
        raise ValueError(f"must be one of {', '.join(PROTOCOLS)}")
    return name


Number = Annotated[float, BeforeValidator(_refuse_boolean)]
Positive = Annotated[Number, Field(gt=0, le=1e9)]
NonNegative = Annotated[Number, Field(ge=0, le=1e9)]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Ladder(_Section):
    """The sizes on offer and their clients. Every tuple has one entry for each size."""

    sizes: tuple[Positive, ...] = Field(description="sizes in millions, such as [1, 2, 5]")
    requests_per_day: tuple[Positive, ...] = Field(
        description="requests a day on each side when quoting at the mid, such as 2000"
    )
    price_sensitivity: tuple[Positive, ...] = Field(
        description="the fall in log demand per bp of offset, such as 3.0"
    )
    latency_ms: tuple[Annotated[Positive, Field(ge=0.001)], ...] = Field(
        description="milliseconds from quote to request, such as 500"
    )
    toxicity_bp: tuple[NonNegative, ...] = Field(
        (0.0,), validate_default=True, description="the mean adverse move in bp, such as 0.1"
    )
    toxicity_decay: tuple[NonNegative, ...] = Field(
        (0.0,), validate_default=True, description="the fall in log toxicity per bp, such as 0.3"
    )
    demand: Annotated[Literal["exponential", "logistic"], BeforeValidator(_lowercase)] = (
        "exponential"
    )
    half_demand_bp: tuple[Annotated[Number, Field(ge=-1e3, le=1e3)], ...] | None = Field(
        None, description="the offset in bp at which logistic demand is halved, such as 0.3"
    )

    @field_validator(
        "sizes",
        "requests_per_day",
        "price_sensitivity",
        "latency_ms",
        "toxicity_bp",
        "toxicity_decay",
        "half_demand_bp",
        mode="before",
    )
    @classmethod
    def _one_for_each_size(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None:
            return None
        value = value.tolist() if hasattr(value, "tolist") else value  # NumPy, in a dict
        count = len(info.data.get("sizes", ()))
        if not isinstance(value, list | tuple):
            return (value,) * max(count, 1)
        if count and len(value) == 1:
            return tuple(value) * count
        if count and len(value) != count:
            raise ValueError(f"has {len(value)} values for {count} sizes; give one, or one each")
        return value

    @field_validator("sizes")
    @classmethod
    def _form_a_ladder(cls, sizes: tuple[float, ...]) -> tuple[float, ...]:
        if not 1 <= len(sizes) <= MAX_SIZES:
            raise ValueError(f"must hold from 1 to {MAX_SIZES} sizes")
        if any(smaller >= larger for smaller, larger in pairwise(sizes)):
            raise ValueError("must rise from the smallest to the largest, with no repeats")
        if any(round(size, 6) != size for size in sizes):
            raise ValueError("must have at most 6 decimals")
        return sizes

    @model_validator(mode="after")
    def _demand_is_complete(self) -> Self:
        if self.demand == "logistic" and self.half_demand_bp is None:
            raise KeyConflictError("half_demand_bp", 'is needed with demand = "logistic"')
        if self.demand == "exponential" and self.half_demand_bp is not None:
            raise KeyConflictError("half_demand_bp", 'needs demand = "logistic", or removing')
        return self


class Reputation(_Section):
    """How rejections move the score, and what the score costs."""

    smoothing: Annotated[Number, Field(gt=0, lt=1)] = Field(
        0.01, description="the weight of the newest request in the score, such as 0.01"
    )
    flow_decay: Annotated[Number, Field(ge=0, le=100)] = Field(
        0.0, description="the fall in log demand per unit of score, such as 0.1"
    )
    half_life_s: Positive | None = Field(
        None, description="the seconds in which the score halves, such as 1800"
    )
    reject_penalty: NonNegative = Field(
        0.0, description="the cost of a rejection in bp·M, such as 0.2"
    )
    score_penalty: NonNegative = Field(
        0.0, description="the cost a day in bp·M of a score of 1, such as 500"
    )

    @property
    def rule(self) -> ScoreRule:
        return ScoreRule(self.smoothing, self.half_life_s)


class Config(_Section):
    """One model. docs/config.md explains each key."""

    name: str = Field(description='a name in quotes, such as "EURUSD"')
    tick: Annotated[Number, Field(ge=1e-10, le=1e4)] = Field(
        description="the price increment, such as 0.00001, or 0.001 for a yen pair"
    )
    protocol: Annotated[str, BeforeValidator(_lowercase), AfterValidator(_known_protocol)] = Field(
        description='a protocol in quotes, such as "symmetric"'
    )
    volatility_bp: Positive = Field(
        description="the standard deviation over one day in bp, such as 100"
    )
    risk_aversion: Positive = Field(description="a number per bp and million, such as 0.001")
    inventory_limit: Annotated[Number, Field(gt=0, le=1e6)] = Field(
        description="the largest position in millions, such as 100"
    )
    horizon_days: Annotated[Number, Field(gt=0, le=1000)] | None = Field(
        None, description="days, such as 0.05, or leave it out for the long run"
    )
    terminal_penalty: NonNegative = Field(
        0.0, description="the cost in bp·M per squared million left at the horizon, such as 0.02"
    )
    rounding: Annotated[Literal["nearest", "outward"], BeforeValidator(_lowercase)] = "nearest"
    min_spread_bp: NonNegative = Field(0.0, description="the tightest spread in bp, such as 0.1")
    max_slippage_bp: Positive = Field(
        50.0, description="the furthest that a price may be from the mid in bp, such as 50"
    )
    max_quote_age_ms: Positive | None = Field(
        None, description="the oldest quote that may be hit in milliseconds, such as 2000"
    )
    volatility_range_bp: tuple[Positive, ...] | None = Field(
        None, description="[low, high] in bp a day, such as [10, 150]"
    )
    max_reject_rate: Annotated[Number, Field(ge=1e-6, le=1)] | None = Field(
        None, description='a share, such as 0.05 for 5%; for none, use protocol = "firm"'
    )
    ladder: Ladder = Field(description="a [ladder] section")
    reputation: Reputation = Field(Reputation(), description="a [reputation] section")

    @property
    def inventory_step(self) -> float:
        """The greatest common divisor of the sizes, in millions."""
        units = (round(size * _UNITS_PER_MILLION) for size in self.ladder.sizes)
        return math.gcd(*units) / _UNITS_PER_MILLION

    @property
    def inventory_steps(self) -> int:
        """How many whole steps fit between zero and the limit."""
        return math.floor(self.inventory_limit / self.inventory_step + 1e-9)

    @property
    def size_steps(self) -> tuple[int, ...]:
        step = self.inventory_step
        return tuple(round(size / step) for size in self.ladder.sizes)

    def replace(self, **changes: Any) -> "Config":
        """A validated copy with some keys changed, in whichever section they live."""
        keys = self.model_dump()
        for key, value in changes.items():
            section = next((s for s in ("ladder", "reputation") if key in keys[s]), None)
            (keys[section] if section else keys)[key] = value
        return Config.model_validate(keys)

    @field_validator("name")
    @classmethod
    def _is_a_name(cls, name: str) -> str:
        if len(name.encode(errors="replace")) > 100 or not name.isprintable():
            raise ValueError("must be at most 100 bytes of printable text")
        if not any(letter.isalnum() for letter in name):
            raise ValueError("must hold a letter or a digit")
        return name.strip()

    @field_validator("tick")
    @classmethod
    def _is_a_decimal(cls, tick: float) -> float:
        if round(tick, 10) != tick or float(f"{tick:.5e}") != tick:
            raise ValueError("must have at most 10 decimals and 6 significant digits")
        return tick

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.terminal_penalty and self.horizon_days is None:
            raise KeyConflictError("terminal_penalty", "needs horizon_days, or removing")
        if (bounds := self.volatility_range_bp) is not None:
            if len(bounds) != 2 or bounds[0] >= bounds[1]:
                raise KeyConflictError("volatility_range_bp", "must be two rising numbers")
            if not bounds[0] <= self.volatility_bp <= bounds[1]:
                problem = f"must include volatility_bp = {self.volatility_bp:g}"
                raise KeyConflictError("volatility_range_bp", problem)
        if self.inventory_limit < self.ladder.sizes[0]:
            problem = f"must be at least the smallest size, {self.ladder.sizes[0]:g}"
            raise KeyConflictError("inventory_limit", problem)
        allowed = min(MAX_INVENTORY_STEPS, MAX_BAND_STEPS // self.size_steps[-1])
        if self.inventory_steps > allowed:
            raise KeyConflictError(
                "inventory_limit",
                f"makes a grid of {self.inventory_steps:,} steps of {self.inventory_step:g} (the "
                f"sizes' greatest common divisor), and this ladder allows {allowed:,}; "
                "lower the limit, or use rounder sizes",
            )
        return self
