"""The GET routes of the books, the controls and the portfolios."""

from collections.abc import Callable
from contextlib import aclosing
from functools import partial
from heapq import nsmallest
from typing import Annotated, Any, TypeVar

import msgspec
from fastapi import Depends, FastAPI, Query, Request, Response
from msgspec.structs import asdict

from lastlook.config.variant import MAIN
from lastlook.errors import RequestError
from lastlook.policy import Policy
from lastlook.results import Hedge
from lastlook_service.books import search
from lastlook_service.books.answers import (
    Book,
    BookList,
    ClientScore,
    ControlList,
    ControlsJournal,
    Journal,
    PortfolioRisk,
    TrialAnswer,
    TrialList,
)
from lastlook_service.books.bodies import MAX_NAME_CHARACTERS
from lastlook_service.books.cut import cut_of
from lastlook_service.books.journal import CONTROLS_BOOK, without_seed
from lastlook_service.books.keeper import Keeper
from lastlook_service.books.overview import list_books, portfolio_risk
from lastlook_service.books.routes import BOOK_PATH, locate
from lastlook_service.books.search import EntryFilter
from lastlook_service.books.stores.store import MAX_SEQUENCE
from lastlook_service.books.trials import current_slot
from lastlook_service.http.openapi import problem_responses, struct_response
from lastlook_service.http.problems import ProblemError
from lastlook_service.http.waiting import MAX_WAIT_S, waiting
from lastlook_service.tables.registry import Registry

# For OpenAPI.
ANSWERS = (Book, BookList, ControlList, ControlsJournal, Journal, PortfolioRisk, TrialList)
MAX_PAGE = 1000
_JOURNAL_KEYS = "after", "limit", "client", "request_id", "from", "to", "wait_s"

F = TypeVar("F", bound=Callable[..., Any])
PageLimit = Annotated[int, Query(ge=1, le=MAX_PAGE, description="the most to return")]
_name = partial(Query, min_length=1, max_length=MAX_NAME_CHARACTERS)
_time = partial(Query, max_length=100)


async def _journal_query(
    after: Annotated[int, Query(ge=0, le=MAX_SEQUENCE, description="a sequence")] = 0,
    limit: PageLimit = 100,
    client: Annotated[str | None, _name(description="only this client's entries")] = None,
    request_id: Annotated[str | None, _name(description="only the entries with this id")] = None,
    start: Annotated[str | None, _time(alias="from", description="the earliest time")] = None,
    end: Annotated[str | None, _time(alias="to", description="only before this time")] = None,
    wait_s: Annotated[
        float, Query(ge=0, le=MAX_WAIT_S, description="seconds to wait, if there is no entry yet")
    ] = 0,
) -> tuple[int, int, EntryFilter, float]:
    return after, limit, EntryFilter.parse(client, request_id, start, end), wait_s


JournalQuery = Annotated[Any, Depends(_journal_query)]


