"""A model's parameters, validated once. `file` reads them from TOML."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Generic, Literal, Self, TypeVar, cast

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    field_validator,
    model_validator,
)

from lastlook.config.sections import (
    TOXICITY_KEYS,
    Hedging,
    KeyConflictError,
    Ladder,
    Marks,
    NonNegative,
    Number,
    Positive,
    ReferenceMarket,
    Reputation,
    Section,
    Sizes,
    lowercase,
)
from lastlook.config.tiers import TIER_KEYS, TierKeys, inherit, restate

SECONDS_PER_DAY = 86_400
MINUTES_PER_DAY = 1440
MAX_LIMIT_IN_SIZES = 1_000_000  # the inventory limit over the smallest size
MIN_MID_TICKS = 100  # a smaller mid is too coarse to price
MIN_HORIZON_DAYS = 1e-6  # under a tenth of a second
# A table within both of these has a node at every inventory step, and programs rely on that.
_EVEN_STEPS = 10_000  # the steps from zero to the limit
_EVEN_BAND_STEPS = 500_000  # that number times the steps in the largest size
_UNITS_PER_MILLION = 1_000_000

T = TypeVar("T")


def model_key(name: str) -> str:
    """The form in which model names are compared: `eur/usd` finds `EURUSD`."""
    return "".join(letter for letter in name.upper() if letter not in "/-_ ")


def _is_a_name(name: str) -> str:
    if len(name.encode(errors="replace")) > 100 or not name.isprintable():
        raise ValueError("must be at most 100 bytes of printable text")
    if not any(letter.isalnum() for letter in name):
        raise ValueError("must hold a letter or a digit")
    return name.strip()


Name = Annotated[str, AfterValidator(_is_a_name)]


class SharedKeys(Section):
    """The keys that every tier of a desk shares."""

    name: Name = Field(description='a name in quotes, such as "EURUSD"')
    tick: Annotated[Number, Field(ge=1e-10, le=1e4)] = Field(
        description="the price increment, such as 0.00001, or 0.001 for a yen pair"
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
    max_slippage_bp: Positive | None = Field(
        None, description="the furthest that a price may be from the mid in bp, such as 5"
    )
    volatility_range_bp: tuple[Positive, ...] | None = Field(
        None, description="[low, high] in bp a day, such as [10, 150]"
    )
    above_volatility_range: Annotated[Literal["refuse", "halt"], BeforeValidator(lowercase)] = (
        "refuse"
    )
    hedging: Hedging | None = Field(None, description="a [hedging] section")
    market: ReferenceMarket | None = Field(None, description="a [market] section")
    clients: dict[str, str] | None = Field(
        None, description='the clients file beside this one, such as "clients.csv"', repr=False
    )

    @property
    def usual_market(self) -> dict[str, Any]:
        """The keywords of `Policy.quote` that this model needs beside a mid, at usual values."""
        keys = {"volatility_bp": self.volatility_bp} if self.volatility_range_bp else {}
        return keys | ({"market_spread_bp": self.market.spread_bp} if self.market else {})

    def width_at(self, volatility_bp: float) -> float:
        """The factor on margins at a volatility, when the market has its usual spread."""
        power = self.market.volatility_power if self.market else 0.0
        return float((volatility_bp / self.volatility_bp) ** power)

    @field_validator("tick")
    @classmethod
    def _is_a_decimal(cls, tick: float) -> float:
        if round(tick, 10) != tick or float(f"{tick:.5e}") != tick:
            raise ValueError("must have at most 10 decimals and 6 significant digits")
        return tick

    @model_validator(mode="after")
    def _shared_keys_agree(self) -> Self:
        if self.terminal_penalty and self.horizon_days is None:
            raise KeyConflictError("terminal_penalty", "needs horizon_days, or removing")
        if self.horizon_days is not None and self.horizon_days < MIN_HORIZON_DAYS:
            raise KeyConflictError("horizon_days", f"must be at least {MIN_HORIZON_DAYS:f}")
        if self.market and self.market.volatility_power and self.volatility_range_bp is None:
            problem = "needs volatility_range_bp, or removing"
            raise KeyConflictError(("market", "volatility_power"), problem)
        if (bounds := self.volatility_range_bp) is not None:
            if len(bounds) != 2 or bounds[0] >= bounds[1]:
                raise KeyConflictError("volatility_range_bp", "must be two rising numbers")
            if not bounds[0] <= self.volatility_bp <= bounds[1]:
                problem = f"must include volatility_bp = {self.volatility_bp:g}"
                raise KeyConflictError("volatility_range_bp", problem)
        return self


class _TierKey(Generic[T]):
    """A key that a config has only if it has no tiers, since each tier has its own."""

    def __set_name__(self, _owner: type, key: str) -> None:
        self.key = key

    def __get__(self, config: "Config | None", _owner: type) -> T:
        if config is None:
            return cast(T, self)
        if only := config.tier_keys.get(""):
            return cast(T, getattr(only, self.key))
        if self.key == "ladder":
            return cast(T, Sizes(sizes=config.sizes))
        raise AttributeError(f"{config.name} has tiers. Use config.tiers[NAME].{self.key}")


class Config(SharedKeys):
    """One pair's model: the desk's shared keys, and one or more tiers. See docs/config.md.

    `by_tier` gives each tier as a config of its own, with all that it inherits. A tier's key, such
    as `protocol`, is an attribute only of a config without tiers.

        config = lastlook.solve("examples/USDCAD.toml").config
        config.tiers["fast"].max_reject_rate  # 0.1
        lastlook.solve(config.replace(risk_aversion=0.01))
    """

    tier_keys: dict[str, TierKeys]  # as `inherit` gives them

    protocol: ClassVar[_TierKey[str]] = _TierKey()
    max_reject_rate: ClassVar[_TierKey[float | None]] = _TierKey()
    min_spread_bp: ClassVar[_TierKey[float]] = _TierKey()
    min_offset_bp: ClassVar[_TierKey[float | None]] = _TierKey()
    max_quote_age_ms: ClassVar[_TierKey[float | None]] = _TierKey()
    ladder: ClassVar[_TierKey[Ladder]] = _TierKey()
    reputation: ClassVar[_TierKey[Reputation]] = _TierKey()
    marks: ClassVar[_TierKey[Marks | None]] = _TierKey()

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    @cached_property
    def tiers(self) -> "dict[str, Config] | None":
        """Each tier as a config without tiers, by name."""
        if "" in self.tier_keys:
            return None
        shared = {key: getattr(self, key) for key in SharedKeys.model_fields if key != "clients"}
        return {
            name: Config.model_construct(self.model_fields_set, **shared, tier_keys={"": keys})
            for name, keys in self.tier_keys.items()
        }

    @property
    def by_tier(self) -> Mapping[str | None, "Config"]:
        """`tiers`, where a desk without tiers has one, named None."""
        return dict(self.tiers.items()) if self.tiers else {None: self}

    @property
    def pairs(self) -> tuple["Config", ...]:
        """As for a portfolio: a lone pair is a group of one."""
        return (self,)

    @cached_property
    def sizes(self) -> tuple[float, ...]:
        return next(iter(self.tier_keys.values())).ladder.sizes

    @cached_property
    def inventory_step(self) -> float:
        """The greatest common divisor of the sizes, in millions."""
        units = (round(size * _UNITS_PER_MILLION) for size in self.sizes)
        return math.gcd(*units) / _UNITS_PER_MILLION

    @property
    def inventory_steps(self) -> int:
        """How many whole steps fit between zero and the limit."""
        return math.floor(self.inventory_limit / self.inventory_step + 1e-9)

    @cached_property
    def size_steps(self) -> tuple[int, ...]:
        step = self.inventory_step
        return tuple(round(size / step) for size in self.sizes)

    @property
    def has_even_axis(self) -> bool:
        """Whether the table holds every multiple of `inventory_step`."""
        return self.inventory_steps <= min(_EVEN_STEPS, _EVEN_BAND_STEPS // self.size_steps[-1])

    @property
    def hedge_steps(self) -> int:
        """The inventory steps in one hedge: about a tenth of the smallest size, and at least 1."""
        return max(1, self.size_steps[0] // 10)

    @property
    def hedge_lot(self) -> float:
        """The same in millions."""
        return self.hedge_steps * self.inventory_step

    def as_keys(self) -> dict[str, Any]:
        """Laid out as in a TOML file, without defaults."""
        if self.tiers:
            keys = restate({name: tier.as_keys() for name, tier in self.tiers.items()})
            return keys | ({"clients": dict(self.clients)} if self.clients else {})
        unsaid = {"ladder": set(TOXICITY_KEYS)} if self.marks else None
        shared = self.model_dump(exclude_defaults=True, exclude={"tier_keys"})
        return shared | self.tier_keys[""].model_dump(exclude_defaults=True, exclude=unsaid)

    def replace(self, **changes: Any) -> "Config":
        """A validated copy with keys changed in every tier, in whichever section they live."""
        if self.tiers:
            clients = changes.pop("clients", self.clients)
            tiers = {name: tier.replace(**changes).as_keys() for name, tier in self.tiers.items()}
            return Config.model_validate(restate(tiers) | {"clients": clients})
        keys = self.model_dump(exclude={"tier_keys"}) | self.tier_keys[""].model_dump()
        homes = dict.fromkeys(Ladder.model_fields, "ladder")
        homes |= dict.fromkeys(Reputation.model_fields, "reputation")
        for key, value in changes.items():
            (keys[homes[key]] if key in homes else keys)[key] = value
        if self.market and changes.get("volatility_range_bp", ()) is None and keys["market"]:
            keys["market"] = dict(keys["market"], volatility_power=0)  # it goes with the axis
        return Config.model_validate(keys)

    @model_validator(mode="before")
    @classmethod
    def _tiers_inherit(cls, keys: Any) -> Any:
        if not isinstance(keys, Mapping):
            return keys
        shared = {key: value for key, value in keys.items() if key not in (*TIER_KEYS, "tiers")}
        return shared | {"tier_keys": inherit(keys, (*SharedKeys.model_fields, "tiers"))}

    @model_validator(mode="after")
    def _clients_have_tiers(self) -> Self:
        for client, tier in (self.clients or {}).items():
            if not tier or tier not in self.tier_keys:
                known = f"use one of: {', '.join(self.tiers)}" if self.tiers else "remove this key"
                problem = f"puts {client!r:.80} in the tier {tier!r:.80}, which the config lacks"
                raise KeyConflictError("clients", f"{problem}; add [tiers.NAME] for it, or {known}")
        return self

    @model_validator(mode="after")
    def _limit_fits_the_sizes(self) -> Self:
        if self.inventory_limit < self.sizes[0]:
            problem = f"must be at least the smallest size, {self.sizes[0]:g}"
            raise KeyConflictError("inventory_limit", problem)
        if self.inventory_limit > MAX_LIMIT_IN_SIZES * self.sizes[0]:
            problem = (
                f"is over {MAX_LIMIT_IN_SIZES:,} times the smallest size, "
                f"{self.sizes[0]:g}; lower it, or drop that size"
            )
            raise KeyConflictError("inventory_limit", problem)
        return self
