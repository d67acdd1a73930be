"""One table at its config's volatility, read for arrays of states.

An inventory is a whole number of the config's steps. Its row is the table's node at or below it.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from lastlook.config import MINUTES_PER_DAY, PROTOCOLS
from lastlook.score import ScoreRule
from lastlook.table import Floats, Table
from lastlook_precompute.simulate.clients import (
    Flags,
    Indices,
    MarkSampler,
    Requesters,
    in_steps,
    pick,
    shared,
)
from lastlook_precompute.simulate.hedges import HedgeTerms

_FIRM_BP = 1e9  # stands for an infinite tolerance, which could not be interpolated


class AxisPlace(NamedTuple):
    """Where inventories lie on the table's axis."""

    row: Indices
    across: Floats | None  # toward the next node; None where the axis holds every inventory


class SimulatedDesk:
    """The stored controls, and a way to draw the next request without stepping through time.

    Requests are drawn by thinning. Candidates arrive at a ceiling that holds for a whole cell of
    the table's grid, and each is kept with probability intensity / ceiling. That is exact, even
    while the score decays, and prices one column where a direct draw would price them all.
    """

    def __init__(self, table: Table) -> None:
        self.config = config = table.config
        self.clients = clients = Requesters(config)
        self.marks = MarkSampler(clients, config.volatility_bp)
        self.hedging = HedgeTerms.of(config)
        self.step = config.inventory_step
        self.move = np.rint(clients.sign * clients.size / self.step).astype(np.intp)
        improves = [PROTOCOLS[tier.protocol].improves for tier in clients.tiers]
        self._kept_beyond_bp = shared(np.where(improves, 0.0, np.inf))  # the tolerance
        self._nodes, self._is_even = in_steps(table), table.is_even
        self._columns = clients.tier_columns

        # The tiers' cells lie end to end, each by (score, row, column).
        layer, tiers = table.summaries.index(table.summary), list(table.by_tier.values())
        self._scores = [tier.score for tier in tiers]
        self._first_cells = [0, *accumulate(scores.size for scores in self._scores[:-1])]
        self._places = [np.arange(scores.size, dtype=float) for scores in self._scores]
        shape = (-1, self._nodes.size, self._columns)
        offsets = [tier.offset_bp[..., layer].T.reshape(shape) for tier in tiers]
        self._offsets = np.concatenate(offsets, axis=None)
        tolerances = [tier.tolerance_bp[..., layer].T for tier in tiers]
        self._tolerances = np.minimum(np.concatenate(tolerances, axis=None), _FIRM_BP)

        columns, tops = np.arange(self._columns), np.append(self._nodes[1:] - 1, self._nodes[-1])
        quoted = self.fits(self._nodes[:, None], columns) | self.fits(tops[:, None], columns)
        quoted |= ((self._nodes < 0) & (tops > 0))[:, None]
        self._cumulative = np.zeros(self._offsets.size)
        for index, (tier, first) in enumerate(zip(tiers, self._first_cells, strict=True)):
            sums = (clients.ceilings(index, tier, offsets[index]) * quoted).cumsum(axis=-1)
            self._cumulative.reshape(shape)[first : first + len(sums)] = sums

        rates = table.hedge_millions_per_minute
        self._hedge_rates = np.zeros(self._nodes.size) if rates is None else rates[:, layer].copy()

    def millions(self, steps: Indices) -> Floats:
        return np.asarray(steps * self.step, float)

    def fits(self, steps: Indices, column: Indices) -> Flags:
        """Whether a trade stays within the limit."""
        return np.asarray(np.abs(steps + self.move[column]) <= self._nodes[-1])

    def rows(self, steps: Indices) -> AxisPlace:
        if self._is_even:
            return AxisPlace(steps - self._nodes[0], None)
        place = np.interp(steps, self._nodes, np.arange(self._nodes.size))
        row = place.astype(np.intp)
        return AxisPlace(row, place - row)

    def locate(self, row: Indices, scores: Floats) -> tuple[Indices, Floats]:
        """By (tier, state): where its columns start, and how far across its cell the score lies."""
        start, weight = np.empty(scores.shape, np.intp), np.empty(scores.shape)
        for tier, nodes in enumerate(self._scores):
            place = np.interp(scores[tier], nodes, self._places[tier])
            cell = np.minimum(place.astype(np.intp), nodes.size - 2)
            np.subtract(place, cell, out=weight[tier])
            cell += self._first_cells[tier]
            np.multiply(cell * self._nodes.size + row, self._columns, out=start[tier])
        return start, weight

    def candidates_per_day(self, start: Indices) -> Floats:
        return self._cumulative[self._columns - 1 :].take(start)

    def events_per_day(self) -> tuple[float, float]:
        """Roughly: the requests with no inventory, and the hedges."""
        clients, flat = self.clients, self.rows(np.zeros(1, np.intp)).row
        start, _ = self.locate(flat, np.zeros((len(clients.tiers), 1)))
        requests = float(self.candidates_per_day(start).sum())
        size = float(np.average(clients.size, weights=clients.requests_per_day))
        return requests, self.hedging.usual_lots(requests * size) if self.hedging else 0.0

    def choose(self, start: Indices, height: Floats) -> tuple[Indices, Floats]:
        """Which of a tier's columns holds a height among their ceilings, and how far up it lies."""
        at, left = start.copy(), self._columns
        while left > 1:  # a bisection of every path's columns at once
            half = left // 2
            at += half * (self._cumulative[half - 1 :].take(at) <= height)
            left -= half
        column = at - start
        return column, height - self._cumulative.take(at - 1) * (column > 0)

    def offset_bp(self, at: Indices, weight: Floats, across: Floats | None) -> Floats:
        return self._read(self._offsets, at, weight, across)

    def tolerance_bp(self, at: Indices, weight: Floats, across: Floats | None) -> Floats:
        return self._read(self._tolerances, at, weight, across)

    def fill(self, tier: Indices, mark_bp: Floats, tolerance_bp: Floats) -> tuple[Flags, Floats]:
        """Whether each request is accepted, and the part of its mark that the dealer then keeps.

        This is `Policy.validate` for arrays, before rounding to the tick.
        """
        kept_bp = np.minimum(mark_bp, tolerance_bp + pick(self._kept_beyond_bp, tier))
        return mark_bp >= -tolerance_bp, kept_bp

    def hedge(self, steps: Indices, rows: AxisPlace) -> tuple[Floats, Indices, Floats]:
        """The table's rate in millions a minute, the next lot in steps, and the lots a day."""
        rate = _along(self._hedge_rates, rows.row, 1, rows.across)
        lot = np.clip(-steps, -self.config.hedge_steps, self.config.hedge_steps)
        return rate, lot, np.abs(rate) * (MINUTES_PER_DAY / self.step) / np.maximum(np.abs(lot), 1)

    def _read(self, values: Floats, at: Indices, weight: Floats, across: Floats | None) -> Floats:
        low = _along(values, at, self._columns, across)
        high = _along(values[self._nodes.size * self._columns :], at, self._columns, across)
        return low + weight * (high - low)


def _along(values: Floats, at: Indices, stride: int, across: Floats | None) -> Floats:
    low = values.take(at)
    # Only the last node has no next one, and an inventory there lies no way across.
    return low if across is None else low + across * (values.take(at + stride, mode="clip") - low)


def next_scores(rules: list[ScoreRule], scores: Floats, accepted: Flags, rejected: Flags) -> Floats:
    """All by (tier, path)."""
    after = np.empty(scores.shape)
    for tier, rule in enumerate(rules):
        score, out, (few,) = scores[tier], after[tier], rejected[tier].nonzero()
        np.multiply(score, np.array([1, rule.kept_if_accepted]).take(accepted[tier]), out=out)
        if few.size:
            out[few] = rule.rejected(score[few])
    return after
