"""The sections of a config: the ladder, the reputation, the marks and hedging."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from lastlook.config.score import ScoreRule

MAX_SIZES = 32
MAX_COMPONENTS = 16
MAX_WEIGHT_ROWS = 64
MIN_SD_BP = 1e-3
MIN_WIDTH = 0.25  # the least share of their usual size that margins shrink to in a tight market
TOXICITY_KEYS = ("toxicity_bp", "toxicity_decay")  # what [marks] replaces
TOXICITY_BESIDE_MARKS = "cannot stand beside [marks], whose means hold the toxicity; remove one"
_WEIGHT_SLACK = 1.001e-3  # so that thirds may be typed as 0.333


class KeyConflictError(ValueError):
    """A key whose value conflicts with another key's. A key inside a section is a tuple."""

    def __init__(self, key: str | tuple[str, ...], problem: str) -> None:
        super().__init__(problem)
        self.path = (key,) if isinstance(key, str) else key


def _refuse_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def lowercase(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_refuse_boolean)]
Positive = Annotated[Number, Field(gt=0, le=1e9)]
NonNegative = Annotated[Number, Field(ge=0, le=1e9)]
SignedBp = Annotated[Number, Field(ge=-1e3, le=1e3)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Sizes(Section):
    """The part of the ladder that all tiers share."""

    sizes: tuple[Positive, ...] = Field(description="sizes in millions, such as [1, 2, 5]")


class Ladder(Sizes):
    """The sizes on offer and their clients. Every tuple has one entry for each size."""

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
    markout_bp: tuple[SignedBp, ...] = Field(
        (0.0,),
        validate_default=True,
        exclude_if=lambda markouts: not any(markouts),
        description="the mean move against the dealer after a fill in bp, such as 0.3",
    )
    demand: Annotated[Literal["exponential", "logistic"], BeforeValidator(lowercase)] = (
        "exponential"
    )
    half_demand_bp: tuple[SignedBp, ...] | None = Field(
        None, description="the offset in bp at which logistic demand is halved, such as 0.3"
    )

    @field_validator("*", mode="before")
    @classmethod
    def _one_for_each_size(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None or info.field_name == "demand":
            return value
        value, count = _as_list(value), len(info.data.get("sizes", ()))
        if count and len(value) == 1:
            return value * count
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


class Reputation(Section):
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
    max_priced_score: Annotated[Number, Field(ge=0, le=1)] | None = Field(
        None, description="a score, such as 0.3, above which the quotes stop changing"
    )

    @property
    def rule(self) -> ScoreRule:
        return ScoreRule(self.smoothing, self.half_life_s)


class Marks(Section):
    """The distribution of the mid's move during the latency, as a mixture of normals.

    A positive move favours the dealer.
    """

    mean_bp: tuple[SignedBp, ...] = Field(
        description="each component's mean in bp, such as [0, -0.05, -0.6]"
    )
    sd_bp: tuple[Annotated[Number, Field(ge=0, le=1e3)], ...] = Field(
        description="each component's standard deviation in bp, such as [0, 0.2, 0.7]"
    )
    weight: tuple[tuple[Annotated[Number, Field(ge=0)], ...], ...] = Field(
        description="shares that sum to 1, such as [0.75, 0.19, 0.06], "
        "or one such row for each of volatility_bp"
    )
    volatility_bp: tuple[Positive, ...] | None = Field(
        None, description="the volatility of each row of weights, rising, such as [10, 30, 90]"
    )

    def weights_at(self, volatility_bp: ArrayLike) -> NDArray[np.float64]:
        """The components' weights, on the last axis.

        They are linear in log volatility between two rows, and constant beyond the first and last.
        """
        rows = np.array(self.weight)
        rows /= rows.sum(axis=1, keepdims=True)
        at, nodes = np.log(np.maximum(volatility_bp, 1e-300)), np.log(self.volatility_bp or (1,))
        return np.stack([np.interp(at, nodes, column) for column in rows.T], axis=-1)

    @field_validator("*", mode="before")
    @classmethod
    def _as_lists(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None:
            return None
        value = _as_list(value)
        if info.field_name != "weight":
            return value
        in_rows = any(isinstance(row, list | tuple) or getattr(row, "ndim", 0) for row in value)
        return [_as_list(row) for row in value] if in_rows else [value]

    @model_validator(mode="after")
    def _is_a_law(self) -> Self:
        count, rows = len(self.mean_bp), len(self.weight)
        if not 1 <= count <= MAX_COMPONENTS:
            raise KeyConflictError("mean_bp", f"must hold from 1 to {MAX_COMPONENTS} components")
        if len(self.sd_bp) != count:
            raise KeyConflictError("sd_bp", f"has {len(self.sd_bp)} values for {count} means")
        for mean, sd in zip(self.mean_bp, self.sd_bp, strict=True):
            if sd < MIN_SD_BP and (mean or sd):
                raise KeyConflictError(
                    "sd_bp",
                    f"has {sd:g} for the mean {mean:g}. Only a price that did not move, with a "
                    f"mean of 0, may have 0; others need {MIN_SD_BP} or more (half a tick is wise)",
                )
        for number, row in enumerate(self.weight, 1):
            where = f" in row {number}" if rows > 1 else ""
            if len(row) != count:
                raise KeyConflictError("weight", f"has {len(row)} values{where} for {count} means")
            if abs(sum(row) - 1) > _WEIGHT_SLACK:
                raise KeyConflictError("weight", f"sums to {sum(row):g}{where}, not 1")
        if rows > MAX_WEIGHT_ROWS:
            raise KeyConflictError("weight", f"must hold at most {MAX_WEIGHT_ROWS} rows")
        if self.volatility_bp is None:
            if rows > 1:
                raise KeyConflictError("volatility_bp", f"is needed with {rows} rows of weights")
        elif len(self.volatility_bp) != rows:
            problem = f"has {len(self.volatility_bp)} values, and weight has {rows} rows"
            raise KeyConflictError("volatility_bp", problem)
        elif any(low >= high for low, high in pairwise(self.volatility_bp)):
            raise KeyConflictError("volatility_bp", "must rise, with no repeats")
        return self


class Hedging(Section):
    """What it costs the dealer to trade in the interbank market."""

    cost_bp: NonNegative = Field(description="the cost in bp of each million hedged, such as 0.1")
    temporary_impact_bp: Annotated[Positive, Field(ge=1e-6)] = Field(
        description="the further cost in bp when hedging a million a minute, such as 0.0144"
    )
    permanent_impact_bp: NonNegative = Field(
        0.0, description="the move of the mid in bp for each million hedged, such as 0.005"
    )


class ReferenceMarket(Section):
    """How the desk's margins follow the market that its rivals follow."""

    spread_bp: Annotated[Number, Field(ge=1e-3, le=1e3)] = Field(
        description="the market's usual spread, ask less bid, in bp of the mid, such as 0.6"
    )
    follow: Annotated[Number, Field(ge=0, le=1)] = Field(
        description="how far margins follow that spread, from 0 to 1, such as 0.8"
    )
    volatility_power: Annotated[Number, Field(ge=0, le=1)] = Field(
        0.0, description="the power of the volatility that margins follow, from 0 to 1"
    )
    halt_multiple: Annotated[Number, Field(gt=1, le=1e3)] = Field(
        30.0, description="how many times its usual spread the market may be, such as 30"
    )

    @property
    def halt_spread_bp(self) -> float:
        return self.halt_multiple * self.spread_bp

    def width(self, spread_bp: ArrayLike) -> NDArray[np.float64]:
        """The factor on margins at a spread of the market. `Policy` has a compiled twin."""
        ratio = np.divide(spread_bp, self.spread_bp)
        return np.asarray(np.maximum(1 + self.follow * (ratio - 1), MIN_WIDTH))


def _as_list(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value  # NumPy, in a dict
    return list(value) if isinstance(value, list | tuple) else [value]
