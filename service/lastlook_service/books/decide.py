"""The one path from a request to its entry. It does no I/O, so the audit can replay it."""

from datetime import datetime
from math import inf
from typing import cast

from msgspec.structs import asdict, astuple, replace

from lastlook.config.model import model_key
from lastlook.errors import RequestError
from lastlook.inputs import ClientTerms
from lastlook.policy import Policy, add_inventory
from lastlook.results import Decision, Reason
from lastlook_service.books.bodies import (
    AdjustmentRequest,
    ControlRequest,
    Decided,
    Request,
    TradeRequest,
    TrialRequest,
)
from lastlook_service.books.controls import folded, target_of
from lastlook_service.books.holdings import Holdings, roster_of
from lastlook_service.books.journal import (
    CONTROLS_BOOK,
    Adjustment,
    Control,
    JournalEntry,
    Trade,
    Trial,
)
from lastlook_service.books.state import DeskState, score_rules
from lastlook_service.books.view import View

_TRADE_TERMS = "side", "size", "price"
_TRIAL_TERMS = "stop", "against", "shadow", "price_test", "slot_s", "for_s"
_ADJUSTMENT_TERMS = "quantity", "price", "mid", "leave_portfolio"
_ENTRY_OF = {
    TradeRequest: Trade,
    AdjustmentRequest: Adjustment,
    ControlRequest: Control,
    TrialRequest: Trial,
}


class UnknownBookError(Exception):
    """A new request names a model that has no table."""


def check_retry(first: JournalEntry, order: Request) -> None:
    """Refuse a request that has the key of entry `first`, but asks for something else."""
    key = ("client", "request_id") if isinstance(order, TradeRequest) else ("request_id",)
    # Two keys have one hash in one request of 10¹⁰, in a store of a billion entries.
    is_same_key = all(getattr(first, name, None) == getattr(order, name) for name in key)
    if not (is_same_key and type(first) is _ENTRY_OF[type(order)]):
        what = "is taken by entry" if is_same_key else "has the same hash as that of entry"
        raise RequestError("request_id", f"{what} {first.sequence}. Use another")
    asked = _terms(order)
    if isinstance(first, Control) and first.rules == 1:  # it stored a key left out as a lift
        asked |= {"halted": bool(asked["halted"]), "widen_bp": asked["widen_bp"] or 0.0}
    if isinstance(first, Trial) and not (asked["slot_s"] and first.slot_s):
        asked["slot_s"] = first.slot_s  # it stored the default
    for name, stored in _terms(first).items():
        if (sent := asked[name]) != stored:
            raise RequestError(
                name,
                f"is {sent}, but entry {first.sequence} has this request_id with {stored}. "
                "Send a retry unchanged, and give a new request a new request_id",
            )


def _terms(request: Request | JournalEntry) -> dict[str, object]:
    """What a retry must repeat. A trade may come at a later mid, and any with another note."""
    if isinstance(request, TradeRequest):
        decided = request.decided and asdict(request.decided)
        return {name: getattr(request, name) for name in _TRADE_TERMS} | {"decided": decided}
    if isinstance(request, AdjustmentRequest | Adjustment):
        return {name: getattr(request, name) for name in _ADJUSTMENT_TERMS}
    if isinstance(request, TrialRequest | Trial):
        until = None if request.for_s or request.stop else request.until
        terms = {name: getattr(request, name) for name in _TRIAL_TERMS}
        return {"model": model_key(request.model), **terms, "until": until}
    model, tier, client = target_of(request)
    return {
        "model": model,
        "tier": tier and folded(tier),
        "client": client,
        "halted": request.halted,
        "widen_bp": request.widen_bp,
        "from": request.start,
        "for_s": request.for_s,
        "until": None if request.for_s else request.until,
    }


