"""What a request must repeat to count as a retry of the entry that has its key."""

from msgspec import to_builtins

from lastlook.config.model import model_key
from lastlook.errors import RequestError
from lastlook_service.books.bodies import Request, TradeRequest
from lastlook_service.books.controls import folded
from lastlook_service.books.journal import Control, JournalEntry

# By kind of entry. A trade may come again at a later mid, and any request with another note.
_TERMS = {
    "Trade": ("side", "size", "price", "decided"),
    "Adjustment": ("quantity", "price", "mid", "leave_portfolio"),
    "Control": ("model", "tier", "client", "halted", "widen_bp", "start", "for_s", "until"),
    "Trial": ("model", "stop", "against", "shadow", "price_test", "slot_s", "for_s", "until"),
}
_ONE_SPELLING = {"model": model_key, "tier": folded, "client": folded}


def check_retry(first: JournalEntry, order: Request) -> None:
    """Refuse a request that has the key of entry `first`, but asks for something else."""
    key = ("client", "request_id") if isinstance(order, TradeRequest) else ("request_id",)
    # Two keys have one hash in one request of 10¹⁰, in a store of a billion entries.
    is_same_key = all(getattr(first, name, None) == getattr(order, name) for name in key)
    kind = type(first).__name__
    if not (is_same_key and type(order).__name__ == f"{kind}Request"):
        what = "is taken by entry" if is_same_key else "has the same hash as that of entry"
        raise RequestError("request_id", f"{what} {first.sequence}. Use another")
    for name in _TERMS[kind]:
        sent, stored = getattr(order, name), getattr(first, name)
        if sent != stored and not _means_the_same(first, name, sent, stored):
            raise RequestError(
                "from" if name == "start" else name,
                f"is {to_builtins(sent)}, but entry {first.sequence} has this request_id with "
                f"{to_builtins(stored)}. Send a retry unchanged, and give a new request a new "
                "request_id",
            )


def _means_the_same(first: JournalEntry, name: str, sent: object, stored: object) -> bool:
    """The server fills in some keys that are left out, and spells names its own way."""
    if name == "until":
        return bool(getattr(first, "for_s", None) or getattr(first, "stop", None))
    if name == "slot_s":
        return sent is None or stored is None
    if isinstance(sent, str) and isinstance(stored, str) and name in _ONE_SPELLING:
        return _ONE_SPELLING[name](sent) == _ONE_SPELLING[name](stored)
    return isinstance(first, Control) and first.rules == 1 and not (sent or stored)
