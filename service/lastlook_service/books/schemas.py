"""The bodies of the books' routes. As in `tables.schemas`, a description completes "Give …"."""

from typing import Annotated

from msgspec import Meta, Struct

from lastlook.results import Decision
from lastlook_service.books.journal import JournalEntry
from lastlook_service.tables.schemas import (
    Body,
    DealerSide,
    Mid,
    Price,
    QuoteAge,
    Size,
    Tier,
    Volatility,
)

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


class BookQuoteRequest(Body):
    """Whom to quote. The book has the inventory and the client's score."""

    client: Client
    mid: Mid
    volatility_bp: Volatility = None
    tier: Tier = None


class TradeRequest(Body):
    """A client's request to trade. Its key is its `client` and `request_id`."""

    client: Client
    request_id: RequestId
    side: DealerSide
    size: Size
    price: Price
    mid: Mid
    quote_age_ms: QuoteAge = None
    volatility_bp: Volatility = None
    tier: Tier = None


class AdjustmentRequest(Body):
    """A change of inventory from outside, such as a hedge. Its key is its `request_id`."""

    request_id: RequestId
    quantity: Quantity
    note: Note = ""


class TradeAnswer(Decision, frozen=True):
    """A stored decision, and its place in the journal."""

    sequence: int


class AdjustmentAnswer(Struct):
    """The inventory after an adjustment, and its place in the journal."""

    inventory: float
    sequence: int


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


class Journal(Struct):
    """Entries in order of sequence."""

    entries: list[JournalEntry]
