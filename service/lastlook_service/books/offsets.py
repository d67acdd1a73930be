"""The offsets route: every client's ladder without a mid, at once or when the book next changes.

One fill in a portfolio wakes the calls of all its pairs. So calls that are due together are
answered by one task, from one read of the store.
"""

import asyncio
from functools import lru_cache, partial
from math import ceil
from time import monotonic
from typing import Annotated

from msgspec import Meta, Struct, json

from lastlook.inputs import Volatility
from lastlook.policy import Policy
from lastlook_service.books.holdings import roster_of
from lastlook_service.books.keeper import BookView, Keeper, book_of
from lastlook_service.books.pricer import ClientColumns, Clients, Offsets, Pricer
from lastlook_service.books.routes import BOOK_PATH, unavailable
from lastlook_service.books.stores.store import DamageError, StoreError
from lastlook_service.http.front import HotRoute
from lastlook_service.http.waiting import MAX_WAIT_S, Wait
from lastlook_service.tables.registry import Registry
from lastlook_service.tables.schemas import Body

CLIENTS_PER_WAITING_CALL = 500  # a longer list counts as several calls, which bounds the memory
_TURN_S = 0.001  # how long offsets may be priced before other requests are let in
_MAX_CACHED_BYTES = 100_000  # of one list of clients
_MAX_CACHED_CLIENTS = 200_000  # over all books and lists
_EXAMPLE = {"clients": [{"client": "acme", "markup_bp": 0.2}, {"client": "zenith"}]}

After = Annotated[str | None, Meta(description="the `state` of your last answer, in quotes")]
WaitSeconds = Annotated[
    float, Meta(description=f"the most seconds to wait, up to {MAX_WAIT_S}", ge=0, le=MAX_WAIT_S)
]


class OffsetsRequest(Body):
    """Whose offsets to give, and whether to wait for a change first."""

    clients: Clients
    volatility_bp: Volatility = None
    after: After = None
    wait_s: WaitSeconds = 0.0


_decode_request = json.Decoder(OffsetsRequest).decode
_decode_clients = json.Decoder(Clients).decode


@lru_cache(maxsize=128)
def _cached_columns(text: bytes) -> ClientColumns:
    return ClientColumns(_decode_clients(text))


def _decode(body: bytes) -> OffsetsRequest:
    """A gateway sends the same clients in every call, and parsing them costs more than pricing.

    They are the body's only array. If a bracket in a string misleads this, a part fails to parse,
    and the body is then read whole.
    """
    start, end = body.index(b"["), body.rindex(b"]") + 1
    text, request = body[start:end], _decode_request(body[:start] + b"[]" + body[end:])
    read = _cached_columns if len(text) <= _MAX_CACHED_BYTES else _decode_clients
    request.clients = read(text)  # type: ignore[assignment]
    return request


class _Call(Struct, eq=False):  # gc=False would leak it: an error in `answer` refers back to it
    model: str
    request: OffsetsRequest
    clients: ClientColumns
    answer: "asyncio.Future[Offsets]"
    deadline: float | None  # None once it may not wait


