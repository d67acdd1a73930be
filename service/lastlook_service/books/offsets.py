"""The offsets route: every client's ladder without a mid, at once or when the book next changes."""

import asyncio
from functools import lru_cache, partial
from math import ceil
from time import monotonic
from typing import Annotated

from msgspec import Meta, json

from lastlook.inputs import Volatility
from lastlook.policy import Policy
from lastlook_service.books.batches import Pending, settle
from lastlook_service.books.keeper import Keeper
from lastlook_service.books.pricer import ClientColumns, Clients, Offsets, Pricer
from lastlook_service.books.routes import BOOK_PATH
from lastlook_service.books.view import View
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


class _Call(Pending):
    model: str
    request: OffsetsRequest
    clients: ClientColumns
    deadline: float | None  # None once it may not wait
    is_woken: bool = False  # by a change, which the replica has already read


class OffsetsRoute:
    """One fill may wake thousands of calls, so one task prices them, a few at a time."""

    def __init__(self, registry: Registry, keeper: Keeper) -> None:
        self._registry, self._keeper = registry, keeper
        self._pricers: dict[tuple[Policy, ClientColumns], Pricer] = {}
        self._cached_clients = 0
        self._due: list[_Call] = []
        self._worker: asyncio.Task[None] | None = None
        registry.on_change.append(self._on_reload)
        self.route = HotRoute(
            f"{BOOK_PATH}/offsets",
            self.book_offsets,
            OffsetsRequest,
            Offsets,
            _EXAMPLE,
            (404, 409, 503),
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
        answer: asyncio.Future[Offsets] = asyncio.Future()
        self._make_due(_Call(answer, model, request, clients, deadline))
        return answer

    def _make_due(self, call: _Call) -> None:
        self._due.append(call)
        self._worker = self._worker or asyncio.create_task(self._work())

    async def _work(self) -> None:
        while self._due:
            calls, self._due = self._due, []
            try:
                if not all(call.is_woken for call in calls):
                    await self._keeper.refresh()
            except Exception as error:  # whatever it is, no caller may be left waiting
                for call in calls:
                    settle(call.answer, error)
                continue
            turn_ends = monotonic() + _TURN_S
            for call in calls:
                if monotonic() > turn_ends:
                    await asyncio.sleep(0)
                    turn_ends = monotonic() + _TURN_S
                try:
                    self._answer_or_wait(call)
                except Exception as error:
                    settle(call.answer, error)
        self._worker = None

    def _answer_or_wait(self, call: _Call) -> None:
        request, view = call.request, self._keeper.view_to_quote(self._registry.find(call.model))
        pricer, token = self._pricer(view, call.clients), view.token()
        volatility_bp = None if "volatility_bp" in view.turn.spare_keys else request.volatility_bp
        self._keeper.market_halts.see(view, volatility_bp, None)
        pricer.check(view, volatility_bp)
        if call.deadline is None or token != request.after or call.answer.done():
            settle(call.answer, pricer.offsets(view, token, volatility_bp))
            return
        weight = max(ceil(len(call.clients.names) / CLIENTS_PER_WAITING_CALL), 1)

        def expire() -> None:
            call.deadline = None
            change.cancel()

        wait = Wait(call.answer, call.deadline - monotonic(), expire, weight)
        change = self._keeper.changed(view)
        change.add_done_callback(partial(self._wake, call, wait))

    def _wake(self, call: _Call, wait: Wait, change: asyncio.Future[None]) -> None:
        """If the time is up, the answer says that nothing was missed, so the store is read."""
        wait.close()
        call.is_woken = not (change.cancelled() or change.exception())
        self._make_due(call)

    def _pricer(self, view: View, clients: ClientColumns) -> Pricer:
        pricer = self._pricers.get((view.policy, clients))
        if pricer is None:
            self._cached_clients += len(clients.names) + 100  # an empty list takes room too
            if self._cached_clients > _MAX_CACHED_CLIENTS:
                self._pricers, self._cached_clients = {}, 0
        if pricer is None or pricer.head != view.head or pricer.turn is not view.turn:
            pricer = self._pricers[view.policy, clients] = Pricer(view, clients)
        return pricer

    def _on_reload(self) -> None:
        self._pricers, self._cached_clients = {}, 0
        self._keeper.replica.changes.wake()
