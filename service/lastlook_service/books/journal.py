"""The journal's entries, and the lines of JSON in which every store keeps them.

Each line ends with a hash of its own content and of the previous line's hash. The audit's replay
checks the fields that a decision depends on. The hashes protect the rest, such as a note.

A line leaves out a key that has its default. So a new key needs a default, under which the entries
that lack it replay as they were decided.
"""

import struct
from datetime import UTC, datetime
from hashlib import blake2b, sha256
from typing import Protocol, TypeVar

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from lastlook_service.books.bodies import Request, Time, TradeRequest

# Controls and trials have one journal, which a store keeps like a book. No model's key has a slash.
CONTROLS_BOOK = "/controls"
EPOCH = datetime.fromtimestamp(0, UTC)
EARLIEST, LATEST = datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)

_HASH_DIGITS = 32
_LINE_END = b'"}'
# Copying an empty hasher is quicker than making one.
_new_fingerprint = blake2b(digest_size=8).copy
_new_link = sha256().copy
_as_int64 = struct.Struct(">q").unpack


class Sealed(Protocol):
    hash: str  # its last field


class _Decided(TradeRequest, forbid_unknown_fields=False):
    """The keys of every trade, passed by position for speed. The last nine are a `Decision`."""

    sequence: int
    time: Time
    inventory_before: float
    score_before: float
    accepted: bool
    reason: str | None  # a `Reason`, or the outside arm's own text
    fill_price: float | None
    slippage_bp: float | None
    tolerance_bp: float | None
    improvement_bp: float
    inventory: float
    score: float
    version: str


class Trade(_Decided, tag_field="kind", tag="trade", omit_defaults=True, kw_only=True):
    """A request to trade and its decision. `inventory` and `score` are the state afterwards."""

    quote_age_ms: float | None  # these two have no default here, so a line always has them
    volatility_bp: float | None
    actor: str | None = None
    controls_sequence: int = 0  # how many controls had been set
    clock_time: Time | None = None  # the server's, if behind `time`. Controls and slots go by it
    widen_bp: float = 0.0
    halted_by: str | None = None  # "control", "volatility" or "spread"
    market_halts: list[tuple[Time, Time]] | None = None  # see `MarketHalts`
    trial: int | None = None  # the running trial's sequence. `arm` is the arm that judged
    out_of_turn: bool = False  # the request named its arm, and the slot was the other's
    fallback_from: str | None = None  # the variant whose turn it was, if its file had gone
    limits: dict[str, float] | None = None  # the main table's, where tighter than the variant's
    other_tier: str | None = None  # the client's tier in the other arm, if its control applied
    margin_scale: float = 1.0  # in a price test
    pairs: list[str] | None = None  # its portfolio's books, only when they change
    pair_sequences: list[int] | None = None  # the last entry of each of them
    quote_position: float | None = None  # the millions of the quote currency that this book holds
    exposure: dict[str, float] | None = None  # the millions of each currency that they all hold
    hash: str


class Adjustment(Struct, tag_field="kind", tag="adjustment", omit_defaults=True, kw_only=True):
    """A change of inventory from outside, such as a hedge. `inventory` is the one afterwards."""

    sequence: int
    time: Time
    request_id: str
    quantity: float
    note: str
    price: float | None = None
    mid: float | None = None
    leave_portfolio: bool = False
    inventory_before: float
    inventory: float
    actor: str | None = None
    # In a portfolio: the table that gave the rates, and the same keys as a trade.
    version: str | None = None
    pairs: list[str] | None = None
    pair_sequences: list[int] | None = None
    quote_position: float | None = None
    exposure: dict[str, float] | None = None
    hash: str


class Directive(Struct, tag_field="kind", omit_defaults=True, kw_only=True):
    """An entry of the controls' journal."""

    sequence: int
    time: Time
    request_id: str


class Control(Directive, tag="control", kw_only=True):
    """A halt, a widening or a lift. A null `model`, `tier` or `client` means all.

    A null `halted` or `widen_bp` is left as it was. Under `rules` 1, which stores of format 3 hold,
    a control replaces all on its target, and a widening's client must match exactly.
    """

    model: str | None
    tier: str | None
    client: str | None
    halted: bool | None
    widen_bp: float | None
    start: Time | None = field(default=None, name="from")
    until: Time | None
    for_s: float | None = None
    if_sequence: int | None = None
    note: str
    actor: str | None
    lost: dict[str, int] | None = None  # in a halt for lost entries: how many each book had
    rules: int = 1
    hash: str


class Trial(Directive, tag="trial", kw_only=True):
    """The start of a model's trial, or with `stop` its end."""

    model: str
    against: str | None
    shadow: bool
    price_test: float | None
    slot_s: int | None
    until: Time
    for_s: float | None = None
    stop: bool = False
    if_sequence: int | None = None
    note: str
    actor: str | None
    keys: list[str] = []  # the market's keys that either arm takes, such as volatility_bp
    tiers: list[str] = []  # the tiers of both arms
    seed: str = ""  # of its random draws
    hash: str


JournalEntry = Trade | Adjustment | Control | Trial
E = TypeVar("E", bound=JournalEntry)

_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder[JournalEntry](JournalEntry).decode


def without_seed(entry: E) -> E:
    """As callers may see it. From a trial's seed, a client could tell its prices to come."""
    return replace(entry, seed="") if isinstance(entry, Trial) else entry


def decode_entry(book: str, line: bytes) -> JournalEntry | None:
    """None if the line is not an entry of a kind that this book holds."""
    try:
        entry = _decode(line)
    except ValueError:
        return None
    return entry if isinstance(entry, Directive) == (book == CONTROLS_BOOK) else None


def seal(record: Sealed, previous_hash: str) -> bytes:
    """Fill in a record's empty hash, and return its line."""
    content = _encode(record).removesuffix(_LINE_END)
    record.hash = own = _chain(previous_hash, content)
    return b"".join((content, own.encode(), _LINE_END))


def line_hash(line: bytes, previous_hash: str) -> str:
    """The hash that a line must end with."""
    return _chain(previous_hash, line[: -_HASH_DIGITS - len(_LINE_END)])


def hash_of(line: bytes) -> str:
    """The hash that a line does end with."""
    return line[-_HASH_DIGITS - len(_LINE_END) : -len(_LINE_END)].decode(errors="replace")


def key_of(book: str, request: Request | JournalEntry) -> int:
    """The key of a request, or of the request that made an entry. Only a trade's has a client."""
    client = request.client if isinstance(request, TradeRequest) else ""
    return fingerprint(book, client, request.request_id)


def fingerprint(book: str, client: str, request_id: str) -> int:
    """A key as a signed 64-bit number, which keeps the index of known keys small."""
    hasher = _new_fingerprint()
    hasher.update(f"{book}/{len(client)}/{client}{request_id}".encode())
    key: int = _as_int64(hasher.digest())[0]
    return key


def _chain(previous_hash: str, content: bytes) -> str:
    hasher = _new_link()
    hasher.update(previous_hash.encode() + content)
    return hasher.hexdigest()[:_HASH_DIGITS]