class OffsetsRoute:
    def __init__(self, registry: Registry, keeper: Keeper) -> None:
        self._registry, self._keeper = registry, keeper
        self._pricers: dict[tuple[Policy, ClientColumns], Pricer] = {}
        self._cached_clients = 0
        self._waiting: dict[_Call, tuple[Wait, asyncio.Future[None]]] = {}
        # By portfolio or lone model: the calls to look at next, and the task that does so.
        self._due: dict[object, tuple[list[_Call], asyncio.Task[None]]] = {}
        self._turn, self._turn_ends = asyncio.Lock(), 0.0
        registry.on_change.append(self._on_reload)
        self.route = HotRoute(
            f"{BOOK_PATH}/offsets",
            self.book_offsets,
            OffsetsRequest,
            Offsets,
            _EXAMPLE,
            (404, 503),
            finish=lambda answer, _model: answer.result(),
            decode=_decode,
        )

    def book_offsets(self, request: OffsetsRequest, model: str) -> asyncio.Future[Offsets]:
        """Every client's offsets from the mid, as the book's quote would give them.

        With `after` and `wait_s`, it answers when `state` differs from `after`, or time is up.
        """
        given = request.clients
        clients = given if isinstance(given, ClientColumns) else ClientColumns(given)
        deadline = monotonic() + request.wait_s if request.wait_s else None
        call = _Call(model, request, clients, asyncio.Future(), deadline)
        # A caller that has our last answer can start to wait without a read of the store.
        pricer = self._pricers.get((self._registry.find(model), clients))
        if deadline and pricer and pricer.state == request.after:
            self._answer_or_wait(call, pricer)
        else:
            self._make_due(call)
        return call.answer

    def _answer_or_wait(self, call: _Call, pricer: Pricer) -> None:
        request = call.request
        pricer.check(request.volatility_bp)
        if call.deadline is None or pricer.state != request.after:
            call.answer.set_result(pricer.offsets(request.volatility_bp))
            return
        weight = max(ceil(len(call.clients.names) / CLIENTS_PER_WAITING_CALL), 1)
        wait = Wait(call.answer, call.deadline - monotonic(), partial(self._expire, call), weight)
        change = self._keeper.changed(pricer.view)
        change.add_done_callback(lambda _: self._wake(call))
        self._waiting[call] = wait, change

    def _expire(self, call: _Call) -> None:
        call.deadline = None
        self._wake(call)

    def _wake(self, call: _Call) -> None:
        if waiting := self._waiting.pop(call, None):
            wait, change = waiting
            wait.close()
            change.cancel()
            self._make_due(call)

    def _make_due(self, call: _Call) -> None:
        policy = self._registry.get(call.model)
        group = roster_of(policy) or policy
        if group not in self._due:
            self._due[group] = [], asyncio.create_task(self._work(group))
        due, _ = self._due[group]
        # The book that moved needs a read of its own, which can then serve the others.
        has_moved = policy and book_of(policy.name) == self._keeper.changes.latest_book
        due.insert(0 if has_moved and call.deadline else len(due), call)

    async def _work(self, group: object) -> None:
        due, _ = self._due[group]
        while due:
            batch = due.copy()  # these came before the read below, so it is new enough for all
            due.clear()
            await self._look_at(batch)
        del self._due[group]

    async def _look_at(self, calls: list[_Call]) -> None:
        latest: BookView | None = None
        for place, call in enumerate(calls):
            if monotonic() > self._turn_ends:
                async with self._turn:  # one task at a time, however many have calls
                    await asyncio.sleep(0)
                self._turn_ends = monotonic() + _TURN_S
            try:
                pricer = (latest and self._catch_up(call, latest)) or await self._read(call)
                latest = pricer.view
                if not call.answer.done():  # it is cancelled if the server gives up at a stop
                    self._answer_or_wait(call, pricer)
            except DamageError as error:  # it may be in this book alone
                _refuse([call], unavailable(error))
            except StoreError as error:  # each further read could take as long to fail
                return _refuse(calls[place:], unavailable(error))
            except Exception as error:  # whatever it is, no caller may be left waiting
                _refuse([call], error)
        return None

    def _catch_up(self, call: _Call, latest: BookView) -> Pricer | None:
        policy = self._registry.find(call.model)
        pricer = self._pricers.get((policy, call.clients))
        if pricer and (view := self._keeper.catch_up(policy, pricer.view, latest)):
            pricer.move_to(view)
            return pricer
        return None

    async def _read(self, call: _Call) -> Pricer:
        policy, clients = self._registry.find(call.model), call.clients
        view = await self._keeper.view(policy, clients.names)
        if (pricer := self._pricers.get((policy, clients))) and pricer.view.head == view.head:
            pricer.move_to(view)
        else:
            pricer = Pricer(policy, clients, view)
            self._keep((policy, clients), pricer)
        is_reloaded = self._registry.get(call.model) is not policy  # while the store was read
        return await self._read(call) if is_reloaded else pricer

    def _keep(self, key: tuple[Policy, ClientColumns], pricer: Pricer) -> None:
        if key not in self._pricers:
            self._cached_clients += len(key[1].names) + 100  # an empty list takes room too
        if self._cached_clients > _MAX_CACHED_CLIENTS:
            self._pricers, self._cached_clients = {}, 0
        else:
            self._pricers[key] = pricer

    def _on_reload(self) -> None:
        self._pricers, self._cached_clients = {}, 0
        for call in list(self._waiting):
            self._wake(call)


def _refuse(calls: list[_Call], error: Exception) -> None:
    for call in calls:
        if not call.answer.done():
            call.answer.set_exception(error)
