"""What the books' routes answer."""

from msgspec import Struct

from lastlook.results import Decision, Quote, Reason
from lastlook_service.books.bodies import Time
from lastlook_service.books.journal import Adjustment, Control, Trade, Trial


class BookQuote(Quote, frozen=True, omit_defaults=True):
    """A ladder, and the sequence of the book's last entry when it was priced."""

    sequence: int
    arm: str | None = None


class TradeAnswer(Decision, frozen=True, omit_defaults=True):
    """A stored decision, and its place in the journal. Only a portfolio has `exposure`."""

    reason: Reason | str | None  # type: ignore[assignment]  # the outside arm has its own
    sequence: int
    arm: str | None = None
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


class Journal(Struct, omit_defaults=True):
    """Entries in order of sequence. With `archived`, those up to that one were not searched."""

    entries: list[Trade | Adjustment]
    archived: int | None = None


class ControlsJournal(Struct):
    """Controls and trials in order of sequence."""

    entries: list[Control | Trial]


class ControlAnswer(Control, tag="control", kw_only=True):
    """A stored control, and any reason why it may not do what was meant."""

    warning: str | None = None


class TrialAnswer(Trial, tag="trial", kw_only=True):
    """A stored start or stop. A trial that is running has the `arm` whose slot it is."""

    arm: str | None = None
    warning: str | None = None


class TrialList(Struct):
    """The trials that are running, oldest first. `time` is the server's."""

    trials: list[TrialAnswer]
    time: Time


class ControlList(Struct):
    """Each is a halt or a widening, and has the `sequence` of the last control on its target.

    The list's own `sequence` is that of the last control of all, and `time` is the server's.
    """

    controls: list[Control]  # in force
    scheduled: list[Control]
    sequence: int
    time: Time
