"""The one path from a request to a journal entry. It does no I/O, so the audit replays it."""

from datetime import UTC, datetime
from typing import Protocol

from msgspec import Struct

from lastlook.errors import RequestError
from lastlook.policy import MAX_EXACT_INVENTORY, Policy, add_inventory
from lastlook.results import Side
from lastlook.table import Table
from lastlook_service.books.journal import Adjustment, Entry, Time, Trade, seal

EPOCH = datetime.fromtimestamp(0, UTC)


class Head(Struct, frozen=True, gc=False):
    """Where a book stands after its last entry."""

    sequence: int
    inventory: float
    time: Time
    hash: str


class Score(Struct, frozen=True, gc=False):
    """A client's score as its last trade left it."""

    score: float
    time: Time

    def at(self, time: datetime, policy: Policy | None) -> float:
        """The score at a later time: it halves every `half_life_s`, where the model sets one."""
        if policy is None or not (reputation := policy.table.config.reputation).half_life_s:
            return self.score
        return reputation.rule.waited(self.score, max((time - self.time).total_seconds(), 0.0))


NEW_BOOK = Head(0, 0.0, EPOCH, "")
NEW_CLIENT = Score(0.0, EPOCH)


class TradeOrder(Protocol):
    """The inputs of a trade: a request, or the entry that is being replayed."""

    client: str
    request_id: str
    side: Side
    size: float
    price: float
    mid: float
    quote_age_ms: float | None
    volatility_bp: float | None


class AdjustmentOrder(Protocol):
    request_id: str
    quantity: float
    note: str


class Ledger:
    """As much of a book as some requests need, and the entries that they add to it."""

    def __init__(
        self, book: str, base: Head, scores: dict[str, Score], known: dict[int, Entry]
    ) -> None:
        self.book = book
        self.base = base  # the store takes the new entries only if the book still stands here
        self.scores = scores
        self.known = known  # by fingerprint
        self.sequence = base.sequence
        self.inventory = base.inventory
        self.hash = base.hash
        self.time = journal_time(base)
        self.new_lines: dict[int, bytes] = {}  # by fingerprint, in order of sequence
        self.new_scores: dict[str, Score] = {}
        self.tables: dict[str, Table] = {}  # those that decided the new entries, by version

    @property
    def head(self) -> Head:
        return Head(self.sequence, self.inventory, self.time, self.hash)

    def trade(self, key: int, order: TradeOrder, policy: Policy) -> Trade:
        client = order.client
        score = self.scores.get(client, NEW_CLIENT).at(self.time, policy)
        side, size, price, mid = order.side, order.size, order.price, order.mid
        age, volatility = order.quote_age_ms, order.volatility_bp
        decision = policy.validate(side, size, price, mid, self.inventory, score, age, volatility)
        entry = Trade(
            self.sequence + 1,
            self.time,
            client,
            order.request_id,
            side,
            size,
            price,
            mid,
            age,
            volatility,
            self.inventory,
            score,
            decision.accepted,
            decision.reason,
            decision.fill_price,
            decision.slippage_bp,
            decision.tolerance_bp,
            decision.improvement_bp,
            decision.inventory,
            decision.score,
            decision.version,
            "",
        )
        self._append(key, entry)
        self.scores[client] = self.new_scores[client] = Score(decision.score, self.time)
        self.tables[decision.version] = policy.table
        return entry

    def adjust(self, key: int, order: AdjustmentOrder) -> Adjustment:
        if abs(order.quantity) < 1e-9:
            raise RequestError("quantity", "must be 1e-9 or more either way, in millions")
        inventory = add_inventory(self.inventory, order.quantity)
        if abs(inventory) > MAX_EXACT_INVENTORY:
            raise RequestError(
                "quantity",
                f"would take the inventory to {inventory:g}, and a book holds at most "
                f"{MAX_EXACT_INVENTORY:,.0f} either way. Give the quantity in millions",
            )
        entry = Adjustment(
            self.sequence + 1,
            self.time,
            order.request_id,
            order.quantity,
            order.note,
            self.inventory,
            inventory,
            "",
        )
        self._append(key, entry)
        return entry

    def _append(self, key: int, entry: Entry) -> None:
        self.new_lines[key] = seal(entry, self.hash)
        self.known[key] = entry
        self.sequence = entry.sequence
        self.inventory = entry.inventory
        self.hash = entry.hash


def journal_time(head: Head) -> datetime:
    """Now by the journal's clock, which waits rather than run backwards."""
    return max(datetime.now(UTC), head.time)


def check_retry(first: Entry, client: str, order: TradeOrder | AdjustmentOrder) -> None:
    """Refuse a request that has the key of entry `first`, but asks for something else."""
    if (first.client, first.request_id) != (client, order.request_id):
        # One request in 10¹⁰, in a store of a billion entries.
        raise RequestError(
            "request_id", f"has the same hash as that of entry {first.sequence}. Use another"
        )
    for field in ("side", "size", "price") if isinstance(first, Trade) else ("quantity",):
        if (sent := getattr(order, field)) != (stored := getattr(first, field)):
            raise RequestError(
                field,
                f"is {sent}, but entry {first.sequence} has this request_id with {stored}. "
                "Send a retry unchanged, and give a new request a new request_id",
            )
