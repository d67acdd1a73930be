"""The journal's entries, and the lines of JSON in which every store keeps them.

Each line ends with a hash of itself and of the hash before it. Replay checks what a decision
depends on; the chain covers the rest, such as a client's name or a note.
"""

from datetime import datetime
from hashlib import blake2b, sha256
from typing import Annotated, ClassVar

import msgspec

from lastlook.results import Reason, Side

Time = Annotated[datetime, msgspec.Meta(tz=True)]

_HASH_DIGITS = 32
_LINE_END = b'"}'
# Copying an empty hasher is quicker than making one.
_new_fingerprint = blake2b(digest_size=8).copy
_new_link = sha256().copy


# These are a stored format, so they share no fields with the routes' types, which may grow.
# A key with a default is left out while it has it, so the release before that key reads the line.
class Trade(
    msgspec.Struct, tag="trade", tag_field="kind", kw_only=True, omit_defaults=True, gc=False
):
    """A request to trade and its decision. `inventory` and `score` are the state afterwards."""

    sequence: int
    time: Time
    client: str
    tier: str | None = None  # store format 2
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
    hash: str


class Adjustment(msgspec.Struct, tag="adjustment", tag_field="kind", kw_only=True, gc=False):
    """A change of inventory from outside, such as a hedge. `inventory` is the one afterwards."""

    client: ClassVar[str] = ""  # no client is so named, so its ids never meet a trade's

    sequence: int
    time: Time
    request_id: str
    quantity: float
    note: str
    inventory_before: float
    inventory: float
    hash: str


Entry = Trade | Adjustment

_encode = msgspec.json.Encoder().encode
decode_entry = msgspec.json.Decoder[Entry](Entry).decode


def seal(entry: Entry, previous_hash: str) -> bytes:
    """Fill in an entry's empty hash, and return its line."""
    content = _encode(entry)[: -len(_LINE_END)]
    entry.hash = _chain(previous_hash, content)
    return content + entry.hash.encode() + _LINE_END


def line_hash(line: bytes, previous_hash: str) -> str:
    """The hash that a line must end with."""
    return _chain(previous_hash, line[: -_HASH_DIGITS - len(_LINE_END)])


def fingerprint(book: str, client: str, request_id: str) -> int:
    """A request's key as a signed 64-bit number, which keeps the index of known keys small."""
    key = f"{book}/{len(client)}/{client}{request_id}"  # a book's name has no slash
    hasher = _new_fingerprint()
    hasher.update(key.encode())
    return int.from_bytes(hasher.digest(), signed=True)


def _chain(previous_hash: str, content: bytes) -> str:
    hasher = _new_link()
    hasher.update(previous_hash.encode() + content)
    return hasher.hexdigest()[:_HASH_DIGITS]
