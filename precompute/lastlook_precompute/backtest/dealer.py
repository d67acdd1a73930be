"""A dealer who quotes and decides through `Policy` alone, as the service does."""

import math
from bisect import bisect
from typing import NamedTuple

import numpy as np

from lastlook.policy import Policy
from lastlook.results import Side, SideQuote
from lastlook.table import Floats, Table
from lastlook_precompute.backtest.crowd import MAX_LAYER, Candidate, Candidates, Crowd, Spell
from lastlook_precompute.backtest.ledger import Entry
from lastlook_precompute.logs.silences import DAY_NS
from lastlook_precompute.simulate.market import Indices

_USUAL_LAYER = 3  # starting lower would only mean more restarts


class _Position(NamedTuple):
    since_ns: int
    inventory: float
    score: float
    place: int  # of its (score cell, row) among the ceilings


class Dealer:
    def __init__(self, table: Table, crowd: Crowd) -> None:
        config = table.config
        self._crowd, self._policy, self._ladder = crowd, Policy(table), config.ladder
        self._row_tops: list[float] = (table.inventory + config.inventory_step / 2).tolist()
        self._inner_scores: list[float] = table.score[1:-1].tolist()
        self._volatilities_bp = table.volatility_bp
        self._has_axis = config.volatility_range_bp is not None
        self._decay_per_ns = crowd.clients.score_decay_per_day / DAY_NS
        # Most candidates are above these bounds on demand, and need no quote to be dismissed.
        self._ceilings = _ceilings(table, crowd)
        layers = np.ceil(np.log2((self._ceilings / crowd.lowest_layer).max(axis=2)))
        self._layers = np.clip(layers, _USUAL_LAYER, MAX_LAYER).astype(int)
        self.start()

    def start(self) -> None:
        """Begin a run, with no inventory and a score of 0."""
        self.entries: list[Entry] = []
        self._states = [self._state(-(2**62), 0.0, 0.0)]

    def trade(self, spell: Spell) -> None:
        # A state stays on clients' screens for one latency after it ends.
        seen_from_ns = spell.span_ns[0] - int(self._crowd.latency_ns.max())
        seen = bisect(self._states, seen_from_ns, key=lambda state: state.since_ns) - 1
        cells = np.unique(self._cell(self._crowd.feed.during(seen_from_ns, spell.span_ns[1])))
        layers: list[int] = self._layers[cells].max(axis=0).tolist()  # by place
        layer = max(layers[state.place] for state in self._states[seen:])
        candidates = spell.candidates(layer)
        while not self._meet_all(candidates, layer, layers):
            state = self._states[-1]
            layer = layers[state.place]
            candidates = spell.candidates(layer)
            candidates = candidates[candidates["time_ns"] > state.since_ns]

    def _meet_all(self, candidates: Candidates, layer: int, layers: list[int]) -> bool:
        """False if a trade cut this short, by lifting demand above the candidates' layer."""
        ceilings, states = self._ceilings.ravel().data, self._states
        _, places, columns = self._ceilings.shape
        starts = self._cell(candidates["quote_volatility_bp"]) * places * columns
        starts += candidates["column"]
        lists = candidates["quote_ns"].tolist(), starts.tolist(), candidates["height"].tolist()
        for index, (quote_ns, start, height) in enumerate(zip(*lists, strict=True)):
            age = -1
            while states[age].since_ns > quote_ns:
                age -= 1
            if height < ceilings[start + states[age].place * columns]:
                client = Candidate(*candidates.item(index))
                if quote := self._quote_hit(client, states[age]):
                    self._answer(client, quote)
                    if layers[states[-1].place] > layer:
                        return False
        return True

    def _quote_hit(self, client: Candidate, seen: _Position) -> SideQuote | None:
        """The quote of one latency ago, if the client wants to trade on it."""
        volatility_bp = client.quote_volatility_bp if self._has_axis else None
        if volatility_bp is not None and (
            max(volatility_bp, client.volatility_bp) > self._volatilities_bp[-1]
        ):
            return None  # the policy refuses to price
        score = self._score(seen, client.quote_ns)
        ladder = self._policy.quote(client.quote_mid, seen.inventory, score, volatility_bp)
        is_ask, rung = divmod(client.column, len(ladder.levels))
        quote = ladder.levels[rung].ask if is_ask else ladder.levels[rung].bid
        if quote is None:
            return None
        rounded_bp = (-1e4 if is_ask else 1e4) * (1 - quote.price / client.quote_mid)
        clients, lean = self._crowd.clients, self._crowd.leans[client.column]
        demand = float(clients.intensity(client.column, rounded_bp, score))
        if lean.varies:
            demand *= lean.share(client.move_bin, clients.toxicity(client.column, rounded_bp))
        return quote if client.height < demand else None

    def _answer(self, client: Candidate, quote: SideQuote) -> None:
        is_ask, rung = divmod(client.column, len(self._ladder.sizes))
        side: Side = "ask" if is_ask else "bid"
        size, now, signed_bp = self._ladder.sizes[rung], self._states[-1], -1e4 if is_ask else 1e4
        decision = self._policy.validate(
            side,
            size,
            quote.price,
            client.mid,
            now.inventory,
            self._score(now, client.time_ns),
            quote_age_ms=self._ladder.latency_ms[rung],
            volatility_bp=client.volatility_bp if self._has_axis else None,
        )
        self._states.append(self._state(client.time_ns, decision.inventory, decision.score))
        self.entries.append(
            Entry(
                client.time_ns,
                decision.inventory,
                decision.score,
                edge=size * signed_bp * (1 - (decision.fill_price or client.mid) / client.mid),
                improvement=size * decision.improvement_bp,
                mark_bp=signed_bp * (client.mid / client.quote_mid - 1),
                rejected=decision.reason == "slippage",
                refused=decision.reason not in (None, "slippage"),
            )
        )

    def _state(self, since_ns: int, inventory: float, score: float) -> _Position:
        cell, row = bisect(self._inner_scores, score), bisect(self._row_tops, inventory)
        return _Position(since_ns, inventory, score, cell * len(self._row_tops) + row)

    def _score(self, state: _Position, time_ns: int) -> float:
        return state.score * math.exp(-self._decay_per_ns * (time_ns - state.since_ns))

    def _cell(self, volatility_bp: Floats) -> Indices:
        return np.searchsorted(self._volatilities_bp[1:-1], volatility_bp)


def _ceilings(table: Table, crowd: Crowd) -> Floats:
    """By (volatility cell, place, column), whichever way a price is rounded."""
    columns = crowd.lowest_layer.size
    nodes = table.offset_bp.T.reshape(table.volatility_bp.size, table.score.size, -1, columns)
    cells = np.minimum(nodes[:-1], nodes[1:]) if len(nodes) > 1 else nodes
    ceilings = [crowd.clients.ceilings(cell - crowd.rounding_bp, table.score) for cell in cells]
    return np.reshape(ceilings, (len(cells), -1, columns))
