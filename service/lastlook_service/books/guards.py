"""What a book refuses before it decides. A refusal leaves no entry, so no replay depends on it."""

from datetime import datetime, timedelta

from msgspec.structs import astuple

from lastlook.errors import RequestError
from lastlook.inputs import MAX_LIMITS
from lastlook.policy import MAX_EXACT_INVENTORY, Policy, check_markup
from lastlook_service.books.arms import NO_TRIAL
from lastlook_service.books.bodies import AdjustmentRequest, ConflictError, TradeRequest
from lastlook_service.books.decide import UnknownBookError
from lastlook_service.books.holdings import roster_of
from lastlook_service.books.state import BookHead, DeskState
from lastlook_service.books.view import View

MAX_MID_MOVE = 0.05
MID_MEMORY = timedelta(days=7)  # an older mid no longer counts. No holiday is this long
MAX_LIMITS_AT_ONCE = 10  # a larger adjustment was probably sent in units
_ASSUMED_LIMIT = 100.0  # millions, for a book that has no table here
_MAX_FILL_GAP = 0.02  # as a share of the price asked for. `pnl` would refuse a larger one
_MAX_PRICE = 1e9  # above that of any currency pair; it keeps a book's sums finite


def check_mid(book: str, head: BookHead, mid: float, now: datetime) -> None:
    """Refuse a mid that is probably another pair's, inverted, or a bad tick."""
    recent = head.mid
    if recent and abs(mid - recent) > MAX_MID_MOVE * recent and _recent_mid(head, now):
        raise RequestError(
            "mid",
            f"{mid:.10g} is over {MAX_MID_MOVE:.0%} from {recent:.10g}, the recent mid of {book}. "
            "Check the pair and the feed. If this mid is right, post it as an adjustment: "
            f'{{"request_id": "…", "mid": {mid:.10g}}}',
        )


def _recent_mid(head: BookHead, now: datetime) -> float | None:
    return head.mid if head.mid and now - head.mid_time < MID_MEMORY else None


def check_portfolio(state: DeskState, book: str, policy: Policy) -> None:
    """Refuse a table that would ignore some of the risk that the book shares."""
    partners = state.sharing().partners.get(book)
    if policy.shared_risk:
        if partners and not partners <= (served := roster_of(policy).books):
            raise _in_portfolio(book, partners, partners - served)
    elif partners or state.head(book).quote_position is not None:
        raise _in_portfolio(book, partners or frozenset(), frozenset([book]))


def check_adjustment(
    state: DeskState, book: str, order: AdjustmentRequest, policy: Policy | None, now: datetime
) -> None:
    head, is_shared = state.head(book), book in state.sharing().partners
    if policy is None and not (head.sequence or is_shared):
        raise UnknownBookError
    if abs(order.quantity) < 1e-9 and (order.quantity or not (order.mid or order.leave_portfolio)):
        raise RequestError("quantity", "is needed, in millions, and 1e-9 or more either way")
    if order.price is not None and order.price > _MAX_PRICE:
        raise RequestError("price", f"must be at most {_MAX_PRICE:,.0f}")
    if not order.leave_portfolio:
        if policy:
            check_portfolio(state, book, policy)
        elif is_shared and head.quote_position is None:  # only the portfolio's rates can value it
            raise _in_portfolio(book, state.sharing().partners[book], frozenset([book]))
        has_two_sides = (policy and policy.shared_risk) or head.quote_position is not None
        if has_two_sides and order.quantity and order.price is None:
            problem = "is needed in a portfolio, to count what was paid in the other currency"
            raise RequestError("price", f"{problem}. Give the price of the deal")
        # A portfolio needs even a far price, and checks it against its own rates.
        mid = None if has_two_sides else order.mid or _recent_mid(head, now)
        if mid and order.price and abs(order.price - mid) > MAX_MID_MOVE * mid:
            raise RequestError(
                "price",
                f"{order.price:.10g} is over {MAX_MID_MOVE:.0%} from {mid:.10g}, the mid of "
                f"{book}. Correct it or leave it out, or after a gap send the new `mid` with it",
            )
    _check_quantity(state, book, "quantity", order.quantity, policy, now)


def check_decided(
    state: DeskState, book: str, order: TradeRequest, policy: Policy, now: datetime
) -> None:
    """No table judges the outside arm's trades, so refuse here what cannot have happened."""
    assert order.decided is not None
    accepted, fill_price, reason = astuple(order.decided)
    if (fill_price is None, reason is None) != (not accepted, accepted):
        problem = "a fill_price and no reason" if accepted else "a reason and no fill_price"
        raise RequestError("decided", f"needs {problem}, since accepted is {str(accepted).lower()}")
    for key in ("size", "price", "mid"):
        if not 1e-9 <= getattr(order, key) <= _MAX_PRICE:
            raise RequestError(key, f"must be from 1e-9 to {_MAX_PRICE:,.0f}")
    for key in ("quote_age_ms", "volatility_bp", "market_spread_bp"):
        if (getattr(order, key) or 0) < 0:
            raise RequestError(key, "must not be negative")
    from_mid = MAX_MID_MOVE + check_markup("markup_bp", order.markup_bp) / 1e4
    if policy.shared_risk:
        policy.shared_risk.check_price("mid", order.mid)
    if accepted:
        for key, most in (("price", _MAX_FILL_GAP), ("mid", from_mid)):
            if abs(fill_price / getattr(order, key) - 1) > most:
                problem = f"has the fill_price {fill_price:.10g}, over {most:.0%} from the {key}"
                raise RequestError("decided", f"{problem}. Give the price of the deal")
        bought = order.size if order.side == "bid" else -order.size
        _check_quantity(state, book, "size", bought, policy, now)


def _check_quantity(
    state: DeskState, book: str, key: str, quantity: float, policy: Policy | None, now: datetime
) -> None:
    before = position = state.head(book).inventory
    limit = policy.table.config.inventory_limit if policy else _ASSUMED_LIMIT
    most_held = min(limit * MAX_LIMITS, MAX_EXACT_INVENTORY) if policy else MAX_EXACT_INVENTORY
    # A cross that is hedged through its legs leaves each pair's own inventory growing without end.
    if policy and not isinstance(held := View(state, book, policy, now, NO_TRIAL).held, float):
        position, most_held = held.priced_inventory, MAX_EXACT_INVENTORY
    in_millions = f"Give it in millions: {quantity / 1e6:.10g}, if that was units"
    # A book that is far out already may always come back.
    if abs(quantity) > (most := limit * MAX_LIMITS_AT_ONCE) and not (
        abs(position + quantity) < abs(position)
    ):
        raise RequestError(
            key,
            f"is over {most:,.10g} millions, the most for one entry of {book}. {in_millions}. "
            "Post a real position of this size in parts",
        )
    if not min(-most_held, before) <= before + quantity <= max(most_held, before):
        raise RequestError(
            key,
            f"would take the inventory to {before + quantity:.10g}, and {book} holds at most "
            f"{most_held:,.10g} either way. {in_millions}",
        )


def _in_portfolio(book: str, partners: frozenset[str], unserved: frozenset[str]) -> ConflictError:
    others = ", ".join(sorted(partners - {book}))
    return ConflictError(
        "model",
        f"{book} is in a portfolio{f' with {others}' if others else ''}, and this server lacks its "
        f"file. Give it that file, or take {', '.join(sorted(unserved))} out of the portfolio, by "
        'an adjustment with "leave_portfolio": true',
    )
