"""The best quote where the Hamiltonian has one peak: the root of its first-order condition."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.solver.model.clients import Clients, wright_omega
from lastlook_precompute.solver.model.search import Controls
from lastlook_precompute.solver.protocols import LastLook, Outcome

_GAP_BP = 1e-7
_SECANT_STEPS = 8
_MANY_CELLS = 10_000
_POINTS = chebyshev.chebpts2(16)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_POINTS, _POINTS.size - 1)).T


class OnePeak(NamedTuple):
    """The `Search` for normal marks, firm quotes and a fixed tolerance."""

    protocol: LastLook
    clients: Clients
    controls_jump: bool = False

    def best_quote(
        self, break_even_bp: Floats, fallback_bp: Floats, edge_guess: Floats | None
    ) -> tuple[Floats, Floats, Outcome]:
        is_large = break_even_bp.size > _MANY_CELLS and self.clients.obey_shift_rule
        if is_large and (found := self._interpolated(fallback_bp)):
            return found
        if edge_guess is None:
            edge_guess = _firm_edge(self.clients, break_even_bp, fallback_bp)
        return _find_edge(self.protocol, self.clients, edge_guess, break_even_bp, fallback_bp)

    def _interpolated(self, fallback_bp: Floats) -> tuple[Floats, Floats, Outcome] | None:
        """Under the shift rule a size's optimum depends on J alone. None if no polynomial fits."""
        low = fallback_bp.min(axis=(1, 2, 3), keepdims=True)
        span = np.ptp(fallback_bp, axis=(1, 2, 3), keepdims=True) + 1e-12
        at = low + span * (_POINTS + 1) / 2
        edge, tolerance, outcome = self.best_quote(at, at, None)
        known = np.concatenate([edge, tolerance, *outcome], axis=1)[:, :, 0]
        terms = known @ _TO_CHEBYSHEV  # by (size, quantity, degree)
        if not np.abs(terms[..., -2:]).max() < _GAP_BP:
            return None
        place = (2 * (fallback_bp - low) / span - 1).reshape(len(low), -1)
        found = terms @ chebyshev.chebvander(place, _POINTS.size - 1).swapaxes(1, 2)
        edge, tolerance, *rest = found.swapaxes(0, 1).reshape(-1, *fallback_bp.shape)
        return edge, tolerance, Outcome(*rest)

    def best_tolerance(self, controls: Controls, cells: NDArray[np.bool_]) -> Floats:
        clients = self.clients.in_cells(np.flatnonzero(cells), cells.size)
        law = clients.law(controls.offset_bp[cells])
        return self.protocol.best_tolerance(controls.edge_bp[cells], law)


def _gap(
    protocol: LastLook, clients: Clients, edge: Floats, break_even_bp: Floats, fallback_bp: Floats
) -> tuple[Floats, Floats, Outcome]:
    """The first-order condition, scaled to rise by about 1 bp for each bp of offset."""
    offset = edge + break_even_bp
    law = clients.law(offset)
    tolerance = protocol.best_tolerance(edge, law)
    outcome = protocol.outcome(edge, tolerance, law)
    slope = outcome.accept_probability - outcome.surplus_slope * law.decay * law.mean
    gap = (fallback_bp + outcome.surplus) / slope - 1 / clients.elasticity(offset)
    return gap, tolerance, outcome


def _find_edge(
    protocol: LastLook, clients: Clients, edge: Floats, break_even_bp: Floats, fallback_bp: Floats
) -> tuple[Floats, Floats, Outcome]:
    """Secant steps find the root in nearly every cell, and slower bracketing finds the rest."""
    start = edge
    gap, tolerance, outcome = _gap(protocol, clients, edge, break_even_bp, fallback_bp)
    slope = np.ones_like(gap)
    for _ in range(_SECANT_STEPS):
        settled = np.abs(gap) < _GAP_BP
        if settled.all():
            return edge, tolerance, outcome
        step = np.where(settled, 0.0, -gap / slope)
        edge, previous = edge + step, gap
        gap, tolerance, outcome = _gap(protocol, clients, edge, break_even_bp, fallback_bp)
        slope = (gap - previous) / step

    left = ~(np.abs(gap) < _GAP_BP)
    if left.any():
        from scipy.optimize import elementwise  # slow to load, and seldom needed

        def gap_at(x: Floats, index: Floats) -> Floats:
            cells = index.astype(np.intp)
            costs = (
                np.broadcast_to(a, left.shape).flat[cells] for a in (break_even_bp, fallback_bp)
            )
            found = _gap(protocol, clients.in_cells(cells, left.size), x, *costs)[0]
            # The gap is 0/0 only where the quote is so tight that nothing is accepted.
            return np.arctan(np.nan_to_num(found, nan=-np.inf))

        where = (np.flatnonzero(left).astype(np.float64),)
        around = np.nan_to_num(np.broadcast_to(start, left.shape)[left])
        bracket = elementwise.bracket_root(
            gap_at, around - 0.5, around + 0.5, args=where, maxiter=30
        )
        root = elementwise.find_root(
            gap_at, bracket.bracket, args=where, tolerances={"xatol": 1e-11}
        )
        edge[left] = np.where(np.abs(root.f_x) < 1e-4, root.x, np.nan)
        _, tolerance, outcome = _gap(protocol, clients, edge, break_even_bp, fallback_bp)
    return edge, tolerance, outcome


def _firm_edge(clients: Clients, break_even_bp: Floats, fallback_bp: Floats) -> Floats:
    """A first guess: the optimum of firm quotes, allowing for toxicity that decays."""
    kappa, theta, beta = clients.sensitivity, -clients.marks.mean, clients.marks.decay
    cost_bp = break_even_bp - fallback_bp
    if np.any(beta):
        decaying = wright_omega(np.log(beta * theta) - beta * (cost_bp + 1 / kappa)) / beta
        theta = np.where(beta > 0, decaying, theta)
    return clients.best_offset(cost_bp + theta) - break_even_bp
