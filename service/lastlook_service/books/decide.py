"""The one path from a request to its entry. It does no I/O, so the audit can replay it."""

from datetime import datetime

from msgspec.structs import asdict, astuple

from lastlook.errors import RequestError
from lastlook.policy import Policy, add_inventory
from lastlook_service.books.bodies import AdjustmentRequest, ControlRequest, Request, TradeRequest
from lastlook_service.books.controls import folded, target_of
from lastlook_service.books.holdings import Holdings, roster_of
from lastlook_service.books.journal import CONTROLS_BOOK, Adjustment, Control, JournalEntry, Trade
from lastlook_service.books.state import DeskState
from lastlook_service.books.view import View

_ADJUSTMENT_TERMS = "quantity", "price", "mid", "leave_portfolio"
_ENTRY_OF = {TradeRequest: Trade, AdjustmentRequest: Adjustment, ControlRequest: Control}


class UnknownBookError(Exception):
    """A new request names a model that has no table."""


def decide(
    state: DeskState,
    book: str,
    order: TradeRequest | AdjustmentRequest,
    policy: Policy | None,
    now: datetime,
    actor: str | None,
) -> Trade | Adjustment:
    """The book's next entry, with an empty hash. The caller must then apply it to `state`."""
    if isinstance(order, TradeRequest):
        if policy is None:
            raise UnknownBookError
        return _trade(View(state, book, policy, now), order, now, actor)
    return _adjustment(state, book, order, policy, now, actor)


def check_retry(first: JournalEntry, order: Request) -> None:
    """Refuse a request that has the key of entry `first`, but asks for something else."""
    key = ("client", "request_id") if isinstance(order, TradeRequest) else ("request_id",)
    is_same_key = type(first) is _ENTRY_OF[type(order)] and all(
        getattr(first, name) == getattr(order, name) for name in key
    )
    if not is_same_key:
        # This happens to one request in 10¹⁰, in a store of a billion entries.
        raise RequestError(
            "request_id", f"has the same hash as that of entry {first.sequence}. Use another"
        )
    asked = _terms(order)
    if isinstance(first, Control) and first.rules == 1:  # it stored a key left out as a lift
        asked |= {"halted": bool(asked["halted"]), "widen_bp": asked["widen_bp"] or 0.0}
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
        return {"side": request.side, "size": request.size, "price": request.price}
    if isinstance(request, AdjustmentRequest | Adjustment):
        return {name: getattr(request, name) for name in _ADJUSTMENT_TERMS}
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


def _trade(view: View, order: TradeRequest, now: datetime, actor: str | None) -> Trade:
    head, terms = view.head, view.terms(order.client, order.tier, order.markup_bp)
    try:
        decision = view.policy.decide(order, view.held, terms)
    except RequestError as error:
        raise view.reworded(error) from None
    before = head.sequence + 1, view.time, head.inventory, terms.score
    entry = Trade(*before, *astuple(decision), **asdict(order), actor=actor, hash="")
    entry.tier = terms.tier
    if controls := view.state.heads.get(CONTROLS_BOOK):
        entry.controls_sequence = controls.sequence
        if now != view.time:
            entry.clock_time = now
        if widen_bp := view.effects[terms.tier, order.client][1]:
            entry.widen_bp = widen_bp
    if decision.reason == "halted":
        market = view.policy.table.config.market
        is_wide = market and (order.market_spread_bp or 0) > market.halt_spread_bp
        entry.halted_by = "control" if terms.halted else "spread" if is_wide else "volatility"
    if view.holdings:
        bought = (order.size if order.side == "bid" else -order.size) if entry.accepted else 0.0
        entry.inventory = add_inventory(head.inventory, bought)  # the decision's is the priced one
        _note_holdings(
            view.state, view.holdings, view.book, entry, bought * (entry.fill_price or 0.0)
        )
    return entry


def _adjustment(
    state: DeskState,
    book: str,
    order: AdjustmentRequest,
    policy: Policy | None,
    now: datetime,
    actor: str | None,
) -> Adjustment:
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
