"""The offsets route: every client's ladder without a mid, at once or when the book next changes."""

import asyncio
from functools import lru_cache
from sys import intern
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
_MAX_CACHED_BYTES = 100_000  # of one list of clients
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
    clients: Raw  # type: ignore[assignment]


_decode_half = json.Decoder(_HalfReadRequest).decode
_decode_clients = json.Decoder(Clients).decode
_check_numbers = QuoteNumbers().fill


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


def offsets_route(registry: Registry, keeper: Keeper) -> HotRoute:
    changes: set[asyncio.Future[None]] = set()  # those that are being waited for
    turn = asyncio.Lock()

    def wake_all() -> None:
        for change in changes:
            if not change.done():
                change.set_result(None)

    async def wait_for_change(view: BookView, seconds: float) -> bool:
        """False if the wait ended for another reason."""
        changes.add(change := keeper.changed(view))
        try:
            async with waiting(seconds):
                await change
                # One fill may wake hundreds of calls. They take turns with other requests, such
                # as trades, and so go on one at a time in each round of the event loop.
                async with turn:
                    await asyncio.sleep(0)
                return True
            return False
        finally:
            changes.discard(change)
            change.cancel()

    async def book_offsets(request: OffsetsRequest, model: str) -> Offsets:
        """Every client's offsets from the mid, as the book's quote would give them.

        With `after` and `wait_s`, it answers when `state` differs from `after`, or time is up.
        """
        given = request.clients
        clients = given if isinstance(given, ClientColumns) else ClientColumns(given)
        clock = asyncio.get_running_loop().time
        may_wait, deadline = request.wait_s > 0, clock() + request.wait_s
        while True:
            policy = registry.find(model)
            view = await or_503(keeper.view(policy, clients.names))
            if registry.get(model) is not policy:  # a reload came while the store was being read
                continue
            _check(policy, view, clients, request.volatility_bp)
            state = f"{policy.version}-{view.state}"
            if state != request.after or not may_wait:
                return _offsets(policy, view, clients, request.volatility_bp, state)
            may_wait = await wait_for_change(view, deadline - clock())

    registry.on_change.append(wake_all)
    path = f"{BOOK_PATH}/offsets"
    return HotRoute(
        path, book_offsets, OffsetsRequest, Offsets, _EXAMPLE, (404, 503), decode=_decode
    )


def _check(
    policy: Policy, view: BookView, clients: ClientColumns, volatility_bp: float | None
) -> None:
    """Price one client of each tier, so that a bad request is refused before it waits."""
    for tier, index in clients.first_of_tier.items():
        try:
            _check_numbers(policy, None, view.position, 0.0, volatility_bp, tier)
        except RequestError as error:
            if error.field == "tier":
                raise ProblemError.of(error).at(index) from None
            raise of_book(error, view.inventory, policy) from None


def _offsets(
    policy: Policy, view: BookView, clients: ClientColumns, volatility_bp: float | None, state: str
) -> Offsets:
    names, tiers, markups_bp = clients.names, clients.tiers, clients.markups_bp
    stored, now, terms = view.scores.get, view.time, view.terms
    if any(decay_rule(policy, tier) for tier in clients.first_of_tier):
        scores = [
            stored(name, NEW_CLIENT).at(now, policy, tier)
            for name, tier in zip(names, tiers, strict=True)
        ]
    else:
        scores = [stored(name, NEW_CLIENT).score for name in names]
    halts = [False] * len(names)
    if terms.names_clients or any(any(terms[tier, None]) for tier in clients.first_of_tier):
        own_terms = [terms[key] for key in zip(tiers, names, strict=True)]
        halts = [halted for halted, _ in own_terms]
        markups_bp = list(map(widened, markups_bp, [widen_bp for _, widen_bp in own_terms]))
    config, position = policy.table.config, view.position
    ladders = offsets_json(
        policy, position, volatility_bp, clients.json_names, scores, tiers, markups_bp, halts
    )
    return Offsets(
        policy.name,
        policy.version,
        state,
        view.sequence,
        view.inventory,
        config.tick,
        config.rounding,
        list(config.ladder.sizes),
        ladders,  # type: ignore[arg-type]  # already JSON
        getattr(position, "priced_inventory", None),
    )
