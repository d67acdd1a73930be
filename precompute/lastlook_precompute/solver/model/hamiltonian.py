"""The best quote and tolerance for one request, given what inventory and reputation cost.

    H(p, J) = sup over δ of λ(δ)·[J + z·S(δ − p − J/z, m(δ))]

where S is the protocol's surplus at its best tolerance. Arrays are by (size, side, inventory,
score), and broadcast.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import elementwise
from scipy.special import wrightomega

from lastlook.table import Floats
from lastlook_precompute.solver.model import peaks
from lastlook_precompute.solver.model.clients import Clients
from lastlook_precompute.solver.model.desk import Desk
from lastlook_precompute.solver.protocols import LastLook, Outcome

# Past this, H grows with its logarithm. A steep terminal penalty or a poor guess would otherwise
# overflow; no solution comes near it.
LOG_MAX_HAMILTONIAN = np.log(1e14)
_GAP_BP = 1e-8
_SECANT_STEPS = 8


class Controls(NamedTuple):
    offset_bp: Floats
    tolerance_bp: Floats
    edge_bp: Floats  # δ − p − J/z, from which the spread guard redoes the tolerance


class Optimum(NamedTuple):
    """H is exp(log_rate)·payoff. They stay apart because far from the solution it overflows."""

    controls: Controls
    log_rate: Floats
    accept_probability: Floats
    payoff: Floats  # bp·M a request

    def requests_and_income(self, share: Floats) -> tuple[Floats, Floats]:
        """The requests a day when only a `share` of them come, and the sum of their H."""
        with np.errstate(all="ignore"):
            excess = np.maximum(self.log_rate + np.log(self.payoff) - LOG_MAX_HAMILTONIAN, 0.0)
            requests = np.exp(self.log_rate - excess) * share
            return requests, (requests * self.payoff * (1 + excess)).sum(axis=(0, 1))


def maximise(
    desk: Desk, marginal_bp: Floats, reject_jump: Floats, edge_guess: Floats | None = None
) -> Optimum:
    """The optimum at the paper's p and J. Holds NaN where there is none to be found."""
    clients = desk.clients
    jump_bp = (reject_jump - desk.reject_cost) / clients.size
    fallback_bp = jump_bp + desk.request_credit / clients.size
    # Under the shift rule the edge is free of p, so one root serves both sides.
    break_even_bp = jump_bp if clients.obey_shift_rule else marginal_bp + jump_bp
    with np.errstate(all="ignore"):
        if desk.has_peaks:
            edge, tolerance, outcome = peaks.best_quote(desk, break_even_bp, fallback_bp)
        else:
            if edge_guess is None:
                edge_guess = _firm_edge(clients, break_even_bp, fallback_bp)
            edge, tolerance, outcome = _find_edge(
                desk.protocol, clients, edge_guess, break_even_bp, fallback_bp
            )
        offset = edge + marginal_bp + jump_bp
        return Optimum(
            Controls(offset, tolerance, edge),
            clients.log_rate(offset),
            outcome.accept_probability,
            clients.size * (fallback_bp + outcome.surplus),
        )


def outcome_under(desk: Desk, controls: Controls) -> Outcome:
    """What a request brings under any controls. Its surplus is the profit a million, in bp."""
    offset, tolerance, _ = controls
    return desk.protocol.outcome(offset, tolerance, desk.clients.law(offset))


def _gap(
    protocol: LastLook, clients: Clients, edge: Floats, break_even_bp: Floats, fallback_bp: Floats
) -> tuple[Floats, Floats, Outcome]:
    """The first-order condition, scaled to rise by about 1 bp for each bp of offset."""
    offset = edge + break_even_bp
    law = clients.law(offset)
    tolerance = protocol.best_tolerance(edge, law)
    outcome = protocol.outcome(edge, tolerance, law)
    slope = outcome.accept_probability - outcome.surplus_slope * clients.toxicity_decay * law.mean
    gap = (fallback_bp + outcome.surplus) / slope - 1 / clients.elasticity(offset)
    return gap, tolerance, outcome


def _find_edge(
    protocol: LastLook, clients: Clients, edge: Floats, break_even_bp: Floats, fallback_bp: Floats
) -> tuple[Floats, Floats, Outcome]:
    """Secant steps settle nearly every cell; bracketing, sure but slow, takes the rest."""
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

        def gap_at(x: Floats, index: Floats) -> Floats:
            cells = index.astype(np.intp)
            costs = (
                np.broadcast_to(a, left.shape).flat[cells] for a in (break_even_bp, fallback_bp)
            )
            found = _gap(protocol, clients.in_cells(cells, left.size), x, *costs)[0]
            # It is 0/0 only where the quote is so tight that nothing is accepted.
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
    """A first guess: firm quotes' optimum, held back where demand saturates or toxicity soars."""
    kappa, theta, beta = clients.sensitivity, clients.toxicity_bp, clients.toxicity_decay
    cost_bp = break_even_bp - fallback_bp
    if beta.any():
        decaying = wrightomega(np.log(beta * theta) - beta * (cost_bp + 1 / kappa)) / beta
        theta = np.where(beta > 0, decaying, theta)
    return clients.best_offset(cost_bp + theta) - break_even_bp
