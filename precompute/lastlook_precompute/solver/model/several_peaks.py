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
from lastlook_precompute.solver.model.peak_finder import SlopeCurve
from lastlook_precompute.solver.model.search import Controls
from lastlook_precompute.solver.protocols import Choosing, Outcome

_POINTS_A_KNOT = 64

Indices = NDArray[np.intp]


class LevelCurve(NamedTuple):
    """For each of many tolerances, the edge at which the surplus is level in the tolerance."""

    protocol: Choosing
    law: LumpyLaw
    last_tolerance: float
    # For `best_quote`, with a group for each size. The slope is B/elasticity − S − fallback, so the
    # height is B/κ − S, and under logistic demand the gain is (B/κ)·exp(−κ·edge).
    quotes: SlopeCurve
    tolerances: SlopeCurve  # for `best_tolerance`. The slope is the given edge less the curve's


@dataclass(frozen=True)
class SeveralPeaks:
    """The `Search` for a `LumpyLaw`."""

    protocol: Choosing
    clients: Clients
    controls_jump: bool = True

    def best_quote(
        self, break_even_bp: Floats, fallback_bp: Floats, edge_guess: Floats | None
    ) -> tuple[Floats, Floats, Outcome]:
        curve, clients = self._curve, self.clients
        even, back = break_even_bp, fallback_bp + np.zeros(break_even_bp.shape)
        log_odds = None  # that a client asks, at an edge of 0
        if clients.half_demand_bp is not None:
            log_odds = clients.sensitivity * (clients.half_demand_bp - even)

        def log_income(cells: Indices, accept: Floats, kept: Floats) -> Floats:
            own = clients.in_cells(cells, even.size)
            its_even, its_back = even.flat[cells], back.flat[cells]
            offset = own.best_offset(its_even - (its_back + kept) / accept)
            return own.log_rate(offset) + np.log(its_back + (offset - its_even) * accept + kept)

        best = _highest(*curve.quotes.peaks(back, log_odds), log_income)
        tolerance, accept, kept = best.reshape(3, *even.shape)
        edge = clients.best_offset(even - (back + kept) / accept) - even
        # The surplus's slope in the mean mark is a stand-in. Only a mean that decays would use it.
        outcome = Outcome(accept, edge * accept + kept, accept)
        return edge, _extended(curve, edge, tolerance), outcome

    def best_tolerance(self, controls: Controls, cells: NDArray[np.bool_]) -> Floats:
        curve, edge = self._curve, controls.edge_bp[cells]
        peaks = curve.tolerances.peaks(-edge, None)
        best = _highest(*peaks, lambda some, accept, kept: edge[some] * accept + kept)
        return _extended(curve, edge, best[0])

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
    turns = np.full((len(found), max(map(len, found)) + 2), last)
    for row, own in zip(turns, found, strict=True):
        row[: own.size + 1] = 0, *own
    points = np.column_stack([tolerance, accept, outcome.surplus - edge * accept, edge])
    kappa = np.array(sensitivity)[:, None]
    height, log_gain = accept / kappa - outcome.surplus, np.log(accept / kappa) - kappa * edge
    quotes = SlopeCurve(points, height, log_gain, turns[:-1])
    tolerances = SlopeCurve(points, -edge, np.zeros(edge.size), turns[-1:])
    return LevelCurve(protocol, law, tolerance[-1], quotes, tolerances)


def _highest(
    counts: Indices, peaks: Floats, height: Callable[[Indices, Floats, Floats], Floats]
) -> Floats:
    """Each cell's highest of the `peaks`. `height` takes some cells, B and the slippage kept."""
    best: Floats = peaks[0]
    for rank in range(1, counts.max(initial=1)):
        cells = np.flatnonzero(counts > rank)
        so_far, other = (height(cells, *each[1:, cells]) for each in (best, peaks[rank]))
        cells = cells[~(np.fmax(other, -np.inf) < so_far)]
        best[:, cells] = peaks[rank][:, cells]
    return best


def _extended(curve: LevelCurve, edge: Floats, tolerance: Floats) -> Floats:
    """Extend a tolerance that stopped at the curve's end, where it rises with the edge."""
    end = curve.last_tolerance
    if (past := tolerance == end).any():
        for _ in range(4):
            gap = edge[past] - curve.protocol.edge_at(tolerance[past], curve.law)
            tolerance[past] = np.maximum(tolerance[past] + gap, end)
    return tolerance
