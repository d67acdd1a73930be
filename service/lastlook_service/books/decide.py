"""The one path from a request to its entry. It does no I/O, so the audit can replay it."""

from datetime import datetime
from math import inf
from typing import cast

from msgspec.structs import asdict, astuple, replace

from lastlook.errors import RequestError
from lastlook.inputs import ClientTerms
from lastlook.policy import Policy, add_inventory
from lastlook.results import Decision, Reason
from lastlook_service.books.bodies import AdjustmentRequest, Decided, TradeRequest
from lastlook_service.books.holdings import Holdings, roster_of
from lastlook_service.books.journal import CONTROLS_BOOK, Adjustment, Trade
from lastlook_service.books.quick_call import quick_call
from lastlook_service.books.state import DeskState, score_rules
from lastlook_service.books.view import View

_NAMED = (*TradeRequest.__struct_fields__, "actor", "hash")  # the keys that `Trade` takes by name


class UnknownBookError(Exception):
    """A new request names a model that has no table."""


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
    entry = quick_call(Trade, before + astuple(decision) + astuple(order) + (actor, ""), _NAMED)
    entry.tier, entry.arm = terms.tier, turn.arm
    if controls := view.state.heads.get(CONTROLS_BOOK):
        entry.controls_sequence = controls.sequence
        if now != view.time:
            entry.clock_time = now
        if view.state.controls.by_target and not order.decided:
            _, widen_bp, entry.other_tier = view.controls_on(order.client, terms.tier, order.tier)
            if widen_bp:  # msgspec would write out a 0.0 that is not the default object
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
        entry.inventory = add_inventory(head.inventory, bought)  # not the priced inventory
        _note_holdings(
            view.state, view.holdings, view.book, entry, bought * (entry.fill_price or 0.0)
        )
    return entry


def _as_quoted(
    view: View, order: TradeRequest, now: datetime, decision: Decision, terms: ClientTerms
) -> tuple[Decision, ClientTerms]:
    """Near a price test's switch, judge by the margin whose price is nearest the one hit."""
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
