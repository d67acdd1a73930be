"""The one path from a request to a journal entry. It does no I/O, so the audit can replay it."""

from datetime import UTC, datetime
from operator import attrgetter
from typing import Any

from msgspec import Struct
from msgspec.structs import fields

from lastlook.config.score import ScoreRule
from lastlook.errors import RequestError
from lastlook.exposure import Position
from lastlook.inputs import MAX_LIMITS
from lastlook.policy import MAX_EXACT_INVENTORY, Policy, add_inventory
from lastlook_service.books.by_version import cached_by_version
from lastlook_service.books.controls import ControlsInForce, Terms, target_of, widened
from lastlook_service.books.holdings import Holdings
from lastlook_service.books.journal import (
    CONTROLS_BOOK,
    Adjustment,
    Control,
    JournalEntry,
    Time,
    Trade,
    added_in,
    seal,
)
from lastlook_service.books.schemas import AdjustmentRequest, ControlRequest, TradeRequest

EPOCH = datetime.fromtimestamp(0, UTC)
_MAX_PRICE = 1e9  # above that of any currency pair; it keeps a book's sums finite

# The newer keys of a trade's request, which go into its entry as they came.
_COPIED = {f.name: f.default for f in fields(TradeRequest) if added_in(Trade)[f.name] > 2}
_copied_values, _COPIED_DEFAULTS = attrgetter(*_COPIED), tuple(_COPIED.values())


class BookState(Struct, frozen=True, omit_defaults=True, gc=False):
    """Where a book stands after its last entry."""

    sequence: int
    inventory: float
    time: Time
    hash: str
    quote_position: float | None = None  # if that entry was made in a portfolio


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


class Ledger:
    """The part of a book that a batch of requests needs, and the entries that they add to it.

    Each method takes a request, or the entry that the audit is replaying. The ledgers of one
    portfolio share their `holdings`, so a store must commit all of them or none.
    """

    def __init__(
        self,
        book: str,
        base: BookState,
        scores: dict[str, Score],
        known: dict[int, JournalEntry],
        controls: ControlsInForce,
        holdings: Holdings | None = None,
    ) -> None:
        self.book = book
        self.base = base  # the store takes the new entries only if the book still stands here
        self.scores = scores
        self.known = known  # by fingerprint
        self.controls = controls
        self.controls_hash = controls.hash  # nor if another control has been set since
        self.holdings = holdings
        self.sequence, self.inventory, self.hash = base.sequence, base.inventory, base.hash
        self.quote_position = base.quote_position
        self.time = self.now = base.time
        self._terms: Terms | None = None
        self.new_lines: dict[int, bytes] = {}  # by fingerprint, in order of sequence
        self.new_entries: list[JournalEntry] = []
        self.new_scores: dict[str, Score] = {}
        self.policies: dict[str, Policy] = {}  # those that decided the new entries, by version

    @property
    def head(self) -> BookState:
        return BookState(self.sequence, self.inventory, self.time, self.hash, self.quote_position)

    def set_clock(self, now: datetime) -> None:
        """Call this before deciding. A book's time waits rather than run backwards."""
        self.now = now
        self.time = now if self.book == CONTROLS_BOOK else max(now, self.time)
        self._terms = self.controls.terms(self.book, now) if self.controls.sequence else None

    def trade(
        self, key: int, order: TradeRequest | Trade, policy: Policy, actor: str | None = None
    ) -> Trade:
        client, tier, inventory, time = order.client, order.tier, self.inventory, self.time
        side, size, price, mid = order.side, order.size, order.price, order.mid
        age, volatility = order.quote_age_ms, order.volatility_bp
        score = self.scores.get(client, NEW_CLIENT).at(time, policy, tier)
        holdings = self.holdings
        position = position_of(policy, inventory, holdings) if holdings else inventory
        terms = self._terms
        halted, widen_bp = (False, 0.0) if terms is None else terms[tier, client]
        try:
            decision = policy.validate(
                side,
                size,
                price,
                mid,
                position,
                score,
                age,
                volatility,
                tier=tier,
                markup_bp=widened(order.markup_bp, widen_bp) if widen_bp else order.markup_bp,
                halted=halted,
            )
        except RequestError as error:
            raise of_book(error, inventory, policy) from None
        # These are positional, since Python takes microseconds to pass so many keywords.
        entry = Trade(
            self.sequence + 1,
            time,
            client,
            order.request_id,
            side,
            size,
            price,
            mid,
            age,
            volatility,
            inventory,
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
            tier,
            actor=actor,
            hash="",
        )
        if (values := _copied_values(order)) != _COPIED_DEFAULTS:
            for name, value in zip(_COPIED, values, strict=True):
                setattr(entry, name, value)
        if terms is not None:
            entry.controls_sequence = self.controls.sequence
            if self.now != time:
                entry.clock_time = self.now
            if widen_bp:
                entry.widen_bp = widen_bp
        if decision.reason == "halted":
            entry.halted_by = "control" if halted else "volatility"
        if holdings:
            bought = (size if side == "bid" else -size) if decision.accepted else 0.0
            entry.inventory = add_inventory(inventory, bought)  # the decision's is the priced one
            self._move_holdings(holdings, entry, bought * (decision.fill_price or 0.0))
        self.inventory, self.quote_position = entry.inventory, entry.quote_position
        self._append(key, entry)
        self.scores[client] = self.new_scores[client] = Score(decision.score, time, tier)
        self.policies[decision.version] = policy
        return entry

    def adjust(
        self,
        key: int,
        order: AdjustmentRequest | Adjustment,
        policy: Policy | None,
        actor: str | None = None,
    ) -> Adjustment:
        entry = Adjustment(
            sequence=self.sequence + 1,
            time=self.time,
            request_id=order.request_id,
            price=order.price,
            quantity=order.quantity,
            note=order.note,
            actor=actor,
            inventory_before=self.inventory,
            inventory=self._adjusted_inventory(order.quantity, policy),
            hash="",
        )
        if self.holdings and policy and (risk := policy.shared_risk):
            price = risk.rate if order.price is None else order.price
            risk.check_price("price", price)
            entry.version = policy.version
            self.policies[policy.version] = policy
            self._move_holdings(self.holdings, entry, order.quantity * price)
        elif self.quote_position is not None and order.price is not None:
            # This server may only lack the portfolio's file, so keep what the pair has paid.
            if order.price > _MAX_PRICE:
                raise RequestError("price", f"must be at most {_MAX_PRICE:,.0f}")
            entry.quote_position = add_inventory(self.quote_position, -order.quantity * order.price)
        self.inventory, self.quote_position = entry.inventory, entry.quote_position
        self._append(key, entry)
        return entry

    def control(self, key: int, order: ControlRequest | Control, actor: str | None) -> Control:
        entry = Control(
            sequence=self.sequence + 1,
            time=self.time,
            request_id=order.request_id,
            actor=actor,
            hash="",
            **_as_journalled(order),
        )
        self._append(key, entry)
        return entry

    def _adjusted_inventory(self, quantity: float, policy: Policy | None) -> float:
        """Without a policy, as in a replay, the only bound is the range in which sums are exact."""
        if abs(quantity) < 1e-9:
            raise RequestError("quantity", "must be 1e-9 or more either way, in millions")
        inventory = add_inventory(self.inventory, quantity)
        in_millions = f"Give the quantity in millions: {quantity / 1e6:.10g}, if that was units"
        bound, why = MAX_EXACT_INVENTORY, ""
        if policy and (limit := policy.table.config.inventory_limit) * MAX_LIMITS < bound:
            if not policy.shared_risk:
                bound, why = limit * MAX_LIMITS, f", {MAX_LIMITS:,} times {policy.name}'s limit"
            # A cross that is hedged through its legs leaves each pair's inventory growing without
            # end. So in a portfolio, only the size of one adjustment can show a mistake.
            elif abs(quantity) > limit * MAX_LIMITS:
                raise RequestError(
                    "quantity",
                    f"is over {limit * MAX_LIMITS:,.10g}, the most for one adjustment of "
                    f"{policy.name}. {in_millions}",
                )
        # A book that is past the bound already may come back in steps.
        if not min(-bound, self.inventory) <= inventory <= max(bound, self.inventory):
            raise RequestError(
                "quantity",
                f"would take the inventory to {inventory:.10g}, and a book holds at most "
                f"{bound:,.10g} either way{why}. {in_millions}",
            )
        return inventory

    def _move_holdings(self, holdings: Holdings, entry: Trade | Adjustment, paid: float) -> None:
        """Apply an entry, for which the dealer `paid` millions of the quote currency."""
        entry.pair_sequences = holdings.sequences.copy()
        entry.quote_position = add_inventory(holdings.quote_position(self.book), -paid)
        holdings.update(self.book, entry.sequence, entry.inventory, entry.quote_position)
        entry.exposure = holdings.exposure

    def _append(self, key: int, entry: JournalEntry) -> None:
        self.new_lines[key] = seal(entry, self.hash)
        self.new_entries.append(entry)
        self.known[key] = entry
        self.sequence, self.hash = entry.sequence, entry.hash


