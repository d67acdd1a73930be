"""The routes' bodies. Each request type both parses its route's JSON and describes it in OpenAPI.

A field's description completes "Give …" in the error for a wrong value. Ranges are the policy's
to check.
"""

from typing import Annotated, Any

from msgspec import UNSET, Meta, Struct, UnsetType
from pydantic import BaseModel

from lastlook.policy import MAX_MARKUP_BP
from lastlook.results import Decision, Side

MAX_BATCH = 1000


def _documented(description: str, **limits: Any) -> Meta:
    return Meta(description=description, extra_json_schema=limits or None)


ModelName = Annotated[
    str,
    Meta(description='a model\'s name in quotes, such as "EURUSD" or "eur/usd"', max_length=200),
]
Mid = Annotated[float, _documented("the mid price now, such as 1.08345", exclusiveMinimum=0)]
Inventory = Annotated[float, _documented("the dealer's position in millions, positive when long")]
Exposure = Annotated[
    dict[str, float],
    _documented(
        'the millions held of each currency, such as {"EUR": 3.4, "GBP": -2}. '
        "A pair of a portfolio takes this in place of inventory"
    ),
]
Markup = Annotated[
    float, _documented("bp to add to each offset, such as 0.2", minimum=0, maximum=MAX_MARKUP_BP)
]
Score = Annotated[float, _documented("the client's score, from 0 to 1", minimum=0, maximum=1)]
DealerSide = Annotated[
    Side,
    _documented(
        'the dealer\'s side: "bid" (the dealer buys) or "ask" (the dealer sells). '
        '"buy" and "sell" are ambiguous, since one party buys when the other sells'
    ),
]
Size = Annotated[float, _documented("the size in millions, such as 1", exclusiveMinimum=0)]
Price = Annotated[
    float, _documented("the quote that the client hit, such as 1.08341", exclusiveMinimum=0)
]
QuoteAge = Annotated[
    float | None,
    _documented("the quote's age in milliseconds, if the model sets max_quote_age_ms", minimum=0),
]
Volatility = Annotated[
    float | None,
    _documented("the volatility in bp a day, if the model has volatility_range_bp", minimum=0),
]
Tier = Annotated[
    str | None, _documented("the name of the client's tier in quotes, if the model has tiers")
]


class Body(Struct, forbid_unknown_fields=True, gc=False):
    """Base of every request. Its floats are always finite."""


class QuoteRequest(Body, kw_only=True):
    """The state in which to quote."""

    model: ModelName
    mid: Mid
    inventory: Inventory | UnsetType = UNSET
    exposure: Exposure | UnsetType = UNSET
    score: Score
    volatility_bp: Volatility = None
    tier: Tier = None
    markup_bp: Markup = 0.0


QuoteBatch = Annotated[list[QuoteRequest], Meta(max_length=MAX_BATCH)]


class ValidateRequest(Body, kw_only=True):
    """A client's request to trade, and the state now."""

    model: ModelName
    side: DealerSide
    size: Size
    price: Price
    mid: Mid
    inventory: Inventory | UnsetType = UNSET
    exposure: Exposure | UnsetType = UNSET
    score: Score
    quote_age_ms: QuoteAge = None
    volatility_bp: Volatility = None
    tier: Tier = None
    markup_bp: Markup = 0.0


_EXPOSURE_AFTER = {
    "description": "for a pair of a portfolio: the millions of each currency afterwards",
    "type": "object",
    "additionalProperties": {"type": "number"},
}
ValidateAnswer = Annotated[
    Decision, Meta(extra_json_schema={"properties": {"exposure": _EXPOSURE_AFTER}})
]


class HedgeRequest(Body):
    """The position to hedge."""

    model: ModelName
    inventory: Inventory | UnsetType = UNSET
    exposure: Exposure | UnsetType = UNSET
    volatility_bp: Volatility = None


class Status(BaseModel):
    status: str
    detail: str | None = None
