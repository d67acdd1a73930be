"""The offsets route: every client's ladder without a mid, at once or when the book next changes."""

import asyncio
from functools import lru_cache
from math import ceil
from sys import intern
from time import monotonic
from typing import Annotated, Literal

from msgspec import Meta, Raw, Struct, json

from lastlook.errors import RequestError
from lastlook.policy import Policy, QuoteNumbers, check_markup
from lastlook_service.books.controls import widened
from lastlook_service.books.keeper import BookView, Keeper
from lastlook_service.books.ledger import NEW_CLIENT, decay_rule, of_book
from lastlook_service.books.routes import BOOK_PATH, or_503
from lastlook_service.books.schemas import Client
from lastlook_service.http.front import HotRoute
from lastlook_service.http.problems import ProblemError
from lastlook_service.http.waiting import MAX_WAIT_S, waiting
from lastlook_service.tables.quote_json import offsets_json
from lastlook_service.tables.registry import Registry
from lastlook_service.tables.schemas import Body, Markup, Tier, Volatility

MAX_CLIENTS = 5000
CLIENTS_PER_WAITING_CALL = 500  # a longer list counts as several calls, which bounds the memory
_MAX_CACHED_BYTES = 100_000  # of one list of clients
_MAX_CACHED_CLIENTS = 200_000  # over all books and lists
_EXAMPLE = {"clients": [{"client": "acme", "markup_bp": 0.2}, {"client": "zenith"}]}

After = Annotated[str | None, Meta(description="the `state` of your last answer, in quotes")]
Wait = Annotated[
    float, Meta(description=f"the most seconds to wait, up to {MAX_WAIT_S}", ge=0, le=MAX_WAIT_S)
]


class StreamedClient(Body):
    """A client to whom prices are streamed."""

    client: Client
    tier: Tier = None
    markup_bp: Markup = 0.0


Clients = Annotated[
    list[StreamedClient], Meta(description='[{"client": "acme"}, …]', max_length=MAX_CLIENTS)
]


class OffsetsRequest(Body):
    """Whose offsets to give, and whether to wait for a change first."""

    clients: Clients
    volatility_bp: Volatility = None
    after: After = None
    wait_s: Wait = 0.0


class ClientOffsets(Struct):
    """One client's distances from the mid, by size. Null is a side that is not quoted."""

    client: str
    bid_offset_bp: list[float | None]
    ask_offset_bp: list[float | None]


class Offsets(Struct, omit_defaults=True):
    """All that is needed to turn a mid into prices. A portfolio's pair has `priced_inventory`."""

    model: str
    version: str
    state: str
    sequence: int
    inventory: float
    tick: float
    rounding: Literal["nearest", "outward"]
    sizes: list[float]
    clients: list[ClientOffsets]
    priced_inventory: float | None = None


class ClientColumns:
    """A request's clients as lists by key, which is how the offsets are computed."""

    def __init__(self, clients: list[StreamedClient]) -> None:
        self.names = tuple(each.client for each in clients)
        self.json_names = [json.encode(name) for name in self.names]
        self.tiers = [each.tier and intern(each.tier) for each in clients]
        self.markups_bp = [each.markup_bp for each in clients]
        self.first_of_tier: dict[str | None, int] = {}  # an index
        for index, each in enumerate(clients):
            self.first_of_tier.setdefault(each.tier, index)
            try:
                check_markup("markup_bp", each.markup_bp)
            except RequestError as error:
                raise ProblemError.of(error).at(index) from None


class _HalfReadRequest(OffsetsRequest):
    """A request whose clients are still JSON text, which serves as the key of a cache."""

    clients: Raw  # type: ignore[assignment]


_decode_half = json.Decoder(_HalfReadRequest).decode
_decode_clients = json.Decoder(Clients).decode
_numbers = QuoteNumbers()


@lru_cache(maxsize=128)
def _cached_columns(text: bytes) -> ClientColumns:
    return ClientColumns(_decode_clients(text))


def _decode(body: bytes) -> OffsetsRequest:
    """A gateway sends the same clients in every call, and parsing them costs more than pricing."""
    request = _decode_half(body)
    text = bytes(request.clients)
    read = _cached_columns if len(text) <= _MAX_CACHED_BYTES else _decode_clients
    request.clients = read(text)  # type: ignore[assignment]
    return request


