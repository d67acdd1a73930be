"""The words in which logs give a side, a decision, a tenor or whether a quote is tradeable."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from enum import IntEnum

NEITHER = -1  # the side of a row that is something else, such as a trade among ticks
BID, ASK, BUY, SELL = range(4)


class OrderStatus(IntEnum):
    """What a row says of its order. The first two are final."""

    REJECTED = 0
    FILLED = 1
    ACCEPTED = 2
    PARTIAL = 3
    NEW = 4


def _codes(words: Mapping[int, str]) -> dict[str, int]:
    return {word: int(code) for code, text in words.items() for word in text.split()}


BOOK_SIDES = _codes({BID: "bid bids best_bid", ASK: "ask asks offer best_ask"})
TICK_SIDES = BOOK_SIDES | _codes({BID: "0 b true", ASK: "1 a o false"})  # 0 and 1 are FIX's
# For quotes and order books. If the prices then show bid and ask reversed, the two are swapped.
RESTING_SIDES = TICK_SIDES | _codes({BID: "buy 2 -1", ASK: "sell s"})
REQUEST_SIDES = BOOK_SIDES | _codes({BUY: "buy b bought bot 1 +1", SELL: "sell s sold sld 2 -1"})
DELETIONS = {"delete", "deleted", "del", "d", "remove", "removed", "cancel", "c", "2"}
SPOT = {"sp", "spot", "spt", "fx_spot", "fxspot", "t+2"}
FORWARD = re.compile(
    r"[dwmy]\d+|\d+_?[dwmy][a-z]*|[ots]_?n|sw|tod|tom|today|tomorrow|t\+(?!2$)\d+|imm.*|broken|b"
    r"|(fx_?)?(fwd|forward|outright|swap|ndf).*"
)

TRUTHS = _codes({1: "true t yes y 1 1b", 0: "false f no n 0 0b"})
_INVERTED_TRUTHS = {word: 1 - truth for word, truth in TRUTHS.items()}
_STATUSES = _codes(
    {
        OrderStatus.FILLED: "fill filled full_fill fully_filled done dealt executed traded trade "
        "complete completed confirmed",
        OrderStatus.REJECTED: "reject rejected r declined refused denied canceled cancelled "
        "expired killed timeout timed_out unfilled not_filled",
        OrderStatus.ACCEPTED: "accept accepted a",
        OrderStatus.PARTIAL: "partial partial_fill partially_filled part_filled partfilled",
        OrderStatus.NEW: "new pending pending_new ack acked acknowledged received submitted "
        "created sent open working held",
    }
)
_FIX_STATUSES = _codes(
    {
        OrderStatus.FILLED: "2 f",
        OrderStatus.REJECTED: "8 4 c",
        OrderStatus.PARTIAL: "1",
        OrderStatus.NEW: "0 a",
    }
)
TRADEABLE = _codes(
    {
        1: "tradeable tradable dealable executable firm active live open streaming",
        0: "indicative ind non_tradeable non_tradable not_tradeable not_tradable non_dealable "
        "non_firm nonfirm inactive closed halted suspended paused withdrawn pulled canceled "
        "cancelled stale invalid",
    }
)
_TRADEABLE_LETTERS = _codes({1: "a d on ok valid normal", 0: "i b off"})  # FIX's and vendors'
_ENUM_TYPE = re.compile(
    r"^(?:[a-z]\w*(?:\.|::))+(?=[a-z])|^(?:\w+_)?(?:side|type|status|state|direction)_"
)


def as_word(cell: str) -> str:
    """`Bid`, `Side.BID`, `<Side.BID: 0>` and `SIDE_BID` are all `bid`. A frame's 2.0 is `2`."""
    cell = unicodedata.normalize("NFKC", cell).strip(' "`\ufeff\u200b')
    cell = re.sub(r"^<(.*):.*>$|^b'(.*)'$", r"\1\2", cell)
    cell = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[A-Za-z])[ /-]+(?=[A-Za-z])", "_", cell)
    word = _ENUM_TYPE.sub("", cell.lower()).removesuffix(".0")
    return "rejected" if re.match(r"reject(ed)?[_: ]", word) else word  # a reason may follow


def status_codes(header: str, words: Collection[str]) -> dict[str, int]:
    """The vocabularies clash: to FIX, 0 is a new order and F is a fill, and neither is false."""
    if re.search(r"ord.?status|exec.?type|^39$|^150$", header.lower()) or "8" in words:
        return _STATUSES | _FIX_STATUSES
    if "reject" in header.lower() and "accept" not in header.lower():
        return _STATUSES | _INVERTED_TRUTHS
    if set(words) == {"2"} or {"f", "r"} <= set(words):  # F beside R is a fill
        return _STATUSES | {"2": OrderStatus.FILLED, "f": OrderStatus.FILLED}
    return _STATUSES | TRUTHS


def tradeable_codes(header: str) -> dict[str, int]:
    """1 for tradeable. Under a header such as `indicative`, true means that it is not."""
    is_negative = re.search(r"(?i)indic|halt|suspend|pause|withdr|pull|stale|non|inact", header)
    return TRADEABLE | _TRADEABLE_LETTERS | (_INVERTED_TRUTHS if is_negative else TRUTHS) | {"": 1}
