"""The POST routes of the books and the controls. The GET routes are in `reads`."""

import asyncio
from asyncio import Future
from functools import partial, wraps
from operator import attrgetter
from typing import TypeVar

from msgspec import Raw
from msgspec.structs import asdict

from lastlook.config.model import model_key
from lastlook.errors import RequestError
from lastlook.policy import Policy
from lastlook_service.books.answers import (
    AdjustmentAnswer,
    BookQuote,
    ControlAnswer,
    TradeAnswer,
    TrialAnswer,
)
from lastlook_service.books.bodies import (
    AdjustmentRequest,
    BookQuoteRequest,
    ControlRequest,
    TradeRequest,
    TrialRequest,
)
from lastlook_service.books.control_orders import warning_for
from lastlook_service.books.decide import UnknownBookError
from lastlook_service.books.guards import check_mid
from lastlook_service.books.journal import (
    CONTROLS_BOOK,
    Adjustment,
    Control,
    Trial,
    without_seed,
)
from lastlook_service.books.keeper import Keeper, book_of
from lastlook_service.books.stores.store import StoreError
from lastlook_service.books.trial_orders import trial_warning
from lastlook_service.http.front import HotRoute
from lastlook_service.http.reply import Reply
from lastlook_service.tables.quote_json import quote_json
from lastlook_service.tables.registry import Registry
from lastlook_service.tables.routes import IsHalted

T = TypeVar("T")

BOOK_PATH = "/v1/books/{model:path}"  # a path, since a model may be spelt eur/usd
_QUOTE = {"client": "acme", "mid": 1.08345}
_TRADE = {**_QUOTE, "request_id": "order-17", "side": "bid", "size": 1, "price": 1.08341}
_HEDGE = {"request_id": "hedge-4", "quantity": -1, "note": "sold on the primary market"}
_CONTROL = {"request_id": "payrolls-1", "model": "EURUSD", "widen_bp": 0.5, "note": "payrolls"}
_TRIAL = {"request_id": "test-1", "model": "EURUSD", "price_test": 0.1, "for_s": 86_400}
_IN_DOUBT = " The request may or may not be stored: send it again with the same request_id."
_trade_answer = attrgetter(*TradeAnswer.__struct_fields__)


