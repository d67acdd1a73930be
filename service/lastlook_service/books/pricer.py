"""A list of clients, and their offsets in one book."""

from array import array
from collections.abc import Sequence
from math import nan
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, Struct, json

from lastlook.errors import RequestError
from lastlook.policy import Policy, check_markup, client_offsets
from lastlook_service.books.bodies import Client
from lastlook_service.books.controls import Effects, widened
from lastlook_service.books.state import decay_rule
from lastlook_service.books.view import View
from lastlook_service.http.problems import ProblemError
from lastlook_service.tables.quote_json import offsets_json
from lastlook_service.tables.schemas import Body, Markup, Tier

MAX_CLIENTS = 5000
_MAX_VERSIONS = 64  # for which one list of clients remembers its tiers

Placed = tuple[list[str | None], dict[str | None, int]]  # and the index of each tier's first client


class StreamedClient(Body):
    """A client to whom prices are streamed."""

    client: Client
    tier: Tier = None
    markup_bp: Markup = 0.0


Clients = Annotated[
    list[StreamedClient], Meta(description='[{"client": "acme"}, …]', max_length=MAX_CLIENTS)
]


class ClientOffsets(Struct):
    """One client's distances from the mid, by size. Null is a side that is not quoted.

    With `[market]` they are at its usual spread, and the other keys take them to any other.
    """

    client: str
    bid_offset_bp: list[float | None]
    ask_offset_bp: list[float | None]
    margin_bp: list[float] | None = None
    min_spread_bp: float | None = None
    min_offset_bp: float | None = None


class MarketTerms(Struct):
    """How the width follows the market's spread. Nothing is quoted above `halt_spread_bp`."""

    spread_bp: float
    follow: float
    halt_spread_bp: float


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
    market: MarketTerms | None = None
    arm: str | None = None


class ClientColumns:
    """A request's clients as lists by key, which is how the offsets are computed."""

    def __init__(self, clients: list[StreamedClient]) -> None:
        self.names = tuple(each.client for each in clients)
        self.json_names = [json.encode(name) for name in self.names]
        self.given_tiers = [each.tier for each in clients]
        self.markups_bp = array("d", [each.markup_bp for each in clients])
        self._placed: dict[tuple[str, frozenset[str]], Placed] = {}  # by table and spare tiers
        for index, each in enumerate(clients):
            try:
                check_markup("markup_bp", each.markup_bp)
            except RequestError as error:
                raise ProblemError.of(error).at(index) from None

    def tiers_under(self, policy: Policy, spare: frozenset[str]) -> Placed:
        """Each client's tier, as given or else from the table."""
        if (placed := self._placed.get((policy.version, spare))) is None:
            tiers: list[str | None] = []
            try:
                for name, tier in zip(self.names, self.given_tiers, strict=True):
                    tiers.append(policy.tier_of(name) if tier is None or tier in spare else tier)
            except RequestError as error:
                raise ProblemError.of(error).at(len(tiers)) from None
            firsts = {tier: tiers.index(tier) for tier in dict.fromkeys(tiers)}
            if len(self._placed) == _MAX_VERSIONS:
                self._placed.clear()
            placed = self._placed[policy.version, spare] = tiers, firsts
        return placed


class Pricer:
    """Prices one list of clients in one book, until its next entry or slot.

    Scores and controls are looked up once. In a portfolio most changes are fills in other pairs,
    which move nothing but the position.
    """

    def __init__(self, view: View, clients: ClientColumns) -> None:
        self.head, self.turn, self._clients = view.head, view.turn, clients
        self._checked_at_bp: float | None = nan  # the volatility that last passed `check`
        self._effects: Effects | None = None
        self._scored_at, self._decay_per_s = view.time, None
        self._tiers, self._first_of_tier = clients.tiers_under(view.policy, view.turn.spare_tiers)
        self._margin_scales = array("d", [1.0]) * len(clients.names)
        if scales := view.turn.scales:
            self._margin_scales = array("d", [scales.get(tier, 1.0) for tier in self._tiers])
        stored = [*map(view.scores.__getitem__, clients.names)]
        rules = {tier: decay_rule(view.policy, tier) for tier in self._first_of_tier}
        if any(rules.values()):
            rates = {tier: rule.decay_per_s if rule else 0.0 for tier, rule in rules.items()}
            self._decay_per_s = np.array([rates[tier] for tier in self._tiers])
            by_client = zip(stored, self._tiers, strict=True)
            scores = [each.at(view.time, view.policy, tier) for each, tier in by_client]
        else:
            scores = [each.score for each in stored]
        self._scores = array("d", scores)

    def check(self, view: View, volatility_bp: float | None) -> None:
        """Price one client of each tier, so that a bad request is refused before it waits."""
        if volatility_bp == self._checked_at_bp:
            return
        policy, zero, one = view.policy, array("d", [0.0]), array("d", [1.0])
        try:
            client_offsets(policy, view.held, volatility_bp, zero[:0], zero[:0], [], [], zero[:0])
        except RequestError as error:
            raise view.reworded(error) from None
        for tier, index in self._first_of_tier.items():
            try:
                client_offsets(policy, view.held, volatility_bp, zero, zero, [tier], [False], one)
            except RequestError as error:
                raise ProblemError.of(error).at(index) from None
        self._checked_at_bp = volatility_bp

    def offsets(self, view: View, token: str, volatility_bp: float | None) -> Offsets:
        policy, clients = view.policy, self._clients
        if view.effects is not self._effects:
            self._look_up_controls(view)
        scores: Any = self._scores
        if self._decay_per_s is not None:
            waited_s = max((view.time - self._scored_at).total_seconds(), 0.0)
            scores = np.exp(-waited_s * self._decay_per_s) * scores
        columns = scores, self._markups_bp, self._tiers, self._halts, self._margin_scales
        offsets_bp = client_offsets(policy, view.held, volatility_bp, *columns)
        config = policy.table.config
        sizes, market = config.sizes, config.market
        return Offsets(
            policy.name,
            policy.version,
            token,
            view.head.sequence,
            view.head.inventory,
            config.tick,
            config.rounding,
            list(sizes),
            offsets_json(clients.json_names, offsets_bp, len(sizes)),  # type: ignore[arg-type]
            getattr(view.held, "priced_inventory", None),
            MarketTerms(market.spread_bp, market.follow, market.halt_spread_bp) if market else None,
            view.turn.arm,
        )

    def _look_up_controls(self, view: View) -> None:
        clients, self._effects = self._clients, view.effects
        self._halts = [False] * len(clients.names)
        self._markups_bp: Sequence[float] = clients.markups_bp
        if view.state.controls.by_target:
            effects = [*map(view.controls_on, clients.names, self._tiers, clients.given_tiers)]
            self._halts = [halted for halted, _, _ in effects]
            widenings_bp = [widen_bp for _, widen_bp, _ in effects]
            self._markups_bp = array("d", map(widened, clients.markups_bp, widenings_bp))
