"""The best tolerance under a lumpy law of marks, where a first-order condition has several roots.

The law is the same in every cell, so the curve on which the surplus is level in the tolerance is
worked out once. For each cell, every peak along that curve is found, and the highest is taken.
Tolerances are 0 or more: a price that did not move is always accepted.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.solver.laws import LumpyLaw
from lastlook_precompute.solver.model.clients import Clients
from lastlook_precompute.solver.model.search import Controls
from lastlook_precompute.solver.protocols import Choosing, Outcome

_HALVINGS = 7  # of the interval between two of the law's knots
_CELLS_AT_ONCE = 4096

Indices = NDArray[np.intp]


class LevelCurve(NamedTuple):
    """For each of many tolerances, the edge at which the surplus is level in the tolerance."""

    protocol: Choosing
    law: LumpyLaw
    tolerance: Floats
    edge: Floats
    outcome: Outcome


class SeveralPeaks(NamedTuple):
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

        def in_cells(cells: Indices) -> tuple[Clients, Floats, Floats]:
            return self.clients.in_cells(cells, fallback.size), break_even[cells], fallback[cells]

        def slope_in(cells: Indices) -> Callable[[Indices], Floats]:
            clients, even, back = in_cells(cells)
            accept, surplus, _ = curve.outcome
            # Positive where the best edge for a point's tolerance lies above the curve.
            return lambda at: (
                accept[at] / clients.elasticity(curve.edge[at] + even) - surplus[at] - back
            )

        cells, tolerance = _peaks(curve, fallback.size, slope_in)
        clients, even, back = in_cells(cells)
        accept, kept, _ = self.protocol.outcome(np.zeros(cells.size), tolerance, curve.law)
        edge = clients.best_offset(even - (back + kept) / accept) - even
        surplus = edge * accept + kept
        best = _highest(cells, clients.log_rate(edge + even) + np.log(back + surplus))
        tolerance = _extended(curve, edge[best], tolerance[best])
        edge, accept, surplus = (values[best].reshape(shape) for values in (edge, accept, surplus))
        # The surplus's slope in the mean mark is a stand-in. Only a mean that decays would use it.
        return edge, tolerance.reshape(shape), Outcome(accept, surplus, accept)

    def best_tolerance(self, controls: Controls, cells: NDArray[np.bool_]) -> Floats:
        curve, edge = self._curve, controls.edge_bp[cells]
        owners, tolerance = _peaks(
            curve, edge.size, lambda some: lambda at: edge[some] - curve.edge[at]
        )
        best = _highest(owners, self.protocol.outcome(edge[owners], tolerance, curve.law).surplus)
        return _extended(curve, edge, tolerance[best])

    def change_bp(self, before: Controls, after: Controls) -> list[Floats]:
        """Where two peaks tie, any change is a jump. So compare the cost of a fill, p + J/z."""
        return [(before.offset_bp - before.edge_bp) - (after.offset_bp - after.edge_bp)]

    @property
    def _curve(self) -> "LevelCurve":
        return _level_curve(self.protocol, cast(LumpyLaw, self.clients.marks))


@lru_cache(maxsize=32)
def _level_curve(protocol: Choosing, law: LumpyLaw) -> LevelCurve:
    knots = law.knots()
    places = np.arange(((knots.size - 1) << _HALVINGS) + 1) / (1 << _HALVINGS)
    tolerance = np.interp(places, np.arange(knots.size), knots)
    edge = protocol.edge_at(tolerance, law)
    return LevelCurve(protocol, law, tolerance, edge, protocol.outcome(edge, tolerance, law))


def _peaks(
    curve: LevelCurve, count: int, slope_in: Callable[[Indices], Callable[[Indices], Floats]]
) -> tuple[Indices, Floats]:
    """Every (cell, tolerance) at which the slope turns negative, counting the curve's ends."""
    knots = np.arange(0, curve.tolerance.size, 1 << _HALVINGS)
    turns = []
    for start in range(0, count, _CELLS_AT_ONCE):
        some = np.arange(start, min(start + _CELLS_AT_ONCE, count))
        falls = np.ones((some.size, knots.size + 2), dtype=np.bool_)
        falls[:, 0], falls[:, 1:-1] = False, slope_in(some[:, None])(knots) < 0
        turns.append(np.flatnonzero(falls[:, 1:] > falls[:, :-1]) + start * (knots.size + 1))
    cells, knot = np.divmod(np.concatenate(turns), knots.size + 1)
    low, high = knots[np.maximum(knot - 1, 0)], knots[np.minimum(knot, knots.size - 1)]
    slope = slope_in(cells)
    for _ in range(_HALVINGS):
        middle = (low + high) >> 1
        past = slope(middle) < 0
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    with np.errstate(all="ignore"):
        back = np.nan_to_num(slope(high) / (slope(high) - slope(low)), posinf=0, neginf=0)
    return cells, curve.tolerance[high] - back * (curve.tolerance[high] - curve.tolerance[low])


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
