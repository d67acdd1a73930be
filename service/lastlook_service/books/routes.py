"""The routes under /v1/books. The posts are hot routes; the gets are FastAPI's."""

from asyncio import Future
from collections.abc import Awaitable
from functools import lru_cache, partial
from typing import Annotated, Any, TypeVar

import msgspec
from fastapi import Depends, FastAPI, Query, Request, Response

from lastlook.config import model_key
from lastlook.errors import RequestError
from lastlook.policy import Policy
from lastlook.results import Hedge, Quote
from lastlook_service.books.journal import JournalEntry, Trade
from lastlook_service.books.keeper import Keeper, UnknownBookError
from lastlook_service.books.ledger import of_book
from lastlook_service.books.schemas import (
    MAX_NAME_CHARACTERS,
    MAX_PAGE,
    AdjustmentAnswer,
    AdjustmentRequest,
    Book,
    BookQuoteRequest,
    ClientScore,
    Journal,
    TradeAnswer,
    TradeRequest,
)
from lastlook_service.books.stores.store import MAX_SEQUENCE, StoreError
from lastlook_service.http.front import HotRoute
from lastlook_service.http.openapi import problem_responses, struct_response
from lastlook_service.http.problems import ProblemError
from lastlook_service.tables.registry import Registry

T = TypeVar("T")
PageLimit = Annotated[int, Query(ge=1, le=MAX_PAGE, description="the most to return")]

_BOOK = "/v1/books/{model:path}"  # a path, since a model may be spelt eur/usd
_QUOTE = {"client": "acme", "mid": 1.08345}
_TRADE = {**_QUOTE, "request_id": "order-17", "side": "bid", "size": 1, "price": 1.08341}
_HEDGE = {"request_id": "hedge-4", "quantity": -1, "note": "sold on the primary market"}
_IN_DOUBT = " The request may or may not be stored: send it again with the same request_id."

_known_key = lru_cache(maxsize=1024)(model_key)


def book_routes(registry: Registry, keeper: Keeper) -> list[HotRoute]:
    def refusal(error: StoreError | UnknownBookError, model: str) -> ProblemError:
        if isinstance(error, StoreError):
            return _unavailable(error, _IN_DOUBT)
        return registry.unknown(model)

    def book_trade(request: TradeRequest, model: str) -> Future[JournalEntry]:
        """Decide a request against the book, and answer once the decision is stored.

        A known `client` and `request_id` get their first answer again, and change nothing.
        """
        book, policy = _locate(registry, model)
        try:
            return keeper.trade(book, request, policy)
        except StoreError as error:
            raise refusal(error, model) from None

    def answer_trade(stored: Future[JournalEntry], model: str) -> TradeAnswer:
        try:
            entry = stored.result()
        except (StoreError, UnknownBookError) as error:
            raise refusal(error, model) from None
        assert isinstance(entry, Trade)  # only a trade has a client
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
        )

    async def book_quote(request: BookQuoteRequest, model: str) -> Quote:
        """The whole ladder around the mid, at the book's inventory and the client's score."""
        policy = registry.find(model)
        reading = keeper.store.position(_known_key(policy.name), request.client)
        head, score = await _read(keeper, reading)
        inventory, tier = head.inventory, request.tier
        now = score.at(max(keeper.clock(), head.time), policy, tier)
        try:
            return policy.quote(request.mid, inventory, now, request.volatility_bp, tier=tier)
        except RequestError as error:
            raise of_book(error, inventory, policy) from None

    async def book_adjustment(request: AdjustmentRequest, model: str) -> AdjustmentAnswer:
        """Add to the inventory, even past the limit. A known `request_id` changes nothing."""
        book, policy = _locate(registry, model)
        try:
            entry = await keeper.adjust(book, request, policy)
        except (StoreError, UnknownBookError) as error:
            raise refusal(error, model) from None
        return AdjustmentAnswer(entry.inventory, entry.sequence)

    post = partial(HotRoute, statuses=(404, 503))
    write = partial(post, is_write=True)
    return [
        write(
            f"{_BOOK}/trades", book_trade, TradeRequest, TradeAnswer, _TRADE, finish=answer_trade
        ),
        post(f"{_BOOK}/quote", book_quote, BookQuoteRequest, Quote, _QUOTE),
        write(f"{_BOOK}/adjustments", book_adjustment, AdjustmentRequest, AdjustmentAnswer, _HEDGE),
    ]


