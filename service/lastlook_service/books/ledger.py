"""The one path from a request to a journal entry. It does no I/O, so the audit replays it."""

from datetime import UTC, datetime
from typing import Any, Protocol

from msgspec import Struct

from lastlook.errors import RequestError
from lastlook.policy import MAX_EXACT_INVENTORY, MAX_LIMITS, Policy, add_inventory
from lastlook.results import Side
from lastlook.score import ScoreRule
from lastlook.table import Table
from lastlook_service.books.journal import Adjustment, JournalEntry, Time, Trade, seal

EPOCH = datetime.fromtimestamp(0, UTC)


class BookState(Struct, frozen=True, gc=False):
    """Where a book stands after its last entry."""

    sequence: int
    inventory: float
    time: Time
    hash: str


class Score(Struct, frozen=True, omit_defaults=True, gc=False):
    """A client's score as its last trade left it, and that trade's tier."""

    score: float
    time: Time
    tier: str | None = None

    def at(self, time: datetime, policy: Policy | None, tier: str | None) -> float:
        """The score at a later time: it halves every `half_life_s`, where `tier` has one."""
        if not (self.score and policy and (rule := decay_rule(policy, tier))):
            return self.score
        return rule.waited(self.score, max((time - self.time).total_seconds(), 0.0))


NEW_BOOK = BookState(0, 0.0, EPOCH, "")
NEW_CLIENT = Score(0.0, EPOCH)


class TradeOrder(Protocol):
    """The inputs of a trade: a request, or the entry that is being replayed."""

    client: str
    tier: str | None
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
        self, book: str, base: BookState, scores: dict[str, Score], known: dict[int, JournalEntry]
    ) -> None:
        self.book = book
        self.base = base  # the store takes the new entries only if the book still stands here
        self.scores = scores
        self.known = known  # by fingerprint
        self.sequence = base.sequence
        self.inventory = base.inventory
        self.hash = base.hash
        self.time = base.time
        self.new_lines: dict[int, bytes] = {}  # by fingerprint, in order of sequence
        self.new_entries: list[JournalEntry] = []
        self.new_scores: dict[str, Score] = {}
        self.tables: dict[str, Table] = {}  # those that decided the new entries, by version

    @property
    def head(self) -> BookState:
        return BookState(self.sequence, self.inventory, self.time, self.hash)

    def set_clock(self, now: datetime) -> None:
        """Give the time for the next entries. The journal's time waits rather than go back."""
        self.time = max(now, self.time)

    def trade(self, key: int, order: TradeOrder, policy: Policy) -> Trade:
        client, tier, inventory = order.client, order.tier, self.inventory
        score = self.scores.get(client, NEW_CLIENT).at(self.time, policy, tier)
        side, size, price, mid = order.side, order.size, order.price, order.mid
        age, volatility = order.quote_age_ms, order.volatility_bp
        try:
            decision = policy.validate(
                side, size, price, mid, inventory, score, age, volatility, tier=tier
            )
        except RequestError as error:
            raise of_book(error, inventory, policy) from None
        entry = Trade(
            sequence=self.sequence + 1,
            time=self.time,
            client=client,
            tier=tier,
            request_id=order.request_id,
            side=side,
            size=size,
            price=price,
            mid=mid,
            quote_age_ms=age,
            volatility_bp=volatility,
            inventory_before=inventory,
            score_before=score,
            accepted=decision.accepted,
            reason=decision.reason,
            fill_price=decision.fill_price,
            slippage_bp=decision.slippage_bp,
            tolerance_bp=decision.tolerance_bp,
            improvement_bp=decision.improvement_bp,
            inventory=decision.inventory,
            score=decision.score,
            version=decision.version,
            hash="",
        )
        self._append(key, entry)
        self.scores[client] = self.new_scores[client] = Score(decision.score, self.time, tier)
        self.tables[decision.version] = policy.table
        return entry

    def adjust(self, key: int, order: AdjustmentOrder, policy: Policy | None) -> Adjustment:
        """Without a policy, as in a replay, the only bound is that of exact sums."""
        if abs(order.quantity) < 1e-9:
            raise RequestError("quantity", "must be 1e-9 or more either way, in millions")
        inventory = add_inventory(self.inventory, order.quantity)
        bound, why = MAX_EXACT_INVENTORY, ""
        if policy and (limit := policy.table.config.inventory_limit) * MAX_LIMITS < bound:
            bound, why = limit * MAX_LIMITS, f", {MAX_LIMITS:,} times {policy.name}'s limit"
        # A book that is past the bound already may come back in steps.
        if not min(-bound, self.inventory) <= inventory <= max(bound, self.inventory):
            raise RequestError(
                "quantity",
                f"would take the inventory to {inventory:.10g}, and a book holds at most "
                f"{bound:,.10g} either way{why}. Give the quantity in millions: "
                f"{order.quantity / 1e6:.10g}, if that was units",
            )
        entry = Adjustment(
            sequence=self.sequence + 1,
            time=self.time,
            request_id=order.request_id,
            quantity=order.quantity,
            note=order.note,
            inventory_before=self.inventory,
            inventory=inventory,
            hash="",
        )
        self._append(key, entry)
        return entry

    def _append(self, key: int, entry: JournalEntry) -> None:
        self.new_lines[key] = seal(entry, self.hash)
        self.new_entries.append(entry)
        self.known[key] = entry
        self.sequence = entry.sequence
        self.inventory = entry.inventory
        self.hash = entry.hash


def decay_rule(policy: Policy, tier: str | None) -> ScoreRule | None:
    """The rule of a tier whose scores heal with time. A tier that the table lacks has none."""
    desk = policy.table.config
    config = desk.tiers.get(tier or "") if desk.tiers else desk
    return config.reputation.rule if config and config.reputation.half_life_s else None


def of_book(error: RequestError, inventory: float, policy: Policy) -> RequestError:
    """A policy's refusal, reworded if it is of the inventory, which a book's caller never sent."""
    if error.field != "inventory":
        return error
    return RequestError(
        "inventory",
        f"the book holds {inventory:.10g} millions, over {MAX_LIMITS:,} times {policy.name}'s "
        f"limit of {policy.table.config.inventory_limit:g}. If its journal has a quantity in "
        "units, post an adjustment that takes it back, and then one in millions",
    )


def check_retry(first: JournalEntry, kind: type[JournalEntry], order: Any) -> None:
    """Refuse a request that has the key of entry `first`, but asks for something else."""
    names = ("client", "request_id") if kind is Trade else ("request_id",)
    if type(first) is not kind or any(getattr(first, n) != getattr(order, n) for n in names):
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