def add_book_reads(app: FastAPI, registry: Registry, keeper: Keeper) -> None:
    async def known_book(model: str) -> tuple[str, Policy | None]:
        book, policy = locate(registry, model)
        if book not in (await keeper.refresh(book)).heads and policy is None:
            raise registry.unknown(model)
        return book, policy

    def get(path: str, answer: type[msgspec.Struct], *keys: str) -> Callable[[F], F]:
        responses = struct_response(answer) | problem_responses(404, 409, 422, 503)
        return app.get(path, dependencies=[_only_keys(*keys)], responses=responses)

    @get("/v1/books", BookList)
    async def books() -> Response:
        """The book of every model that is served, and every other book that has entries."""
        await keeper.refresh()
        return _json(BookList(list_books(registry, keeper)))

    @get("/v1/controls", ControlList)
    async def controls() -> Response:
        """The halts and widenings in force, and those scheduled, oldest first."""
        state, now = await keeper.refresh(), keeper.clock()
        sequence = state.head(CONTROLS_BOOK).sequence
        return _json(ControlList(*state.controls.listed(now), sequence, now))

    @get("/v1/trials", TrialList)
    async def trials() -> Response:
        """The trials that are running, oldest first, each with the arm whose slot it is."""
        state, now = await keeper.refresh(), keeper.clock()
        slots = (current_slot(each, now) for each in state.controls.trials.values())
        found = [
            TrialAnswer(**asdict(without_seed(trial)), arm=keeper.served_arm(trial.model, slot.arm))
            for slot in slots
            if (trial := slot.trial)
        ]
        return _json(TrialList(sorted(found, key=lambda trial: trial.sequence), now))

    @get("/v1/controls/journal", ControlsJournal, *_JOURNAL_KEYS)
    async def controls_journal(query: JournalQuery) -> Response:
        """Every control and trial that was ever set or ended, with who did it."""
        await keeper.refresh()
        return await _journal(keeper, CONTROLS_BOOK, *query)

    @get("/v1/portfolios/{name}", PortfolioRisk)
    async def portfolio(name: str) -> Response:
        """The exposure to each currency, the use of its limit, and the risk of them all."""
        await keeper.refresh()
        return _json(portfolio_risk(registry, keeper, name))

    @get(f"{BOOK_PATH}/hedge", Hedge, "volatility_bp")
    async def book_hedge(
        model: str,
        volatility_bp: Annotated[
            float | None, Query(description="in bp a day, if the model has volatility_range_bp")
        ] = None,
    ) -> Response:
        """How fast to hedge the book's position, if the model has `[hedging]`. Sends no order."""
        await keeper.refresh()
        view = keeper.view(registry.find(model), MAIN)  # in a trial too, one table hedges
        if "volatility_bp" in view.turn.spare_keys:
            volatility_bp = None
        try:
            return _json(view.policy.hedge(view.held, volatility_bp))
        except RequestError as error:
            raise view.reworded(error) from None

    @get(f"{BOOK_PATH}/journal", Journal, *_JOURNAL_KEYS)
    async def book_journal(model: str, query: JournalQuery) -> Response:
        """The trades and adjustments past `after`, in order."""
        book, _ = await known_book(model)
        return await _journal(keeper, book, *query)

    @get(BOOK_PATH, Book, "after", "limit")
    async def book_state(
        model: str,
        after: Annotated[str, Query(max_length=MAX_NAME_CHARACTERS, description="a client")] = "",
        limit: PageLimit = 100,
    ) -> Response:
        """The inventory, and the scores now of the clients past `after`, in order of name."""
        book, policy = await known_book(model)
        head, scores = keeper.replica.state.head(book), keeper.replica.state.scores[book]
        now = max(keeper.clock(), head.time)
        clients = [
            ClientScore(name, scores[name].at(now, policy, scores[name].tier), scores[name].tier)
            for name in nsmallest(limit + 1, filter(after.__lt__, scores))
        ]
        following = clients[limit - 1].client if len(clients) > limit else None
        return _json(Book(head.inventory, head.sequence, clients[:limit], following))


async def _journal(
    keeper: Keeper, book: str, after: int, limit: int, wanted: EntryFilter, wait_s: float
) -> Response:
    """The wanted entries past `after`. If there are none, it waits up to `wait_s` for one."""
    replica, archived = keeper.replica, 0
    if not await keeper.store.lines(book, max(after - 1, 0), 1):
        archived = (await cut_of(keeper.store, book)).head.sequence
    remark = {"archived": archived} if after < archived else {}
    entries, searched = await _search(keeper, book, max(after, archived), limit, wanted)
    if wait_s and not entries:
        async with waiting(wait_s):
            while not entries:
                if replica.state.head(book).sequence <= searched:
                    await replica.changes.wait(frozenset([book]))
                entries, searched = await _search(keeper, book, searched, limit, wanted)
    return _json({"entries": entries} | remark)


async def _search(
    keeper: Keeper, book: str, after: int, limit: int, wanted: EntryFilter
) -> tuple[list[object], int]:
    """Entries, and the sequence up to which it looked."""
    keeper.replica.check([book])
    store, state, entries = keeper.store, keeper.replica.state, list[object]()
    last = state.head(book).sequence
    if wanted == search.EVERYTHING and book != CONTROLS_BOOK:  # the stored lines will do
        lines = search.pages(store, book, min(last, after + limit), after)
        return [msgspec.Raw(line) async for page in lines for line in page], max(after, last)
    index = search.Index(last, state.scores[book], partial(keeper.replica.find, book))
    async with aclosing(search.entries(store, book, last, wanted, after, index)) as found:
        while len(entries) < limit and (entry := await anext(found, None)):
            entries.append(without_seed(entry))
    return entries, max(after, last)


def _only_keys(*known: str) -> Any:
    """Refuse a misspelt or repeated key, since ignoring it would answer another question."""

    async def check(request: Request) -> None:
        for key in request.query_params.keys() - known:
            fix = f"Use only {', '.join(known)}" if known else "This route takes none"
            raise ProblemError(422, f"is not a known key. {fix}", field=key[:50])
        for key in known:
            if len(request.query_params.getlist(key)) > 1:
                raise ProblemError(422, "is given twice. Make one call for each value", field=key)

    return Depends(check)


def _json(content: object) -> Response:
    return Response(msgspec.json.encode(content), media_type="application/json")
