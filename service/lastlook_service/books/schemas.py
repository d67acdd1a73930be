"""The bodies of the books' routes. As in `tables.schemas`, a description completes "Give …"."""

from typing import Annotated

from msgspec import Meta, Struct

from lastlook.inputs import Market, Order
from lastlook.results import Decision, Quote
from lastlook_service.books.journal import Adjustment, Control, Time, Trade
from lastlook_service.tables.schemas import Body, Markup, Tier

MAX_NAME_CHARACTERS = 128
MAX_NOTE_CHARACTERS = 1000
MAX_PAGE = 1000


def _name(what: str, example: str) -> Meta:
    description = f'{what} in quotes, 1 to {MAX_NAME_CHARACTERS} characters, such as "{example}"'
    return Meta(description=description, min_length=1, max_length=MAX_NAME_CHARACTERS)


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
_TIME = 'in quotes, with its zone, such as "2026-03-02T14:30:00.250Z"'


def _about(description: str) -> Meta:
    return Meta(description=description)


class BookQuoteRequest(Market):
    """Whom to quote. The book has the inventory and the client's score."""

    client: Client
    tier: Tier = None
    markup_bp: Markup = 0.0


class TradeRequest(Order):
    """A client's request to trade. Its key is its `client` and `request_id`."""

    client: Client
    request_id: RequestId
    tier: Tier = None
    markup_bp: Markup = 0.0
    quote_id: Annotated[_Name | None, _about("your id of the quote that was hit, in quotes")] = None
    quote_mid: Annotated[_Positive | None, _about("the mid when that quote was made")] = None
    request_time: Annotated[Time | None, _about(f"the time of the request {_TIME}")] = None


class AdjustmentRequest(Body):
    """A change of inventory from outside, such as a hedge. Its key is its `request_id`."""

    request_id: RequestId
    quantity: Quantity
    note: Note = ""
    price: Annotated[_Positive | None, _about("the price of the deal, such as 1.0834")] = None


class ControlRequest(Body):
    """A halt or a widening. Its key is its `request_id`."""

    request_id: RequestId
    model: Annotated[_Name | None, _about("a model's name in quotes, or none for all")] = None
    tier: Annotated[_Name | None, _about("a tier's name in quotes, or none for all")] = None
    client: Annotated[_Name | None, _about("a client's name in quotes, or none for all")] = None
    halted: Annotated[bool | None, _about("true to stop quoting and filling, or false")] = None
    widen_bp: Annotated[float | None, _about("the bp to add to each offset, such as 0.5")] = None
    until: Annotated[Time | None, _about(f"the time at which it ends {_TIME}")] = None
    note: Note = ""


class BookQuote(Quote, frozen=True):
    """A ladder, and the sequence of the book's last entry when it was priced."""

    sequence: int


# In OpenAPI it extends `Quote`, so that clients generated for an earlier release still fit.
_WITH_SEQUENCE = {"properties": {"sequence": {"type": "integer"}}, "required": ["sequence"]}
DocumentedBookQuote = Annotated[Quote, Meta(extra_json_schema=_WITH_SEQUENCE)]


class TradeAnswer(Decision, frozen=True, omit_defaults=True):
    """A stored decision, and its place in the journal. Only a portfolio has `exposure`."""

    sequence: int
    exposure: dict[str, float] | None = None


class AdjustmentAnswer(Struct, omit_defaults=True):
    """The inventory after an adjustment, and its place in the journal."""

    inventory: float
    sequence: int
    exposure: dict[str, float] | None = None


class ClientScore(Struct, omit_defaults=True):
    """`tier` is that of the client's last trade, if it had one."""

    client: str
    score: float
    tier: str | None = None


class Book(Struct):
    """A book now. If there are more clients, `next` is the `after` of the next page."""

    inventory: float
    sequence: int
    clients: list[ClientScore]
    next: str | None


class BookSummary(Struct):
    """`model` is null if the book's table is not served, and `time` is that of its last entry."""

    book: str
    model: str | None
    inventory: float
    sequence: int
    time: Time | None
    inventory_limit: float | None  # a portfolio has limits by currency instead
    portfolio: str | None


class BookList(Struct):
    """Books in order of name."""

    books: list[BookSummary]


class PortfolioRisk(Struct):
    """Amounts are millions of each currency, and `daily_sd` is in millions of the home one."""

    portfolio: str
    version: str
    home: str
    pairs: list[str]
    exposure: dict[str, float]
    limits: dict[str, float]
    limit_use: dict[str, float]  # the size of each exposure as a share of its limit
    daily_sd: float


class Journal(Struct):
    """Entries in order of sequence."""

    entries: list[Trade | Adjustment]


class ControlsJournal(Struct):
    """Controls in order of sequence."""

    entries: list[Control]


class ControlList(Struct):
    """The controls in force."""

    controls: list[Control]