def position_of(policy: Policy, inventory: float, holdings: Holdings | None) -> float | Position:
    """What a policy takes as its inventory: the book's own, or the portfolio's `Position`."""
    if holdings is None or (risk := policy.shared_risk) is None:
        return inventory
    return risk.position_of_checked(holdings.exposure)


def decay_rule(policy: Policy, tier: str | None) -> ScoreRule | None:
    """The rule of a tier whose scores heal with time. A tier that the table lacks has none."""
    rules = _decay_rules(policy)
    return rules.get(tier) or rules.get(None)  # a table without tiers has one rule for all


@cached_by_version
def _decay_rules(policy: Policy) -> dict[str | None, ScoreRule]:
    rules = {name: tier.reputation.rule for name, tier in policy.table.config.by_tier.items()}
    return {name: rule for name, rule in rules.items() if rule.half_life_s}


def of_book(error: RequestError, inventory: float, policy: Policy) -> RequestError:
    """Reword a policy's complaint about the position, which a book's caller never sent."""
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
        # This happens to one request in 10¹⁰, in a store of a billion entries.
        raise RequestError(
            "request_id", f"has the same hash as that of entry {first.sequence}. Use another"
        )
    if kind is Control:
        asked = _as_journalled(order)
        del asked["note"]
    else:
        terms = ("side", "size", "price") if kind is Trade else ("quantity", "price")
        asked = {name: getattr(order, name) for name in terms}
    for name, sent in asked.items():
        if sent != (stored := getattr(first, name)):
            raise RequestError(
                name,
                f"is {sent}, but entry {first.sequence} has this request_id with {stored}. "
                "Send a retry unchanged, and give a new request a new request_id",
            )


def _as_journalled(order: ControlRequest | Control) -> dict[str, Any]:
    model, tier, client = target_of(order)
    return {
        "model": model,
        "tier": tier,
        "client": client,
        "halted": bool(order.halted),
        "widen_bp": order.widen_bp or 0.0,
        "until": order.until,
        "note": order.note,
    }
