"""A dealer who quotes, decides and hedges through `Policy` alone, as the service does.

Calling `Policy.quote` for every candidate client would be slow. So the dealer first looks up an
upper bound on demand for the table's cell that its state is in, and dismisses the candidates above
that bound. A "place" numbers those cells by tier, score and inventory.

Where there is a C compiler, Cython builds this file with the types in dealer.pxd.
"""

from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate
from math import exp
from typing import Any

import numpy as np

from lastlook.errors import RequestError
from lastlook.policy import Policy, add_inventory
from lastlook.results import Side
from lastlook.tables.table import Floats, Table
from lastlook_precompute.backtest.crowd import FIRST_LAYER, MAX_LAYER, Candidates, Crowd, Period
from lastlook_precompute.backtest.hedger import HedgePlanner
from lastlook_precompute.backtest.ledger import Event
from lastlook_precompute.logs import SECOND_NS
from lastlook_precompute.simulate.clients import MAX_EXPONENT, Indices


class _DealerState:
    since_ns: int
    inventory: float
    row: int
    scores: list[float]  # by tier
    cells: list[int]  # by tier: the first place of its score's cell. Add `row` for its place


class _Column:
    """The clients of one tier, side and size."""

    def __init__(self, crowd: Crowd, names: list[str | None], index: int) -> None:
        clients = self._clients = crowd.clients
        self._index, self._tilt = index, crowd.tilts[index]
        self.tier: int = clients.tier.item(index)
        self.name, self.rung = names[self.tier], index % (clients.tier_columns // 2)
        self.side: Side = "bid" if clients.sign[index] > 0 else "ask"
        self.signed_bp: float = 1e4 * clients.sign.item(index)  # a share of the mid, to our gain
        self.size: float = clients.size.item(index)
        self.latency_ms: float = clients.latency_ms.item(index)
        self.markout_bp: float = clients.markout_bp.item(index)
        self.tape_markout_bp = crowd.tape_markout_bp[index]
        self._most: float = clients.requests_per_day.item(index)
        self._sensitivity: float = clients.price_sensitivity.item(index)
        self._half_demand_bp: float = clients.half_demand_bp.item(index)
        self._flow_decay: float = clients.flow_decay.item(index)
        self._logistic: float = clients.logistic.item(index)  # 1 or 0
        self._varies = self._tilt.varies

    def demand(self, move_bin: int, offset_bp: float, width: float, score: float) -> float:
        """Requests a day, as `Requesters.intensity` gives them, without NumPy's overhead."""
        fall = self._sensitivity * (offset_bp / width - self._half_demand_bp)
        fall = exp(max(-MAX_EXPONENT, min(fall, MAX_EXPONENT)))
        demand = self._most * exp(-self._flow_decay * score) / (self._logistic + fall)
        if self._varies:
            demand *= self._tilt.share(move_bin, self._clients.toxicity(self._index, offset_bp))
        return demand


class _Queue:
    """The fields of some candidates, each of which can be read without NumPy's overhead."""

    def __init__(self, candidates: Candidates, tiers: Indices, starts: Indices) -> None:
        field: dict[str, Any] = {n: candidates[n].data for n in candidates.dtype.names or ()}
        self.time_ns, self.quote_ns = field["time_ns"], field["quote_ns"]
        self.column, self.move_bin = field["column"], field["move_bin"]
        self.height, self.width = field["height"], field["width"]
        self.mid, self.volatility_bp = field["mid"], field["volatility_bp"]
        self.quote_mid, self.quote_volatility_bp = field["quote_mid"], field["quote_volatility_bp"]
        self.market_spread_bp = field["market_spread_bp"]
        self.tier: Sequence[int] = tiers.data
        self.start: Sequence[int] = starts.data  # in the ceilings, for the first place


class Dealer:
    def __init__(self, table: Table, crowd: Crowd) -> None:
        config, tiers = table.config, table.by_tier.values()
        self._crowd, self._policy = crowd, Policy(table)
        self._has_axis, self._has_market = bool(config.volatility_range_bp), bool(config.market)
        self._columns = [_Column(crowd, list(table.by_tier), n) for n in range(len(crowd.tilts))]
        self._row_tops: list[float] = (table.inventory[1:] - config.inventory_step / 2).tolist()
        self._inner_scores: list[list[float]] = [tier.score[1:-1].tolist() for tier in tiers]
        self._rows = table.inventory.size
        counts = [(tier.score.size - 1) * self._rows for tier in tiers]
        self._first_cells = [0, *accumulate(counts[:-1])]
        self._volatilities_bp = table.volatility_bp
        self._rules, self._has_half_life = crowd.clients.rules, crowd.clients.has_half_life
        ceilings = [_ceilings(index, tier, crowd) for index, tier in enumerate(tiers)]
        flat = crowd.flat_demand.reshape(len(tiers), -1)
        heights = [(own / low).max(axis=2) for own, low in zip(ceilings, flat, strict=True)]
        layers = np.ceil(np.log2(np.concatenate(heights, axis=1)))
        self._ceilings = np.concatenate(ceilings, axis=1)
        self._layers = np.clip(layers, FIRST_LAYER, MAX_LAYER).astype(np.int64)

    def start(self, seed: int, run: int) -> None:
        """Begin a run, with no inventory and scores of 0."""
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[run]))
        self._hedger = HedgePlanner(self._policy, self._crowd.tape, random)
        self._hedge_ns = self._hedger.due_ns
        self.events: list[Event] = []
        self._states: list[_DealerState] = []
        self._move(-(2**62), 0.0, [0.0] * len(self._first_cells), self._first_cells)

    def trade(self, period: Period) -> None:
        """Meet one period's candidates, and draw more of them whenever a skew raises demand."""
        # Clients still see a state for one latency after it ends, so keep those states.
        seen_from_ns = period.span_ns[0] - int(self._crowd.latency_ns.max())
        del self._states[: self._seen_at(seen_from_ns)]
        trailing_bp = self._crowd.tape.trailing_during(seen_from_ns, period.span_ns[1])
        cells = self._cell(np.array([trailing_bp.min(), trailing_bp.max()]))
        self._layer_by_place = self._layers[cells[0] : cells[1] + 1].max(axis=0).data
        layer = max([self._layer_for(state) for state in self._states])
        candidates = period.candidates(layer)
        while not self._meet_all(candidates, period.span_ns[1], layer):
            candidates = period.candidates(layer := self._layer_for(self._now))
            met = np.searchsorted(candidates["time_ns"], self._now.since_ns, side="right")
            candidates = candidates[met:]

    def _meet_all(self, candidates: Candidates, end_ns: int, layer: int) -> bool:
        """Returns False early if a trade lifts demand above the candidates' `layer`."""
        ceilings, (_, places, columns) = self._ceilings.ravel().data, self._ceilings.shape
        tiers, starts = np.divmod(candidates["column"], columns)
        if len(self._ceilings) > 1:
            starts += self._cell(candidates["quote_volatility_bp"]) * places * columns
        queue = _Queue(candidates, tiers, starts)
        for index in range(len(candidates)):
            if not self._hedge_until(queue.time_ns[index], layer):
                return False
            seen = self._now
            if seen.since_ns > queue.quote_ns[index]:
                seen = self._states[self._seen_at(queue.quote_ns[index])]
            cell = seen.cells[queue.tier[index]]
            if queue.height[index] < ceilings[queue.start[index] + (cell + seen.row) * columns]:
                try:
                    self._meet(seen, queue, index)
                except RequestError as error:  # above its axis a policy refuses, unless it halts
                    if error.field != "volatility_bp":
                        raise
                if self._layer_for(self._now) > layer:
                    return False
        return self._hedge_until(end_ns, layer)

    def _meet(self, seen: _DealerState, queue: _Queue, index: int) -> None:
        """Show a candidate the quote of one latency ago, and answer if it asks to trade on it."""
        own, quote_mid = self._columns[queue.column[index]], queue.quote_mid[index]
        score = self._scores(seen, queue.quote_ns[index])[own.tier]
        spread_bp = queue.market_spread_bp[index] if self._has_market else None
        level = self._policy.quote(
            quote_mid,
            seen.inventory,
            score,
            queue.quote_volatility_bp[index] if self._has_axis else None,
            market_spread_bp=spread_bp,
            tier=own.name,
        ).levels[own.rung]
        quote = level.bid if own.signed_bp > 0 else level.ask
        if quote is None:
            return
        price = quote.price
        rounded_bp = own.signed_bp * (1 - price / quote_mid)
        if queue.height[index] < own.demand(
            queue.move_bin[index], rounded_bp, queue.width[index], score
        ):
            self._answer(own, price, queue, index)

    def _answer(self, own: _Column, price: float, queue: _Queue, index: int) -> None:
        time_ns, mid, tier = queue.time_ns[index], queue.mid[index], own.tier
        scores, cells = self._scores(self._now, time_ns).copy(), self._now.cells.copy()
        decision = self._policy.validate(
            own.side,
            own.size,
            price,
            mid,
            self._now.inventory,
            scores[tier],
            own.latency_ms,
            queue.volatility_bp[index] if self._has_axis else None,
            market_spread_bp=queue.market_spread_bp[index] if self._has_market else None,
            tier=own.name,
        )
        inventory, reason, scores[tier] = decision.inventory, decision.reason, decision.score
        # The other tiers keep their cells, whose ceilings allow for a score that decays.
        cell = bisect(self._inner_scores[tier], scores[tier])
        cells[tier] = self._first_cells[tier] + cell * self._rows
        self._move(time_ns, inventory, scores, cells)
        self._plan(time_ns, inventory, False)
        volume, fill_price = own.size if reason is None else 0.0, decision.fill_price or mid
        self.events.append(
            Event(
                time_ns,
                inventory,
                tier,
                scores[tier],
                requests=1,
                rejections=reason == "slippage",
                other_rejections=reason is not None and reason != "slippage",
                volume=volume,
                edge=own.size * own.signed_bp * (1 - fill_price / mid),
                markout_cost=volume * own.markout_bp,
                tape_markout=volume * own.tape_markout_bp,
                improvement=own.size * decision.improvement_bp,
                adverse_bp=own.signed_bp * (1 - mid / queue.quote_mid[index]),
            )
        )

    def _hedge_until(self, end_ns: int, layer: int) -> bool:
        """Returns False early, as `_meet_all` does."""
        while self._hedge_ns < end_ns:
            time_ns, lot, inventory = self._hedge_ns, self._hedger.lot, self._now.inventory
            if lot:
                inventory, cost = add_inventory(inventory, lot), self._hedger.cost
                self._move(time_ns, inventory, self._scores(self._now, time_ns), self._now.cells)
                self.events.append(Event(time_ns, inventory, hedged=abs(lot), hedging_cost=cost))
            self._plan(time_ns, inventory, lot != 0)
            if self._layer_for(self._now) > layer:
                return False
        return True

    def _plan(self, time_ns: int, inventory: float, after_hedge: bool) -> None:
        self._hedger.plan(time_ns, inventory, after_hedge)
        self._hedge_ns = self._hedger.due_ns

    def _move(self, since_ns: int, inventory: float, scores: list[float], cells: list[int]) -> None:
        self._now = now = _DealerState()
        now.since_ns, now.inventory, now.scores, now.cells = since_ns, inventory, scores, cells
        now.row = bisect(self._row_tops, inventory)
        self._states.append(now)

    def _seen_at(self, time_ns: int) -> int:
        """The index of the state that held then, which is seldom far back."""
        index, state = len(self._states) - 1, self._now
        while state.since_ns > time_ns:
            index -= 1
            state = self._states[index]
        return index

    def _layer_for(self, state: _DealerState) -> int:
        """The layer of candidates that covers this state's demand."""
        layer = 0
        for cell in state.cells:
            layer = max(layer, self._layer_by_place[cell + state.row])
        return layer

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
