"""The journal's entries, and the lines of JSON in which every store keeps them.

Each line ends with a hash of its own content and of the previous line's hash. The audit's replay
checks the fields that a decision depends on. The hashes protect the rest, such as a note.
"""

from collections.abc import Iterable
from datetime import datetime
from hashlib import blake2b, sha256
from operator import attrgetter
from types import SimpleNamespace
from typing import Annotated, Literal, NamedTuple, get_args

import msgspec

from lastlook.results import Reason, Side

Time = Annotated[datetime, msgspec.Meta(tz=True)]

# Controls have a journal of their own, which a store keeps like a book. No model's key has a slash.
CONTROLS_BOOK = "/controls"

_HASH_DIGITS = 32
_LINE_END = b'"}'
# Copying an empty hasher is quicker than making one.
_new_fingerprint = blake2b(digest_size=8).copy
_new_link = sha256().copy


class SinceFormat(NamedTuple):
    """Marks a field as added by a store format. On an older kind of entry, it needs a default.

    A line leaves the field out while it has its default, and a store moves to the new format only
    with the first entry that sets it. Until then, older releases can still use the store.
    """

    store_format: int


# Only the books of a portfolio's pairs use these three.
# The last sequence of each pair's book before this entry, in the portfolio's order of pairs.
PairSequences = Annotated[list[int] | None, SinceFormat(3)]
# Millions of the quote currency that this book holds afterwards.
QuotePosition = Annotated[float | None, SinceFormat(3)]
# Millions of each currency that the whole portfolio holds afterwards.
Exposure = Annotated[dict[str, float] | None, SinceFormat(3)]


# These types are a stored format, so they share no fields with the routes' types, which may grow.
class _Stored(msgspec.Struct, tag_field="kind", omit_defaults=True, kw_only=True, gc=False):
    hash: str  # being keyword-only, it follows the fields of each kind, and so ends the line


class Trade(_Stored, tag="trade"):
    """A request to trade and its decision. `inventory` and `score` are the state afterwards."""

    sequence: int
    time: Time
    client: str
    request_id: str
    side: Side
    size: float
    price: float
    mid: float
    quote_age_ms: float | None
    volatility_bp: float | None
    inventory_before: float
    score_before: float
    accepted: bool
    reason: Reason | None
    fill_price: float | None
    slippage_bp: float | None
    tolerance_bp: float | None
    improvement_bp: float
    inventory: float
    score: float
    version: str
    tier: Annotated[str | None, SinceFormat(2)] = None
    quote_id: Annotated[str | None, SinceFormat(3)] = None
    quote_mid: Annotated[float | None, SinceFormat(3)] = None
    request_time: Annotated[Time | None, SinceFormat(3)] = None
    markup_bp: Annotated[float, SinceFormat(3)] = 0.0
    actor: Annotated[str | None, SinceFormat(3)] = None
    controls_sequence: Annotated[int, SinceFormat(3)] = 0  # how many controls had been set
    # The server's clock, if it was behind `time`. A control's `until` goes by this clock.
    clock_time: Annotated[Time | None, SinceFormat(3)] = None
    widen_bp: Annotated[float, SinceFormat(3)] = 0.0
    halted_by: Annotated[Literal["control", "volatility"] | None, SinceFormat(3)] = None
    pair_sequences: PairSequences = None
    quote_position: QuotePosition = None
    exposure: Exposure = None


class Adjustment(_Stored, tag="adjustment"):
    """A change of inventory from outside, such as a hedge. `inventory` is the one afterwards."""

    sequence: int
    time: Time
    request_id: str
    quantity: float
    note: str
    inventory_before: float
    inventory: float
    price: Annotated[float | None, SinceFormat(3)] = None
    actor: Annotated[str | None, SinceFormat(3)] = None
    # In a portfolio: the table that gave the rates.
    version: Annotated[str | None, SinceFormat(3)] = None
    pair_sequences: PairSequences = None
    quote_position: QuotePosition = None
    exposure: Exposure = None


class Control(_Stored, tag="control"):
    """A halt or a widening, or the lifting of one. A null `model`, `tier` or `client` means all."""

    sequence: int
    time: Time
    request_id: str
    model: Annotated[str | None, SinceFormat(3)]
    tier: str | None
    client: str | None
    halted: Annotated[bool, SinceFormat(3)]
    widen_bp: float
    until: Annotated[Time | None, SinceFormat(3)]
    note: str
    actor: str | None


JournalEntry = Trade | Adjustment | Control
KINDS: tuple[type[JournalEntry], ...] = get_args(JournalEntry)

_encode = msgspec.json.Encoder().encode
decode_entry = msgspec.json.Decoder[JournalEntry](JournalEntry).decode
decode_control = msgspec.json.Decoder(Control).decode


def added_in(kind: type[JournalEntry]) -> dict[str, int]:
    """The store format that added each field of a kind of entry."""
    return {
        field.name: max(
            (mark.store_format for mark in get_args(field.type) if isinstance(mark, SinceFormat)),
            default=1,
        )
        for field in msgspec.structs.fields(kind)
    }


def _format_tests(kind: type[JournalEntry]) -> list[tuple[int, "attrgetter[object]", object]]:
    """For each later format: a getter of the fields that it added, and their defaults."""
    formats = added_in(kind)
    defaults = SimpleNamespace(**{f.name: f.default for f in msgspec.structs.fields(kind)})
    getters = {
        number: attrgetter(*(name for name in formats if formats[name] == number))
        for number in set(formats.values()) - {1}
    }
    return [(number, getter, getter(defaults)) for number, getter in getters.items()]


_FORMAT_TESTS = {kind: _format_tests(kind) for kind in KINDS}
FORMATS = tuple(range(1, max(max(added_in(kind).values()) for kind in KINDS) + 1))


def format_needed(entries: Iterable[JournalEntry], at_least: int = 1) -> int:
    """The oldest store format that can hold all these entries."""
    for entry in entries:
        for number, added_fields, defaults in _FORMAT_TESTS[type(entry)]:
            if number > at_least and added_fields(entry) != defaults:
                at_least = number
    return at_least


def seal(entry: JournalEntry, previous_hash: str) -> bytes:
    """Fill in an entry's empty hash, and return its line."""
    content = _encode(entry)[: -len(_LINE_END)]
    entry.hash = _chain(previous_hash, content)
    return content + entry.hash.encode() + _LINE_END


def line_hash(line: bytes, previous_hash: str) -> str:
    """The hash that a line must end with."""
    return _chain(previous_hash, line[: -_HASH_DIGITS - len(_LINE_END)])


def hash_of(line: bytes) -> str:
    """The hash that a line does end with."""
    return line[-_HASH_DIGITS - len(_LINE_END) : -len(_LINE_END)].decode(errors="replace")


def key_of(book: str, entry: JournalEntry) -> int:
    """The fingerprint of the request that made an entry."""
    return fingerprint(book, entry.client if isinstance(entry, Trade) else "", entry.request_id)


def fingerprint(book: str, client: str, request_id: str) -> int:
    """A request's key as a signed 64-bit number, which keeps the index of known keys small.

    Only a trade's key includes a client. For any other request, give an empty name.
    """
    key = f"{book}/{len(client)}/{client}{request_id}"
    hasher = _new_fingerprint()
    hasher.update(key.encode())
    return int.from_bytes(hasher.digest(), signed=True)


def _chain(previous_hash: str, content: bytes) -> str:
    hasher = _new_link()
    hasher.update(previous_hash.encode() + content)
    return hasher.hexdigest()[:_HASH_DIGITS]
