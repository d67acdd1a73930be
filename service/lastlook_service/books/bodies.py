"""What callers send to the books. A description completes "Give …" in the error for its key."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta, field

from lastlook.errors import RequestError
from lastlook.inputs import Market, Order, described
from lastlook_service.tables.schemas import Body, Markup, Tier

MAX_NAME_CHARACTERS = 128
MAX_NOTE_CHARACTERS = 1000


class ConflictError(RequestError):
    """A request that is sound in itself, but does not suit the state that it meets."""

    status = 409


def _name(what: str, example: str) -> Meta:
    description = f'{what} in quotes, 1 to {MAX_NAME_CHARACTERS} characters, such as "{example}"'
    return Meta(description=description, min_length=1, max_length=MAX_NAME_CHARACTERS)


Time = Annotated[datetime, Meta(tz=True)]
Client = Annotated[str, _name("the client's name", "acme")]
RequestId = Annotated[str, _name("a new id, or for a retry the same one,", "order-17")]
Quantity = Annotated[
    float, Meta(description="the change in millions: positive if the dealer bought, such as -2.5")
]
Note = Annotated[
    str, Meta(description='any text in quotes, such as "hedge"', max_length=MAX_NOTE_CHARACTERS)
]
_Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_CHARACTERS)]
_Positive = Annotated[float, Meta(gt=0)]
_Seconds = Annotated[float, Meta(ge=0.001, le=1e9)]
_Sequence = Annotated[int, Meta(ge=0)]
_Share = Annotated[float, Meta(gt=0, le=0.25)]
_SlotSeconds = Annotated[int, Meta(ge=1, le=3600)]
_DECIDED = '{"accepted": true, "fill_price": 1.08339} or {"accepted": false, "reason": "slippage"}'
_TIME = 'in quotes, with its zone, such as "2026-03-02T14:30:00.250Z"'


class BookQuoteRequest(Market):
    """Whom to quote. The book has the inventory and the client's score."""

    client: Client
    tier: Tier = None
    markup_bp: Markup = 0.0


class Decided(Body, omit_defaults=True):
    """What the desk's own pricer did. Only the reason "slippage" raises a client's score."""

    accepted: bool
    fill_price: _Positive | None = None
    reason: _Name | None = None


class TradeRequest(Order, kw_only=True):
    """A client's request to trade. Its key is its `client` and `request_id`."""

    # The journal's `Trade` extends this, so a key that is added here is stored and exported.
    client: Client
    request_id: RequestId
    tier: Tier = None
    markup_bp: Markup = 0.0
    quote_id: Annotated[_Name | None, described("your id of the quote hit, in quotes")] = None
    quote_mid: Annotated[_Positive | None, described("the mid when that quote was made")] = None
    request_time: Annotated[Time | None, described(f"the time of the request {_TIME}")] = None
    arm: Annotated[_Name | None, described("the `arm` of the quote hit, in quotes")] = None
    decided: Annotated[Decided | None, described(_DECIDED)] = None


class AdjustmentRequest(Body):
    """A change of inventory from outside, such as a hedge. Its key is its `request_id`."""

    request_id: RequestId
    quantity: Quantity = 0.0
    note: Note = ""
    price: Annotated[_Positive | None, described("the price of the deal, such as 1.0834")] = None
    mid: Annotated[_Positive | None, described("the mid now, after a gap in the market")] = None
    leave_portfolio: Annotated[bool, described("true to take the pair out of its portfolio")] = (
        False
    )


class ControlRequest(Body):
    """A halt, a widening or a lift. A key left out is unchanged. Its key is its `request_id`."""

    request_id: RequestId
    model: Annotated[_Name | None, described("a model's name in quotes, or none for all")] = None
    tier: Annotated[_Name | None, described("a tier's name in quotes, or none for all")] = None
    client: Annotated[_Name | None, described("a client's name in quotes, or none for all")] = None
    halted: Annotated[bool | None, described("true to stop quoting and filling, or false")] = None
    widen_bp: Annotated[float | None, described("the bp to add to each offset, such as 0.5")] = None
    until: Annotated[Time | None, described(f"the time at which it ends {_TIME}")] = None
    for_s: Annotated[_Seconds | None, described("the seconds that it lasts, such as 60")] = None
    start: Annotated[Time | None, described(f"the time at which it acts {_TIME}")] = field(
        default=None, name="from"
    )
    if_sequence: Annotated[_Sequence | None, described("a `sequence` from GET /v1/controls")] = None
    note: Note = ""


class TrialRequest(Body):
    """Starts or stops a model's trial. Its key is its `request_id`, which controls share."""

    request_id: RequestId
    model: Annotated[str, _name("a model's name", "EURUSD")]
    against: Annotated[_Name | None, described('a variant\'s name in quotes, or "outside"')] = None
    shadow: Annotated[bool, described("true to give the outside arm all the time")] = False
    price_test: Annotated[_Share | None, described("a share up to 0.25, such as 0.1")] = None
    slot_s: Annotated[_SlotSeconds | None, described("whole seconds, from 1 to 3,600")] = None
    until: Annotated[Time | None, described(f"the time at which it ends {_TIME}")] = None
    for_s: Annotated[_Seconds | None, described("the seconds that it lasts, such as 86400")] = None
    stop: Annotated[bool, described("true to end the model's trial")] = False
    if_sequence: Annotated[_Sequence | None, described("a `sequence` from GET /v1/trials")] = None
    note: Note = ""


# Those that make an entry.
Request = TradeRequest | AdjustmentRequest | ControlRequest | TrialRequest