def book_routes(registry: Registry, keeper: Keeper) -> list[HotRoute]:
    def stored(entry: Future[T] | Reply, model: str = "") -> T:
        try:
            return entry.result()
        except StoreError as error:
            raise StoreError(f"{error}{_IN_DOUBT}") from None
        except UnknownBookError:
            raise registry.unknown(model) from None

    def book_trade(request: TradeRequest, model: str, actor: str | None) -> Reply:
        """Decide a request against the book, and answer once the decision is stored.

        A known `client` and `request_id` get their first answer again, and change nothing.
        """
        book, policy = locate(registry, model)
        return keeper.submit_for(Reply(), book, request, policy, actor)

    def answer_trade(entry: Reply, model: str, _actor: object) -> TradeAnswer:
        return TradeAnswer(*_trade_answer(stored(entry, model)))

    def book_adjustment(
        request: AdjustmentRequest, model: str, actor: str | None
    ) -> Future[Adjustment]:
        """Add to the inventory, even past the limit. A known `request_id` changes nothing."""
        book, policy = locate(registry, model)
        return keeper.submit(book, request, policy, actor)

    def answer_adjustment(entry: Future[Adjustment], model: str, _: object) -> AdjustmentAnswer:
        adjustment = stored(entry, model)
        return AdjustmentAnswer(adjustment.inventory, adjustment.sequence, adjustment.exposure)

    def set_control(request: ControlRequest, actor: str | None) -> Future[Control]:
        """Halt, widen or resume, now or from a later time.

        Once it is answered, it holds on every server that shares the store.
        """
        return keeper.submit(CONTROLS_BOOK, request, None, actor)

    def answer_control(entry: Future[Control], _actor: object) -> ControlAnswer:
        control = stored(entry)
        warning = warning_for(keeper.replica.state, control, keeper.clock())
        return ControlAnswer(**asdict(control), warning=warning)

    async def set_trial(request: TrialRequest, actor: str | None) -> TrialAnswer:
        """Start or stop a model's trial, on every server that shares the store."""
        book, policy = locate(registry, request.model)
        await asyncio.wait([entry := keeper.submit(CONTROLS_BOOK, request, policy, actor)])
        try:
            trial: Trial = stored(entry, request.model)
        except RequestError as error:  # only the registry knows why a variant's file is refused
            why = registry.why_unserved(request.against or "") * (error.field == "against")
            raise type(error)(error.field, error.problem + why) from None
        trials, now = keeper.replica.state.controls.trials.get(book, ()), keeper.clock()
        variant = registry.variants.get(book, {}).get(trial.against or "")
        warning = trial_warning(trial, trials, policy, variant, now)
        return TrialAnswer(**asdict(without_seed(trial)), warning=warning)

    def book_quote(request: BookQuoteRequest, model: str) -> Raw:
        """The whole ladder around the mid, at the book's state and under the controls in force."""
        view = keeper.view_to_quote(registry.find(model))
        turn, terms = view.turn, view.terms(request.client, request.tier, request.markup_bp)
        for key in turn.spare_keys:
            setattr(request, key, None)
        if request.volatility_bp is not None or request.market_spread_bp is not None:
            keeper.market_halts.see(view, request.volatility_bp, request.market_spread_bp)
        last_keys = b',"sequence":%d' % view.head.sequence
        if turn.arm:
            last_keys += b',"arm":"%b"' % turn.arm.encode()  # it needs no escaping
        try:
            quote = quote_json(view.policy, request, view.held, terms, last_keys)
        except RequestError as error:
            raise view.reworded(error) from None
        check_mid(view.book, view.head, request.mid, view.time)
        return quote

    @wraps(book_quote)
    def fresh_quote(request: BookQuoteRequest, model: str) -> Reply:
        return keeper.after_reading(Reply(), request)

    def answer_quote(request: Reply, model: str) -> Raw:
        return book_quote(request.result(), model)

    post = partial(HotRoute, statuses=(404, 409, 503))
    trade = partial(post, f"{BOOK_PATH}/trades", scope="trade", finish=answer_trade)
    adjust = partial(post, f"{BOOK_PATH}/adjustments", scope="trade", finish=answer_adjustment)
    control = partial(post, "/v1/controls", scope="admin", finish=answer_control)
    quote = partial(post, f"{BOOK_PATH}/quote", book_quote)
    if keeper.store.is_shared:
        quote = partial(post, f"{BOOK_PATH}/quote", fresh_quote, finish=answer_quote)
    return [
        trade(book_trade, TradeRequest, TradeAnswer, _TRADE),
        quote(BookQuoteRequest, BookQuote, _QUOTE),
        adjust(book_adjustment, AdjustmentRequest, AdjustmentAnswer, _HEDGE),
        control(set_control, ControlRequest, ControlAnswer, _CONTROL, statuses=(409, 503)),
        post("/v1/trials", set_trial, TrialRequest, TrialAnswer, _TRIAL, scope="admin"),
    ]


def halts_of(keeper: Keeper) -> IsHalted:
    """For the stateless routes. It reads nothing from the store."""
    check, replica = keeper.watch.check, keeper.replica

    def is_halted(policy: Policy, tier: str | None) -> bool:
        check()
        if not (controls := replica.state.controls).wide_halts:
            return False
        return controls.effects(book_of(policy.name), keeper.clock())[tier, None][0]

    return is_halted


def locate(registry: Registry, model: str) -> tuple[str, Policy | None]:
    """The book's name, and its policy unless the table is gone."""
    policy = registry.get(model)
    return book_of(policy.name) if policy else model_key(model), policy
