"""A model's parameters, validated once. `config_file` reads them from TOML."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from lastlook.sections import (
    TOXICITY_BESIDE_MARKS,
    TOXICITY_KEYS,
    Hedging,
    KeyConflictError,
    Ladder,
    Marks,
    NonNegative,
    Number,
    Positive,
    Reputation,
    Section,
    lowercase,
)
from lastlook.tiers import inherit, restate

SECONDS_PER_DAY = 86_400
MINUTES_PER_DAY = 1440
MAX_LIMIT_IN_SIZES = 1_000_000  # the inventory limit over the smallest size
# Within both of these a table's inventory axis is even, and programs rely on that.
_EVEN_STEPS = 10_000  # from zero to the limit
_EVEN_BAND_STEPS = 500_000  # those times the steps in the largest size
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


def model_key(name: str) -> str:
    """The form in which model names are compared: `eur/usd` finds `EURUSD`."""
    return "".join(letter for letter in name.upper() if letter not in "/-_ ")


def _known_protocol(name: str) -> str:
    if name not in PROTOCOLS:
        raise ValueError(f"must be one of {', '.join(PROTOCOLS)}")
    return name


class Config(Section):
    """One model. docs/config.md explains each key.

    Each of `tiers` is a whole config, with all that it inherits. The top then repeats the first.
    """

    name: str = Field(description='a name in quotes, such as "EURUSD"')
    tick: Annotated[Number, Field(ge=1e-10, le=1e4)] = Field(
        description="the price increment, such as 0.00001, or 0.001 for a yen pair"
    )
    protocol: Annotated[str, BeforeValidator(lowercase), AfterValidator(_known_protocol)] = Field(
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
    rounding: Annotated[Literal["nearest", "outward"], BeforeValidator(lowercase)] = "nearest"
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
    marks: Marks | None = Field(None, description="a [marks] section")
    hedging: Hedging | None = Field(None, description="a [hedging] section")
    tiers: dict[str, "Config"] | None = Field(None, description="sections such as [tiers.retail]")

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    @property
    def by_tier(self) -> Mapping[str | None, "Config"]:
        """A desk without tiers has one, named None."""
        return dict(self.tiers.items()) if self.tiers else {None: self}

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

    @property
    def has_even_axis(self) -> bool:
        """Whether the table holds every multiple of `inventory_step`."""
        return self.inventory_steps <= min(_EVEN_STEPS, _EVEN_BAND_STEPS // self.size_steps[-1])

    @property
    def hedge_steps(self) -> int:
        """The model hedges in lots of this many steps: one, unless a step is a mere sliver."""
        return max(1, self.size_steps[0] // 10)

    def as_keys(self) -> dict[str, Any]:
        """Laid out as in a TOML file, without defaults."""
        if not self.tiers:
            unsaid = {"ladder": set(TOXICITY_KEYS)} if self.marks else None
            return self.model_dump(exclude_defaults=True, exclude=unsaid)
        return restate({name: tier.as_keys() for name, tier in self.tiers.items()})

    def replace(self, **changes: Any) -> "Config":
        """A validated copy with keys changed in every tier, in whichever section they live."""
        if self.tiers:
            tiers = {name: tier.replace(**changes).as_keys() for name, tier in self.tiers.items()}
            return Config.model_validate(restate(tiers))
        keys = self.model_dump()
        for key, value in changes.items():
            section = next((s for s in ("ladder", "reputation") if key in keys[s]), None)
            (keys[section] if section else keys)[key] = value
        return Config.model_validate(keys)

    @model_validator(mode="before")
    @classmethod
    def _tiers_inherit(cls, keys: Any) -> Any:
        has_tiers = isinstance(keys, Mapping) and keys.get("tiers") is not None
        return inherit(keys, cls.model_fields) if has_tiers else keys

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
        if self.inventory_limit > MAX_LIMIT_IN_SIZES * self.ladder.sizes[0]:
            problem = (
                f"is over {MAX_LIMIT_IN_SIZES:,} times the smallest size, "
                f"{self.ladder.sizes[0]:g}; lower it, or drop that size"
            )
            raise KeyConflictError("inventory_limit", problem)
        for key in TOXICITY_KEYS:
            if self.marks and any(getattr(self.ladder, key)):
                raise KeyConflictError(("ladder", key), TOXICITY_BESIDE_MARKS)
        return self
