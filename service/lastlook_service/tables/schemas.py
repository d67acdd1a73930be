"""The routes' bodies. Each request type both parses its route's JSON and describes it in OpenAPI.

A field's description completes "Give …" in the error for a wrong value. Ranges are the policy's
to check.
"""

from typing import Annotated

from msgspec import UNSET, Meta, Struct, UnsetType
from pydantic import BaseModel

from lastlook.inputs import Market, Order, Volatility, described
from lastlook.policy import MAX_MARKUP_BP

MAX_BATCH = 1000


ModelName = Annotated[
    str,
    Meta(description='a model\'s name in quotes, such as "EURUSD" or "eur/usd"', max_length=200),
]
Inventory = Annotated[float, described("the dealer's position in millions, positive when long")]
Exposure = Annotated[
    dict[str, float],
    described(
        'the millions held of each currency, such as {"EUR": 3.4, "GBP": -2}. '
        "A pair of a portfolio takes this in place of inventory"
    ),
]
Markup = Annotated[
    float, described("bp to add to each offset, such as 0.2", minimum=0, maximum=MAX_MARKUP_BP)
]
Score = Annotated[float, described("the client's score, from 0 to 1", minimum=0, maximum=1)]
Tier = Annotated[
    str | None, described("the name of the client's tier in quotes, if the model has tiers")
]


class Body(Struct, forbid_unknown_fields=True, gc=False):
    """Base of every request that has no mid. The others extend `Market`."""


class QuoteRequest(Market):
    """The state in which to quote."""

    model: ModelName
    score: Score
    inventory: Inventory | UnsetType = UNSET
    exposure: Exposure | UnsetType = UNSET
    tier: Tier = None
    markup_bp: Markup = 0.0


QuoteBatch = Annotated[list[QuoteRequest], Meta(max_length=MAX_BATCH)]


class ValidateRequest(Order):
    """A client's request to trade, and the state now."""

    model: ModelName
    score: Score
    inventory: Inventory | UnsetType = UNSET
    exposure: Exposure | UnsetType = UNSET
    tier: Tier = None
    markup_bp: Markup = 0.0


class HedgeRequest(Body):
    """The position to hedge."""

    model: ModelName
    inventory: Inventory | UnsetType = UNSET
    exposure: Exposure | UnsetType = UNSET
    volatility_bp: Volatility = None


class Status(BaseModel):
    status: str
    detail: str | None = None
