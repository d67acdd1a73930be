"""A dealer who quotes, decides and hedges through `Policy` alone, as the service does.

Calling `Policy.quote` for every candidate client would be slow. So the dealer first looks up an
upper bound on demand for the table's cell that its state is in, and dismisses the candidates above
that bound. A "place" numbers those cells by tier, score and inventory.
"""

from bisect import bisect
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from lastlook.errors import RequestError
from lastlook.policy import Policy, add_inventory
from lastlook.results import Side
from lastlook.tables.table import Floats, Table
from lastlook_precompute.backtest.crowd import MAX_LAYER, Candidates, Crowd, Period
from lastlook_precompute.backtest.hedger import HedgePlanner
from lastlook_precompute.backtest.ledger import Event
from lastlook_precompute.logs import SECOND_NS
from lastlook_precompute.simulate.clients import Indices

_USUAL_LAYER = 3  # the lowest layer of candidates drawn; a lower one is too soon outgrown

_Keywords = dict[str, Any]


class _DealerState(Struct, gc=False):
    since_ns: int
    inventory: float
    row: int
    scores: list[float]  # by tier
    cells: list[int]  # by tier: the first place of its score's cell. Add `row` for its place


class _Column(NamedTuple):
    tier: int
    name: str | None  # the tier's
    side: Side
    rung: int
    size: float
    signed_bp: float  # turns a share of the mid into bp in the dealer's favour
    latency_ms: float
    markout_bp: float