def add_book_reads(app: FastAPI, registry: Registry, keeper: Keeper) -> None:
    problems = problem_responses(404, 422, 503)
    get = partial(app.get, dependencies=[_only_keys("after", "limit")])

    @app.get(
        f"{_BOOK}/hedge",
        dependencies=[_only_keys("volatility_bp")],
        responses=struct_response(Hedge) | problems,
    )
    async def book_hedge(
        model: str,
        volatility_bp: Annotated[
            float | None, Query(description="in bp a day, if the model has volatility_range_bp")
        ] = None,
    ) -> Response:
        """How fast to hedge the book's inventory, if the model has `[hedging]`. Sends no order."""
        policy = registry.find(model)
        head, _ = await _read(keeper, keeper.store.position(_known_key(policy.name), ""))
        try:
            return _json(policy.hedge(head.inventory, volatility_bp))
        except RequestError as error:
            raise of_book(error, head.inventory, policy) from None

    @get(f"{_BOOK}/journal", responses=struct_response(Journal) | problems)
    async def book_journal(
        model: str,
        after: Annotated[int, Query(ge=0, le=MAX_SEQUENCE, description="a sequence")] = 0,
        limit: PageLimit = 100,
    ) -> Response:
        """The entries past `after`: every trade and adjustment, as stored."""
        book, policy = _locate(registry, model)
        if policy is None and not await _read(keeper, keeper.store.lines(book, 0, 1)):
            raise registry.unknown(model)
        lines = await _read(keeper, keeper.store.lines(book, after, limit))
        return _json({"entries": [msgspec.Raw(line) for _, line in lines]})

    @get(_BOOK, responses=struct_response(Book) | problems)
    async def book_state(
        model: str,
        after: Annotated[str, Query(max_length=MAX_NAME_CHARACTERS, description="a client")] = "",
        limit: PageLimit = 100,
    ) -> Response:
        """The inventory, and the scores now of the clients past `after`, in order of name."""
        book, policy = _locate(registry, model)
        head, scores, *_ = await _read(keeper, keeper.store.snapshot(book, after, limit + 1))
        if not (policy or head.sequence):
            raise registry.unknown(model)
        now = max(keeper.clock(), head.time)
        clients = [
            ClientScore(name, last.at(now, policy, last.tier), last.tier)
            for name, last in scores.items()
        ]
        following = clients[limit - 1].client if len(clients) > limit else None
        return _json(Book(head.inventory, head.sequence, clients[:limit], following))


def _only_keys(*known: str) -> Any:
    """A misspelt key would otherwise page from the start for ever, or hedge at the wrong rate."""

    async def check(request: Request) -> None:
        for key in request.query_params.keys() - known:
            problem = f"is not a known key. Use only {', '.join(known)}"
            raise ProblemError(422, problem, field=key[:50])

    return Depends(check)


def _locate(registry: Registry, model: str) -> tuple[str, Policy | None]:
    """The book's name, and its policy unless the table is gone."""
    policy = registry.get(model)
    return _known_key(policy.name) if policy else model_key(model), policy


async def _read(keeper: Keeper, reading: Awaitable[T]) -> T:
    try:
        return await keeper.read(reading)
    except StoreError as error:
        raise _unavailable(error) from None


def _unavailable(error: StoreError, advice: str = "") -> ProblemError:
    return ProblemError(503, f"{error}{advice}", headers={"Retry-After": "1"})


def _json(content: object) -> Response:
    return Response(msgspec.json.encode(content), media_type="application/json")
