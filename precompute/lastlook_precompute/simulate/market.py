"""One table at its config's volatility, and the clients who trade on it, for arrays of states.

A column is a (side, size) pair, bids first. A row is a place on the table's inventory grid.
"""

import numpy as np
from numpy.typing import NDArray

from lastlook.config import PROTOCOLS, SECONDS_PER_DAY, Config, FillRule
from lastlook.table import Floats, Table

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

_MAX_EXPONENT = 300.0  # a state with such demand is left at once, and sums of it stay finite


class Requesters:
    """What a config says of the clients, by column. Times are in days."""

    def __init__(self, config: Config) -> None:
        ladder = config.ladder
        self.sign = np.repeat([1.0, -1.0], len(ladder.sizes))
        self.size = np.tile(ladder.sizes, 2)
        self.latency_ms = np.tile(ladder.latency_ms, 2)
        self.requests_per_day = np.tile(ladder.requests_per_day, 2)
        self.price_sensitivity = np.tile(ladder.price_sensitivity, 2)
        self.logistic = ladder.demand == "logistic"
        self.half_demand_bp = np.tile(ladder.half_demand_bp or np.zeros(len(ladder.sizes)), 2)
        self.toxicity_bp = np.tile(ladder.toxicity_bp, 2)
        self.toxicity_decay = np.tile(ladder.toxicity_decay, 2)
        self.flow_decay = config.reputation.flow_decay
        self.score_decay_per_day = config.reputation.rule.decay_per_s * SECONDS_PER_DAY

    def intensity(
        self, column: Indices | int, offset_bp: Floats | float, score: Floats | float
    ) -> Floats:
        """Requests a day. It falls as the offset or the score rises."""
        fall = self.price_sensitivity[column] * (offset_bp - self.half_demand_bp[column])
        if self.logistic:
            fall = np.logaddexp(0, fall)
        exponent = np.minimum(-fall - self.flow_decay * score, _MAX_EXPONENT)
        return np.asarray(self.requests_per_day[column] * np.exp(exponent))

    def ceilings(self, offsets_bp: Floats, scores: Floats) -> Floats:
        """The most intensity until the next request, by (score cell, row, column).

        The offsets are by (score, row, column), and linear between the scores.
        """
        tightest_bp = np.minimum(offsets_bp[:-1], offsets_bp[1:])
        ceilings = self.intensity(np.arange(self.size.size), tightest_bp, scores[:-1, None, None])
        if self.score_decay_per_day:  # the score may sink into any lower cell
            ceilings = np.maximum.accumulate(ceilings)
        return np.maximum(ceilings, 1e-200)

    def toxicity(self, column: Indices | int, offset_bp: Floats | float) -> Floats:
        """The mean move against the dealer in bp, given a request."""
        if not self.toxicity_decay.any():
            return self.toxicity_bp[column]
        exponent = np.minimum(-self.toxicity_decay[column] * offset_bp, _MAX_EXPONENT)
        return np.asarray(self.toxicity_bp[column] * np.exp(exponent))


class Market:
    """The stored controls, and a way to draw the next request without stepping through time.

    Requests are drawn by thinning. Candidates arrive at a ceiling that holds for a whole cell of
    the table's score grid, and each is kept with probability intensity / ceiling. That is exact,
    even while the score decays, and prices one column where a direct draw would price them all.
    """

    def __init__(self, table: Table) -> None:
        self.config = config = table.config
        self.clients = Requesters(config)
        self.rule = PROTOCOLS[config.protocol]
        self.inventory = table.inventory
        self.flat_row = config.inventory_steps
        self.row_move = np.concatenate([config.size_steps, np.negative(config.size_steps)])
        latency_days = self.clients.latency_ms / (1000 * SECONDS_PER_DAY)
        self.mark_std_bp = config.volatility_bp * np.sqrt(latency_days)
        self.columns = self.row_move.size
        self.quoted = table.quoted.T.reshape(-1, self.columns)  # by (row, column)

        node = table.summaries.index(table.summary)
        self._scores = table.score
        self._offsets = table.offset_bp[..., node].ravel(order="F")
        self._tolerances = table.tolerance_bp[..., node].ravel(order="F")
        ceilings = self.clients.ceilings(self._offsets.reshape(-1, *self.quoted.shape), table.score)
        self._cumulative = (ceilings * self.quoted).cumsum(axis=-1).ravel()

    def locate(self, row: Indices, score: Floats) -> tuple[Indices, Floats]:
        """Where each state's columns start, and how far across its cell the score lies."""
        place = np.interp(score, self._scores, np.arange(self._scores.size))
        cell = np.minimum(place.astype(np.intp), self._scores.size - 2)
        return (cell * self.inventory.size + row) * self.columns, place - cell

    def candidates_per_day(self, start: Indices) -> Floats:
        return self._cumulative[start + (self.columns - 1)]

    def choose(self, start: Indices, share: Floats) -> tuple[Indices, Floats]:
        """The column in which a uniform `share` of the ceilings falls, and how far up that one."""
        height = share * self.candidates_per_day(start)
        at, left = start.copy(), self.columns
        while left > 1:  # a bisection of every path's columns at once
            half = left // 2
            at += half * (self._cumulative[at + (half - 1)] <= height)
            left -= half
        column = at - start
        return column, height - self._cumulative[at - 1] * (column > 0)

    def offset_bp(self, at: Indices, weight: Floats) -> Floats:
        return self._read(self._offsets, at, weight)

    def tolerance_bp(self, at: Indices, weight: Floats) -> Floats:
        if not self.rule.rejects:
            return np.full(at.shape, np.inf)
        return self._read(self._tolerances, at, weight)

    def _read(self, values: Floats, at: Indices, weight: Floats) -> Floats:
        low = values[at]
        return low + weight * (values[at + self.quoted.size] - low)


def fill(rule: FillRule, mark_bp: Floats, tolerance_bp: Floats) -> tuple[Flags, Floats]:
    """Whether each request is accepted, and the part of its mark that the dealer then keeps.

    This is `Policy.validate` for arrays, before rounding to the tick.
    """
    kept_bp = np.minimum(mark_bp, tolerance_bp) if rule.improves else mark_bp
    return mark_bp >= -tolerance_bp, kept_bp


def next_score(config: Config, score: Floats, accepted: Flags, rejected: Flags) -> Floats:
    rule = config.reputation.rule
    return np.where(accepted, rule.accepted(score), np.where(rejected, rule.rejected(score), score))