class Pricer:
    """Prices one list of clients in one book. Their scores and controls are looked up only once.

    In a portfolio most changes are fills in other pairs, which move nothing but the position.
    """

    def __init__(self, policy: Policy, clients: ClientColumns, view: BookView) -> None:
        self._policy, self._clients = policy, clients
        self.view, self.state = view, f"{policy.version}-{view.state}"
        stored = [view.scores.get(name, NEW_CLIENT) for name in clients.names]
        self._scores = [each.score for each in stored]
        rules = {tier: decay_rule(policy, tier) for tier in clients.first_of_tier}
        self._decaying = [
            (index, rule.waited, each.score, each.time)
            for index, each in enumerate(stored)
            if each.score and (rule := rules[clients.tiers[index]])
        ]
        terms = [view.terms[key] for key in zip(clients.tiers, clients.names, strict=True)]
        self._halts = [halted for halted, _ in terms]
        self._markups_bp = list(map(widened, clients.markups_bp, [widen for _, widen in terms]))

    def move_to(self, view: BookView) -> bool:
        """Take a later view of the book, unless that has other entries or controls."""
        if is_same := view.head == self.view.head and view.terms is self.view.terms:
            self.view, self.state = view, f"{self._policy.version}-{view.state}"
        return is_same

    def check(self, volatility_bp: float | None) -> None:
        """Price one client of each tier, so that a bad request is refused before it waits."""
        for tier, index in self._clients.first_of_tier.items():
            try:
                _numbers.hold(self._policy, self.view.position, volatility_bp)
                _numbers.fill_offsets(0.0, tier, 0.0, False)
            except RequestError as error:
                if error.field == "tier":
                    raise ProblemError.of(error).at(index) from None
                raise of_book(error, self.view.inventory, self._policy) from None

    def offsets(self, volatility_bp: float | None) -> Offsets:
        policy, view, clients, now = self._policy, self.view, self._clients, self.view.time
        for index, waited, score, time in self._decaying:  # as `Score.at` does, but faster
            self._scores[index] = waited(score, max((now - time).total_seconds(), 0.0))
        columns = clients.json_names, self._scores, clients.tiers, self._markups_bp, self._halts
        config = policy.table.config
        return Offsets(
            policy.name,
            policy.version,
            self.state,
            view.sequence,
            view.inventory,
            config.tick,
            config.rounding,
            list(config.ladder.sizes),
            offsets_json(policy, view.position, volatility_bp, *columns),  # type: ignore[arg-type]
            getattr(view.position, "priced_inventory", None),
        )


class OffsetsRoute:
    def __init__(self, registry: Registry, keeper: Keeper) -> None:
        self._registry, self._keeper = registry, keeper
        self._pricers: dict[tuple[Policy, ClientColumns], Pricer] = {}
        self._cached_clients = 0
        self._changes: set[asyncio.Future[None]] = set()  # those that calls are waiting for
        self._turn = asyncio.Lock()
        registry.on_change.append(self._on_reload)
        path, handler = f"{BOOK_PATH}/offsets", self.book_offsets
        self.route = HotRoute(
            path, handler, OffsetsRequest, Offsets, _EXAMPLE, (404, 503), decode=_decode
        )

    async def book_offsets(self, request: OffsetsRequest, model: str) -> Offsets:
        """Every client's offsets from the mid, as the book's quote would give them.

        With `after` and `wait_s`, it answers when `state` differs from `after`, or time is up.
        """
        given = request.clients
        clients = given if isinstance(given, ClientColumns) else ClientColumns(given)
        may_wait, deadline = request.wait_s > 0, monotonic() + request.wait_s
        weight = max(ceil(len(clients.names) / CLIENTS_PER_WAITING_CALL), 1)
        # A caller that has our last answer can start to wait without a read of the store.
        pricer = self._pricers.get((self._registry.find(model), clients))
        if not (may_wait and pricer and pricer.state == request.after):
            pricer = await self._read(model, clients)
        while True:
            pricer.check(request.volatility_bp)
            if not may_wait or pricer.state != request.after:
                return pricer.offsets(request.volatility_bp)
            may_wait = await self._wait_for_change(pricer.view, deadline - monotonic(), weight)
            pricer = await self._read(model, clients)

    async def _read(self, model: str, clients: ClientColumns) -> Pricer:
        policy = self._registry.find(model)
        pricer = self._pricers.get((policy, clients))
        if not (pricer and pricer.move_to(await or_503(self._keeper.view(policy)))):
            pricer = Pricer(policy, clients, await or_503(self._keeper.view(policy, clients.names)))
            self._keep((policy, clients), pricer)
        is_reloaded = self._registry.get(model) is not policy  # while the store was being read
        return await self._read(model, clients) if is_reloaded else pricer

    def _keep(self, key: tuple[Policy, ClientColumns], pricer: Pricer) -> None:
        if key not in self._pricers:
            self._cached_clients += len(key[1].names) + 100  # an empty list takes room too
        if self._cached_clients > _MAX_CACHED_CLIENTS:
            self._pricers, self._cached_clients = {}, 0
        else:
            self._pricers[key] = pricer

    async def _wait_for_change(self, view: BookView, seconds: float, weight: int) -> bool:
        """False if the time ran out first, the caller went, or the server is stopping."""
        self._changes.add(change := self._keeper.changed(view))
        try:
            async with waiting(seconds, weight):
                await change
                # One fill may wake hundreds of calls. They go on one at a time, each in its own
                # round of the event loop, so that they do not hold up a trade.
                async with self._turn:
                    await asyncio.sleep(0)
                return True
            return False
        finally:
            self._changes.discard(change)
            change.cancel()

    def _on_reload(self) -> None:
        self._pricers, self._cached_clients = {}, 0
        for change in self._changes:
            if not change.done():
                change.set_result(None)
