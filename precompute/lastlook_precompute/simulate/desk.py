"""A desk's stored tables at their configs' volatility, read for many paths at once.

A desk has one pair or several. The tiers of all its pairs are numbered in one sequence. A position
is a whole number of its pair's inventory steps.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lastlook.config.model import MINUTES_PER_DAY
from lastlook.config.protocols import PROTOCOLS
from lastlook.config.score import ScoreRule
from lastlook.tables.group import AnyTable
from lastlook.tables.table import Floats, Table
from lastlook_precompute.simulate.clients import (
    Flags,
    Indices,
    MarkSampler,
    Requesters,
    in_steps,
    pick,
    shared,
)
from lastlook_precompute.simulate.risk import PositionRisk

_FIRM_BP = 1e9  # stands for an infinite tolerance, which could not be interpolated


class AxisPlace(NamedTuple):
    """Where the inventories that are priced lie on the tables' axes, by (pair, path)."""

    steps: Indices | Floats
    row: Indices  # the node at or below
    across: Floats | None  # the way to the next node, from 0 to 1; None if always on a node


class SimulatedDesk:
    """The stored controls, and a way to draw the next request without stepping through time.

    Requests are drawn by thinning. Candidates arrive at a ceiling that holds for a whole cell of
    the table's grid, and each is kept with probability intensity / ceiling. That is exact, even
    while the score decays, and prices one column where a direct draw would price them all.
    """

    def __init__(self, source: AnyTable, apart: Sequence[Table] = ()) -> None:
        """`apart` replaces a portfolio's tables with its pairs solved alone."""
        self.table, tables = source, apart or source.tables
        self.portfolio = portfolio = None if isinstance(source, Table) else source.config
        self.configs = configs = [table.config for table in tables]
        self.clients = clients = Requesters(*configs)
        self.marks, self.risk = MarkSampler(clients), PositionRisk(tables, portfolio)
        self.hedging = {pair: own.hedging for pair, own in enumerate(configs) if own.hedging}
        self._step = np.array([[config.inventory_step] for config in configs])
        self.move = np.rint(clients.sign * clients.size / self._step[clients.pair, 0]).astype(int)
        improves = [PROTOCOLS[tier.protocol].improves for tier in clients.tiers]
        self._kept_beyond_tolerance_bp = shared(np.where(improves, 0.0, np.inf))
        self._nodes, self._columns = list(map(in_steps, tables)), clients.tier_columns
        self._limit_steps = np.array([nodes[-1] for nodes in self._nodes])[clients.pair]
        self._is_on_nodes = portfolio is None and tables[0].is_even
        self._hedge_rates = {
            pair: rates[:, table.summaries.index(table.summary)].copy()
            for pair, table in enumerate(tables)
            if (rates := table.hedge_millions_per_minute) is not None
        }

        # Each of these three arrays holds the tiers end to end, each by (score, row, column).
        tiers = [tier for table in tables for tier in table.by_tier.values()]
        parts = zip(*(self._cells(index, tier) for index, tier in enumerate(tiers)), strict=True)
        self._offsets, self._tolerances, self._summed_ceilings = (
            np.concatenate(arrays, axis=None) for arrays in parts
        )
        self._scores = [tier.score for tier in tiers]
        self._score_places = [np.arange(tier.score.size, dtype=float) for tier in tiers]
        self._score_strides = shared(np.array([t.inventory.size * self._columns for t in tiers]))
        sizes = self._score_strides * [tier.score.size for tier in tiers]
        self._first_cells = [0, *accumulate(sizes)]

    def _cells(self, index: int, tier: Table) -> tuple[Floats, Floats, Floats]:
        """One tier's offsets and tolerances, and its ceilings on demand summed over the columns."""
        layer, nodes = tier.summaries.index(tier.summary), in_steps(tier)
        rungs = np.minimum(np.arange(self._columns // 2), tier.size.size - 1)
        offsets, tolerances = (
            values[..., layer][rungs].T.reshape(-1, nodes.size, self._columns)
            for values in (tier.offset_bp, tier.tolerance_bp)
        )
        ceilings = self.clients.ceilings(index, tier, offsets)
        if self.risk.priced is None:  # a side that the pair's own limit closes has no demand
            columns = np.flatnonzero(self.clients.tier == index)
            tops = np.append(nodes[1:] - 1, nodes[-1])
            quoted = self.fits(nodes[:, None], columns) | self.fits(tops[:, None], columns)
            ceilings *= quoted | ((nodes < 0) & (tops > 0))[:, None]
        sums = np.pad(ceilings.cumsum(axis=-1), ((0, 1), (0, 0), (0, 0)))
        return offsets, np.minimum(tolerances, _FIRM_BP), sums

    def millions(self, steps: Indices) -> Floats:
        """Positions by (pair, path)."""
        return np.asarray(steps * self._step)

    def fits(self, steps: Indices, column: Indices) -> Flags:
        """Whether a trade keeps the position in its own pair within that pair's limit."""
        return np.asarray(np.abs(steps + self.move[column]) <= self._limit_steps[column])

    def allows(self, before: Indices, move: Indices, column: Indices) -> Flags | bool:
        """Whether each path's trade keeps within the limits. On nodes, the ceilings see to that."""
        if self._is_on_nodes:
            return True
        allowed = self.risk.allows(self.millions(before), self.millions(before + move))
        if self.risk.priced is None:
            return allowed & self.fits(own(before, self.clients.pair[column]), column)
        return allowed

    def on_axis(self, steps: Indices) -> AxisPlace:
        if self._is_on_nodes:
            return AxisPlace(steps, steps - self._nodes[0][0], None)
        matrix = self.risk.priced
        priced = steps if matrix is None else matrix @ self.millions(steps) / self._step
        by_pair = zip(priced, self._nodes, strict=True)
        place = np.array([np.interp(at, nodes, np.arange(nodes.size)) for at, nodes in by_pair])
        row = place.astype(np.intp)
        return AxisPlace(priced, row, place - row)

    def locate(self, row: Indices, scores: Floats) -> tuple[Indices, Floats]:
        """By (tier, path): where its columns start, and how far across its cell the score lies."""
        start, weight = np.empty(scores.shape, np.intp), np.empty(scores.shape)
        row_start = row * self._columns
        for tier, nodes in enumerate(self._scores):
            place = np.interp(scores[tier], nodes, self._score_places[tier])
            cell = np.minimum(place.astype(np.intp), nodes.size - 2)
            np.subtract(place, cell, out=weight[tier])
            cell *= self._score_strides[tier]
            cell += self._first_cells[tier]
            np.add(cell, row_start[self.clients.pair_of_tier[tier]], out=start[tier])
        return start, weight

    def candidates_per_day(self, start: Indices) -> Floats:
        return self._summed_ceilings[self._columns - 1 :].take(start)

    def events_per_day(self) -> tuple[float, float]:
        """Roughly how many requests and hedges there are, to judge the size of a run."""
        clients, flat = self.clients, self.on_axis(np.zeros((len(self.configs), 1), np.intp))
        start, _ = self.locate(flat.row, np.zeros((len(clients.tiers), 1)))
        summed = self._summed_ceilings[start + np.arange(self._columns)]  # by (tier, column)
        return clients.events_per_day(np.diff(summed, prepend=0).ravel())

    def choose(self, start: Indices, height: Floats) -> tuple[Indices, Floats]:
        """With a tier's ceilings stacked: the column that a height falls in, and how far up."""
        at, left = start.copy(), self._columns
        while left > 1:  # a bisection of every path's columns at once
            half = left // 2
            at += half * (self._summed_ceilings[half - 1 :].take(at) <= height)
            left -= half
        column = at - start
        return column, height - self._summed_ceilings.take(at - 1) * (column > 0)

    def controls_bp(
        self, tier: Indices, at: Indices, weight: Floats, across: Floats | None
    ) -> Sequence[Floats]:
        """The offsets and the tolerances in the cells that start `at`."""
        above, controls = at + pick(self._score_strides, tier), []
        for values in (self._offsets, self._tolerances):
            low, high = (_along(values, each, self._columns, across) for each in (at, above))
            controls.append(low + weight * (high - low))
        return controls

    def fill(self, tier: Indices, mark_bp: Floats, tolerance_bp: Floats) -> tuple[Flags, Floats]:
        """Whether each request is accepted, and the part of its mark that the dealer then keeps.

        This is `Policy.validate` for arrays, before rounding to the tick.
        """
        kept_bp = np.minimum(mark_bp, tolerance_bp + pick(self._kept_beyond_tolerance_bp, tier))
        return mark_bp >= -tolerance_bp, kept_bp

    def hedge(self, place: AxisPlace) -> tuple[Floats, Indices, Floats]:
        """By (pair, path): the rate in millions a minute, the next lot in steps, and lots a day."""
        rate, lot = np.zeros(place.row.shape), np.zeros(place.row.shape, np.intp)
        for pair, rates in self._hedge_rates.items():
            across = None if place.across is None else place.across[pair]
            rate[pair] = _along(rates, place.row[pair], 1, across)
            most = self.configs[pair].hedge_steps
            lot[pair] = np.clip(-np.rint(place.steps[pair]), -most, most)
        return rate, lot, np.abs(rate) * (MINUTES_PER_DAY / self._step) / np.maximum(np.abs(lot), 1)


def _along(values: Floats, at: Indices, stride: int, across: Floats | None) -> Floats:
    """Interpolate along the inventory axis."""
    low = values.take(at)
    # The last node has no next one, but `across` is 0 there, so whatever is read drops out.
    return low if across is None else low + across * (values.take(at + stride, mode="clip") - low)


def own(values: NDArray[Any], index: Indices) -> NDArray[Any]:
    """From values by (tier, path) or (pair, path), each path's entry at its own `index`."""
    if len(values) == 1:
        return np.asarray(values[0])
    return values.take(index * index.size + np.arange(index.size))


def next_scores(rules: list[ScoreRule], scores: Floats, accepted: Flags, rejected: Flags) -> Floats:
    """The scores after a request. All the arrays are by (tier, path)."""
    after = np.empty(scores.shape)
    for tier, rule in enumerate(rules):
        score, out, (few,) = scores[tier], after[tier], rejected[tier].nonzero()
        np.multiply(score, np.array([1, rule.kept_if_accepted]).take(accepted[tier]), out=out)
        if few.size:
            out[few] = rule.rejected(score[few])
    return after
