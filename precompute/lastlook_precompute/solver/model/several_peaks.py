"""The best tolerance under a lumpy law of marks, where a first-order condition has several roots.

The law is the same in every cell, so the curve on which the surplus S is level in the tolerance is
worked out once. For each cell, every peak along that curve is found, and the highest is taken.
Tolerances are 0 or more: a price that did not move is always accepted.

With B the chance of acceptance, a peak is where B/elasticity − S falls past a request's fallback.
Under either demand, that falls along the curve just where B/κ − S does, in whichever cell. So
between two turns of B/κ − S a cell has at most one peak, which bisection finds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.solver.laws import LumpyLaw
from lastlook_precompute.solver.model.clients import Clients
from lastlook_precompute.solver.model.search import Controls
from lastlook_precompute.solver.protocols import Choosing, Outcome

_POINTS_A_KNOT = 64

Indices = NDArray[np.intp]


class LevelCurve(NamedTuple):
    """For each of many tolerances, the edge at which the surplus is level in the tolerance."""

    protocol: Choosing
    law: LumpyLaw
    tolerance: Floats
    edge: Floats
    # B/elasticity − S is the height, plus under logistic demand the gain times a cell's odds.
    height: Floats  # B/κ − S, by (size, point)
    log_gain: Floats  # log(B/κ) − κ·edge, likewise
    turns: Indices  # the curve's ends and turns for each size, and last for a fixed edge
    points: Floats  # by row: the tolerance, B, the slippage kept and the edge

    def between(self, low: Indices, share: Floats) -> tuple[Floats, Floats, Floats]:
        """A `share` of the way to the next point: the tolerance, B, and the slippage kept."""
        start = self.points.take(low, axis=1)
        change = self.points.take(low + 1, axis=1, mode="clip") - start
        tolerance, accepted, kept, _ = start + share * change
        # What is kept falls by the edge for each unit of B, so it bends as the edge changes.
        return tolerance, accepted, kept + share * (1 - share) * change[1] * change[3] / 2


@dataclass(frozen=True)
class SeveralPeaks:
    """The `Search` for a `LumpyLaw`."""

    protocol: Choosing
    clients: Clients
    controls_jump: bool = True

    def best_quote(
        self, break_even_bp: Floats, fallback_bp: Floats, edge_guess: Floats | None
    ) -> tuple[Floats, Floats, Outcome]:
        curve, shape = self._curve, np.broadcast_shapes(break_even_bp.shape, fallback_bp.shape)
        break_even = np.broadcast_to(break_even_bp, shape).ravel()
        fallback = np.broadcast_to(fallback_bp, shape).ravel()

        each_size = fallback.size // self.clients.size.size
        log_odds = None  # that a client asks, at an edge of 0
        if (half_bp := self.clients.half_demand_bp) is not None:
            log_odds = self.clients.sensitivity * (half_bp - break_even.reshape(shape))

        def slope_in(cells: Indices) -> Callable[[Indices], Floats]:
            """Positive where the best edge for a point's tolerance lies above the curve."""
            back = fallback[cells]
            if log_odds is None:
                return lambda at: curve.height.take(at) - back
            own = log_odds.take(cells)
            return lambda at: curve.height.take(at) - back + np.exp(curve.log_gain.take(at) + own)

        # The heights are by (size, point), so each size's points follow the last size's.
        starts = np.arange(self.clients.size.size) * curve.edge.size
        cells, low, share = _peaks(np.repeat(curve.turns[:, :-1] + starts, each_size, 1), slope_in)
        low -= starts[cells // each_size]
        clients = self.clients.in_cells(cells, fallback.size)
        even, back = break_even[cells], fallback[cells]
        tolerance, accept, kept = curve.between(low, share)
        edge = clients.best_offset(even - (back + kept) / accept) - even
        surplus = edge * accept + kept
        best = cells
        if cells.size > fallback.size:
            best = _highest(cells, clients.log_rate(edge + even) + np.log(back + surplus))
        tolerance = _extended(curve, edge[best], tolerance[best])
        edge, accept, surplus = (values[best].reshape(shape) for values in (edge, accept, surplus))
        # The surplus's slope in the mean mark is a stand-in. Only a mean that decays would use it.
        return edge, tolerance.reshape(shape), Outcome(accept, surplus, accept)

    def best_tolerance(self, controls: Controls, cells: NDArray[np.bool_]) -> Floats:
        curve, edge = self._curve, controls.edge_bp[cells]
        turns = np.repeat(curve.turns[:, -1:], edge.size, axis=1)
        owners, low, share = _peaks(turns, lambda some: lambda at: edge[some] - curve.edge[at])
        tolerance, accept, kept = curve.between(low, share)
        best = _highest(owners, edge[owners] * accept + kept)
        return _extended(curve, edge, tolerance[best])

    @cached_property
    def _curve(self) -> LevelCurve:
        sensitivity = tuple(self.clients.sensitivity.ravel().tolist())
        return _level_curve(self.protocol, cast(LumpyLaw, self.clients.marks), sensitivity)


@lru_cache(maxsize=64)
def _level_curve(protocol: Choosing, law: LumpyLaw, sensitivity: tuple[float, ...]) -> LevelCurve:
    knots = law.knots()
    places = np.arange((knots.size - 1) * _POINTS_A_KNOT + 1) / _POINTS_A_KNOT
    tolerance = np.interp(places, np.arange(knots.size), knots)
    edge = protocol.edge_at(tolerance, law)
    outcome = protocol.outcome(edge, tolerance, law)
    accept, last = outcome.accept_probability, edge.size - 1
    # dS is B times the edge's change, which rounding spoils less than a difference of S.
    rises = np.diff(accept) / np.array([*sensitivity, np.inf])[:, None] > accept[1:] * np.diff(edge)
    found = [np.flatnonzero(np.diff(own)) + 1 for own in rises]
    turns = np.full((max(map(len, found)) + 2, len(found)), last)
    for column, own in zip(turns.T, found, strict=True):
        column[: own.size + 1] = 0, *own
    points = np.array([tolerance, accept, outcome.surplus - edge * accept, edge])
    kappa = np.array(sensitivity)[:, None]
    height, log_gain = accept / kappa - outcome.surplus, np.log(accept / kappa) - kappa * edge
    return LevelCurve(protocol, law, tolerance, edge, height, log_gain, turns, points)


def _peaks(
    turns: Indices, slope_in: Callable[[Indices], Callable[[Indices], Floats]]
) -> tuple[Indices, Indices, Floats]:
    """Wherever the slope turns negative, counting the curve's ends. `turns` is by (turn, cell).

    Gives the cell, the curve's point before, and the share of the way to the next.
    """
    count, cell_count = turns.shape
    falls = np.ones((count + 2, cell_count), dtype=np.bool_)
    falls[0], falls[1:-1] = False, slope_in(np.arange(cell_count))(turns) < 0
    cells, turn = np.nonzero((falls[1:] > falls[:-1]).T)
    low, high = turns[np.maximum(turn - 1, 0), cells], turns[np.minimum(turn, count - 1), cells]
    slope = slope_in(cells)
    last = np.maximum(high - 1, low)
    for power in reversed(range(int((last - low).max()).bit_length())):
        tried = np.minimum(low + (1 << power), last)
        low = np.maximum(low, tried * (slope(tried) >= 0))
    high = np.minimum(low + 1, high)
    with np.errstate(all="ignore"):
        before = slope(low)
        share = before / (before - slope(high))
    return cells, low, np.where(np.isfinite(share), share, 0.0)


def _highest(cells: Indices, heights: Floats) -> Indices:
    """The index of each cell's highest peak. `cells` must be sorted."""
    heights = np.where(np.isnan(heights), -np.inf, heights)
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    is_top = heights == np.maximum.reduceat(heights, firsts)[cells]
    return np.maximum.reduceat(np.arange(cells.size) * is_top, firsts)


def _extended(curve: LevelCurve, edge: Floats, tolerance: Floats) -> Floats:
    """Extend a tolerance that stopped at the curve's end, where it rises with the edge."""
    end = curve.tolerance[-1]
    if (past := tolerance == end).any():
        for _ in range(4):
            gap = edge[past] - curve.protocol.edge_at(tolerance[past], curve.law)
            tolerance[past] = np.maximum(tolerance[past] + gap, end)
    return tolerance