class Dealer:
    def __init__(self, table: Table, crowd: Crowd) -> None:
        config, tiers = table.config, table.by_tier.values()
        self._crowd, self._policy = crowd, Policy(table)
        self._market_keys = crowd.tape.market_keys
        sides: dict[Side, float] = {"bid": 1e4, "ask": -1e4}
        self._columns = [
            _Column(tier, name, side, rung, size, signed_bp, latency_ms, markout_bp)
            for tier, (name, own) in enumerate(config.by_tier.items())
            for side, signed_bp in sides.items()
            for rung, (size, latency_ms, markout_bp) in enumerate(
                zip(own.ladder.sizes, own.ladder.latency_ms, own.ladder.markout_bp, strict=True)
            )
        ]
        self._row_tops: list[float] = (table.inventory[1:] - config.inventory_step / 2).tolist()
        self._inner_scores: list[list[float]] = [tier.score[1:-1].tolist() for tier in tiers]
        self._rows = table.inventory.size
        counts = [(tier.score.size - 1) * self._rows for tier in tiers]
        self._first_cells = [0, *accumulate(counts[:-1])]
        self._volatilities_bp = table.volatility_bp
        self._rules, self._has_half_life = crowd.clients.rules, crowd.clients.has_half_life
        ceilings = [_ceilings(index, tier, crowd) for index, tier in enumerate(tiers)]
        lowest = crowd.lowest_layer.reshape(len(tiers), -1)
        heights = [(own / low).max(axis=2) for own, low in zip(ceilings, lowest, strict=True)]
        layers = np.ceil(np.log2(np.concatenate(heights, axis=1)))
        self._ceilings = np.concatenate(ceilings, axis=1)
        self._layers = np.clip(layers, _USUAL_LAYER, MAX_LAYER).astype(int)

    def start(self, seed: int, run: int) -> None:
        """Begin a run, with no inventory and scores of 0."""
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[run]))
        self._hedger = HedgePlanner(self._policy, self._crowd.tape, random)
        self.events: list[Event] = []
        self._states: list[_DealerState] = []
        self._move(-(2**62), 0.0, [0.0] * len(self._first_cells), self._first_cells)

    def trade(self, period: Period) -> None:
        """Meet one period's candidates, and draw more of them whenever a skew raises demand."""
        # Clients still see a state for one latency after it ends, so keep those states.
        seen_from_ns = period.span_ns[0] - int(self._crowd.latency_ns.max())
        seen = bisect(self._states, seen_from_ns, key=lambda state: state.since_ns) - 1
        del self._states[:seen]
        trailing_bp = self._crowd.tape.trailing_during(seen_from_ns, period.span_ns[1])
        layers = self._layers[np.unique(self._cell(trailing_bp))].max(axis=0).data  # by place
        layer = max(layers[cell + state.row] for state in self._states for cell in state.cells)
        candidates = period.candidates(layer)
        while not self._meet_all(candidates, period.span_ns[1], layer, layers):
            state = self._states[-1]
            layer = max(layers[cell + state.row] for cell in state.cells)
            candidates = period.candidates(layer)
            candidates = candidates[candidates["time_ns"] > state.since_ns]

    def _meet_all(
        self, candidates: Candidates, end_ns: int, layer: int, layers: memoryview
    ) -> bool:
        """Returns False early if a trade lifts demand above the candidates' `layer`."""
        ceilings, states, hedger = self._ceilings.ravel().data, self._states, self._hedger
        _, places, columns = self._ceilings.shape

        def is_covered() -> bool:
            now = states[-1]
            for cell in now.cells:  # noqa: SIM110 (a generator is slower for so few items)
                if layers[cell + now.row] > layer:
                    return False
            return True

        def hedge_until(time_ns: int) -> bool:
            while hedger.due_ns < time_ns:
                self._hedge()
                if not is_covered():
                    return False
            return True

        tiers, starts = np.divmod(candidates["column"], columns)
        if len(self._ceilings) > 1:
            starts += self._cell(candidates["then"]["volatility_bp"]) * places * columns
        fields = candidates["time_ns"], candidates["quote_ns"], tiers, starts, candidates["height"]
        rows = zip(*(field.tolist() for field in fields), strict=True)
        for index, (time_ns, quote_ns, tier, start, height) in enumerate(rows):
            if hedger.due_ns < time_ns and not hedge_until(time_ns):
                return False
            seen, age = states[-1], -1
            while seen.since_ns > quote_ns:
                age -= 1
                seen = states[age]
            if height < ceilings[start + (seen.cells[tier] + seen.row) * columns]:
                try:
                    self._meet(seen, *candidates.item(index))
                except RequestError as error:  # above its axis a policy refuses, unless it halts
                    if error.field != "volatility_bp":
                        raise
                if not is_covered():
                    return False
        return hedge_until(end_ns)

    def _meet(
        self,
        seen: _DealerState,
        time_ns: int,
        quote_ns: int,
        column: int,
        move_bin: int,
        height: float,
        width: float,
        market: tuple[float, ...],
        quote_market: tuple[float, ...],
    ) -> None:
        """Show a candidate the quote of one latency ago, and answer if it asks to trade on it."""
        tier, name, side, rung, size, signed_bp, latency_ms, markout_bp = self._columns[column]
        then: _Keywords = dict(zip(self._market_keys, quote_market, strict=True))
        score = self._scores(seen, quote_ns)[tier]
        ladder = self._policy.quote(inventory=seen.inventory, score=score, tier=name, **then)
        if (quote := getattr(ladder.levels[rung], side)) is None:
            return
        rounded_bp = signed_bp * (1 - quote.price / then["mid"])
        if height >= self._crowd.demand(column, move_bin, rounded_bp, width, score):
            return

        now: _Keywords = dict(zip(self._market_keys, market, strict=True))
        if "market_spread_bp" in now:  # a request carries the spread that priced its quote
            now["market_spread_bp"] = then["market_spread_bp"]
        state, mid = self._states[-1], now["mid"]
        scores = self._scores(state, time_ns).copy()
        decision = self._policy.validate(
            side,
            size,
            quote.price,
            inventory=state.inventory,
            score=scores[tier],
            quote_age_ms=latency_ms,
            tier=name,
            **now,
        )
        scores[tier] = decision.score
        # The other tiers keep their cells, whose ceilings allow for a score that decays.
        cells, cell = state.cells.copy(), bisect(self._inner_scores[tier], decision.score)
        cells[tier] = self._first_cells[tier] + cell * self._rows
        self._move(time_ns, decision.inventory, scores, cells)
        self._hedger.plan(time_ns, decision.inventory)
        volume = size * decision.accepted
        self.events.append(
            Event(
                time_ns,
                decision.inventory,
                tier,
                decision.score,
                requests=1,
                rejections=decision.reason == "slippage",
                other_rejections=decision.reason not in (None, "slippage"),
                volume=volume,
                edge=size * signed_bp * (1 - (decision.fill_price or mid) / mid),
                markout_cost=volume * markout_bp,
                tape_markout=volume * self._crowd.tape_markout_bp[column],
                improvement=size * decision.improvement_bp,
                adverse_bp=signed_bp * (1 - mid / then["mid"]),
            )
        )

    def _hedge(self) -> None:
        hedger, now = self._hedger, self._states[-1]
        time_ns, lot = hedger.due_ns, hedger.lot
        inventory = add_inventory(now.inventory, lot)
        self._move(time_ns, inventory, self._scores(now, time_ns), now.cells)
        if lot:
            self.events.append(Event(time_ns, inventory, hedged=abs(lot), hedging_cost=hedger.cost))
        hedger.plan(time_ns, inventory, after_hedge=bool(lot))

    def _move(self, since_ns: int, inventory: float, scores: list[float], cells: list[int]) -> None:
        row = bisect(self._row_tops, inventory)
        self._states.append(_DealerState(since_ns, inventory, row, scores, cells))

    def _scores(self, state: _DealerState, time_ns: int) -> list[float]:
        if not self._has_half_life:
            return state.scores
        seconds, rules = (time_ns - state.since_ns) / SECOND_NS, self._rules
        return [rule.waited(own, seconds) for rule, own in zip(rules, state.scores, strict=True)]

    def _cell(self, volatility_bp: Floats) -> Indices:
        return np.searchsorted(self._volatilities_bp[1:-1], volatility_bp)


def _ceilings(tier: int, table: Table, crowd: Crowd) -> Floats:
    """A tier's most demand by (volatility cell, place, column), at any spread and rounding."""
    clients, columns, tape = crowd.clients, crowd.clients.tier_columns, crowd.tape
    nodes = table.offset_bp.T.reshape(table.volatility_bp.size, table.score.size, -1, columns)
    widths, ceilings = np.array([*map(table.config.width_at, table.volatility_bp)]), []
    for low in range(max(len(nodes) - 1, 1)):
        # Demand follows the offset over the width, which is least at an end of each range.
        ends = slice(low, low + 2)
        margin_bp = np.tile(table.margin_bp.T[ends, None, None], 2)
        rest_bp = _least_over(nodes[ends] - margin_bp - crowd.rounding_bp, tape.width_span)
        least_bp = np.maximum((margin_bp + rest_bp).min(axis=0), tape.least_offset_bp)
        ceilings.append(clients.ceilings(tier, table, _least_over(least_bp, widths[ends])))
    return np.reshape(ceilings, (len(ceilings), -1, columns))


def _least_over(offset_bp: Floats, widths: Floats) -> Floats:
    """The least that an offset can be, when divided by a width between the first and the last."""
    return np.asarray(np.minimum(offset_bp / widths[0], offset_bp / widths[-1]))
