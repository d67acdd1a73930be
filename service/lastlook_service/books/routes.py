"""The POST routes of the books and the controls. The GET routes are in `reads`."""

from asyncio import Future
from collections.abc import Awaitable
from functools import partial
from typing import TypeVar

from lastlook.config.model import model_key
from lastlook.errors import RequestError
from lastlook.policy import Policy
from lastlook_service.books.controls import widened
from lastlook_service.books.journal import Control, Trade
from lastlook_service.books.keeper import Keeper, UnknownBookError, book_of
from lastlook_service.books.ledger import NEW_CLIENT, of_book
from lastlook_service.books.schemas import (
    AdjustmentAnswer,
    AdjustmentRequest,
    BookQuote,
    BookQuoteRequest,
    ControlRequest,
    DocumentedBookQuote,
    TradeAnswer,
    TradeRequest,
)
from lastlook_service.books.stores.store import StoreError
from lastlook_service.http.front import HotRoute
from lastlook_service.http.problems import ProblemError
from lastlook_service.tables.registry import Registry

T = TypeVar("T")

BOOK_PATH = "/v1/books/{model:path}"  # a path, since a model may be spelt eur/usd
_QUOTE = {"client": "acme", "mid": 1.08345}
_TRADE = {**_QUOTE, "request_id": "order-17", "side": "bid", "size": 1, "price": 1.08341}
_HEDGE = {"request_id": "hedge-4", "quantity": -1, "note": "sold on the primary market"}
_CONTROL = {"request_id": "payrolls-1", "model": "EURUSD", "widen_bp": 0.5, "note": "payrolls"}
_IN_DOUBT = " The request may or may not be stored: send it again with the same request_id."


def book_routes(registry: Registry, keeper: Keeper) -> list[HotRoute]:
    def refusal(error: StoreError | UnknownBookError, model: str) -> ProblemError:
        if isinstance(error, StoreError):
            return unavailable(error, _IN_DOUBT)
        return registry.unknown(model)

    def book_trade(request: TradeRequest, model: str, actor: str | None) -> Future[Trade]:
        """Decide a request against the book, and answer once the decision is stored.

        A known `client` and `request_id` get their first answer again, and change nothing.
        """
        book, policy = locate(registry, model)
        try:
            return keeper.trade(book, request, policy, actor)
        except StoreError as error:
            raise refusal(error, model) from None

    def answer_trade(stored: Future[Trade], model: str, _actor: str | None) -> TradeAnswer:
        try:
            entry = stored.result()
        except (StoreError, UnknownBookError) as error:
            raise refusal(error, model) from None
        return TradeAnswer(
            entry.accepted,
            entry.reason,
            entry.fill_price,
            entry.slippage_bp,
            entry.tolerance_bp,
            entry.improvement_bp,
            entry.inventory,
            entry.score,
            entry.version,
            entry.sequence,
            entry.exposure,
        )

    async def book_quote(request: BookQuoteRequest, model: str) -> BookQuote:
        """The whole ladder around the mid, at the book's state and under the controls in force."""
        policy, client, tier = registry.find(model), request.client, request.tier
        view = await or_503(keeper.view(policy, (client,)))
        halted, widen_bp = view.terms[tier, client]
        try:
            quote = policy.quote(
                request.mid,
                view.position,
                view.scores.get(client, NEW_CLIENT).at(view.time, policy, tier),
                request.volatility_bp,
                tier=tier,
                markup_bp=widened(request.markup_bp, widen_bp),
                halted=halted,
            )
        except RequestError as error:
            raise of_book(error, view.inventory, policy) from None
        return BookQuote(quote.model, quote.version, quote.levels, view.sequence)

    async def book_adjustment(
        request: AdjustmentRequest, model: str, actor: str | None
    ) -> AdjustmentAnswer:
        """Add to the inventory, even past the limit. A known `request_id` changes nothing."""
        book, policy = locate(registry, model)
        try:
            entry = await keeper.adjust(book, request, policy, actor)
        except (StoreError, UnknownBookError) as error:
            raise refusal(error, model) from None
        return AdjustmentAnswer(entry.inventory, entry.sequence, entry.exposure)

    async def set_control(request: ControlRequest, actor: str | None) -> Control:
        """Halt, widen or resume, in place of any control on the same model, tier and client.

        Once it is answered, it holds on every server that shares the store.
        """
        try:
            return await keeper.control(request, actor)
        except StoreError as error:
            raise unavailable(error, _IN_DOUBT) from None

    post = partial(HotRoute, statuses=(404, 503))
    write = partial(post, scope="trade")
    trades, adjustments = f"{BOOK_PATH}/trades", f"{BOOK_PATH}/adjustments"
    return [
        write(trades, book_trade, TradeRequest, TradeAnswer, _TRADE, finish=answer_trade),
        post(f"{BOOK_PATH}/quote", book_quote, BookQuoteRequest, DocumentedBookQuote, _QUOTE),
        write(adjustments, book_adjustment, AdjustmentRequest, AdjustmentAnswer, _HEDGE),
        HotRoute("/v1/controls", set_control, ControlRequest, Control, _CONTROL, (503,), "admin"),
    ]


def locate(registry: Registry, model: str) -> tuple[str, Policy | None]:
    """The book's name, and its policy unless the table is gone."""
    policy = registry.get(model)
    return book_of(policy.name) if policy else model_key(model), policy


async def or_503(reading: Awaitable[T]) -> T:
    try:
        return await reading
    except StoreError as error:
        raise unavailable(error) from None


def unavailable(error: StoreError, advice: str = "") -> ProblemError:
    return ProblemError(503, f"{error}{advice}", headers={"Retry-After": "1"})