def new_trade(view: View, order: TradeRequest, now: datetime, actor: str | None) -> Trade:
    """The book's next entry, with an empty hash. The caller must then apply it to the state."""
    head, turn = view.head, view.turn
    terms = view.terms(order.client, order.tier, order.markup_bp)
    try:
        if order.decided:
            decision = _as_decided(view, order, order.decided, terms)
        else:
            priced = turn.taken(order) if turn.spare_keys else order
            decision = view.policy.decide(priced, view.held, terms)
            if turn.nearby and not turn.settled[0] <= now < turn.settled[1]:
                decision, terms = _as_quoted(view, priced, now, decision, terms)
    except RequestError as error:
        raise view.reworded(error) from None
    before = head.sequence + 1, view.time, head.inventory, terms.score
    entry = Trade(*before, *astuple(decision), **asdict(order), actor=actor, hash="")
    entry.tier, entry.arm = terms.tier, turn.arm
    if controls := view.state.heads.get(CONTROLS_BOOK):
        entry.controls_sequence = controls.sequence
        if now != view.time:
            entry.clock_time = now
        if view.state.controls.by_target and not order.decided:
            _, widen_bp, entry.other_tier = view.controls_on(order.client, terms.tier, order.tier)
            if widen_bp:  # a line leaves out a default only if it is that very object
                entry.widen_bp = widen_bp
    if turn.arm:
        entry.trial = turn.slot.trial.sequence if turn.slot.trial else None
        entry.out_of_turn = (turn.fallback_from or turn.arm) != turn.slot.arm
        entry.fallback_from, entry.limits = turn.fallback_from, view.policy.limits
        if terms.margin_scale != 1:
            entry.margin_scale = terms.margin_scale
    if decision.reason == "halted" and not order.decided:
        by_market = view.policy.halted_by(order.volatility_bp, order.market_spread_bp)
        entry.halted_by = "control" if terms.halted else by_market
    if view.holdings:
        bought = (order.size if order.side == "bid" else -order.size) if entry.accepted else 0.0
        entry.inventory = add_inventory(head.inventory, bought)  # the decision's is the priced one
        _note_holdings(
            view.state, view.holdings, view.book, entry, bought * (entry.fill_price or 0.0)
        )
    return entry


def _as_quoted(
    view: View, order: TradeRequest, now: datetime, decision: Decision, terms: ClientTerms
) -> tuple[Decision, ClientTerms]:
    """About a price test's switch, the quote had the margin whose price is nearest the one hit."""
    scales, current = view.turn.quoted_scales(terms.tier, order.quote_age_ms, now), terms
    least_bp = abs(decision.slippage_bp or 0.0) if current.margin_scale in scales else inf
    for scale in sorted(scales - {current.margin_scale}):
        other = view.policy.decide(order, view.held, then := replace(current, margin_scale=scale))
        if (distance_bp := abs(other.slippage_bp or 0.0)) < least_bp:
            decision, terms, least_bp = other, then, distance_bp
    return decision, terms


def _as_decided(view: View, order: TradeRequest, decided: Decided, terms: ClientTerms) -> Decision:
    """The desk's own decision moves the inventory and the score, as one of ours would."""
    policy, inventory, score = view.policy, view.head.inventory, terms.score
    if (rule := score_rules(policy).get(terms.tier)) is None:
        tiers = ", ".join(policy.table.tiers) or "none"
        raise RequestError("tier", f"is not known. {policy.name}'s tiers are: {tiers}")
    if decided.accepted:
        inventory = add_inventory(inventory, order.size if order.side == "bid" else -order.size)
        score = rule.accepted(score)
    elif decided.reason == "slippage":
        score = min(rule.rejected(score), 1.0)
    outcome = decided.accepted, cast(Reason, decided.reason), decided.fill_price
    return Decision(*outcome, None, None, 0.0, inventory, score, policy.version)


def new_adjustment(
    state: DeskState,
    book: str,
    order: AdjustmentRequest,
    policy: Policy | None,
    now: datetime,
    actor: str | None,
) -> Adjustment:
    """As `new_trade`."""
    head = state.head(book)
    entry = Adjustment(
        **asdict(order),
        sequence=head.sequence + 1,
        time=max(now, head.time),
        inventory_before=head.inventory,
        inventory=add_inventory(head.inventory, order.quantity),
        actor=actor,
        hash="",
    )
    if order.leave_portfolio:
        return entry
    if policy and (risk := policy.shared_risk):
        price = risk.rate if order.price is None else order.price  # stores of format 3 may lack it
        risk.check_price("price", price)
        entry.version = policy.version
        holdings = state.holdings(roster_of(policy))
        _note_holdings(state, holdings, book, entry, order.quantity * price)
    elif head.quote_position is not None and (order.price or not order.quantity):
        # This server only lacks the portfolio's file, so keep what the pair has paid.
        paid = order.quantity * (order.price or 0.0)
        entry.quote_position = add_inventory(head.quote_position, -paid)
    return entry


def _note_holdings(
    state: DeskState, holdings: Holdings, book: str, entry: Trade | Adjustment, paid: float
) -> None:
    """Complete an entry for which the dealer `paid` millions of the quote currency."""
    if state.sharing().recorded.get(book) != holdings.roster.books:
        entry.pairs = list(holdings.roster.members)
    entry.pair_sequences = holdings.sequences.copy()
    entry.quote_position = add_inventory(holdings.quote_position(book), -paid)
    holdings.update(book, entry.sequence, entry.inventory, entry.quote_position)  # as `apply` will
    entry.exposure = holdings.exposure
