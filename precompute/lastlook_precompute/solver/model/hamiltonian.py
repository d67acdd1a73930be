"""The best quote and tolerance for one request, given what inventory and reputation cost.

    H(p, J) = sup over δ of λ(δ)·[J + z·S(δ − α − p − J/z, m(δ))]

where S is the protocol's surplus at its best tolerance. A fill loses the mark-out α and a rejection
avoids it, so α adds to p. Arrays are by (size, side, inventory, score), and broadcast.
"""

from typing import NamedTuple

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.search import Controls
from lastlook_precompute.solver.protocols import Outcome

# Above this bound, H is replaced by a function that grows only as log H. A steep terminal penalty
# or a poor guess would otherwise overflow. No solution comes near the bound.
LOG_MAX_HAMILTONIAN = np.log(1e14)
_DIFFERENCE_BP = 1e-4


class Optimum(NamedTuple):
    """H is exp(log_rate)·payoff. The factors are kept apart, since their product can overflow."""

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
    desk: DeskModel, marginal_bp: Floats, reject_jump: Floats, edge_guess: Floats | None = None
) -> Optimum:
    """The optimum at the paper's p and J. It is NaN in any cell that has no optimum."""
    clients = desk.clients
    marginal_bp = marginal_bp + clients.markout_bp
    jump_bp = (reject_jump - desk.reject_cost) / clients.size
    fallback_bp = jump_bp + desk.request_credit / clients.size
    # Under the shift rule the edge is free of p, so one root serves both sides.
    break_even_bp = jump_bp if clients.obey_shift_rule else marginal_bp + jump_bp
    if edge_guess is not None and break_even_bp.shape[2] == 1:
        edge_guess = edge_guess[:, : break_even_bp.shape[1], :1, : break_even_bp.shape[3]]
    with np.errstate(all="ignore"):
        edge, tolerance, outcome = desk.search.best_quote(break_even_bp, fallback_bp, edge_guess)
        offset = edge + marginal_bp + jump_bp
        if edge.shape[2:] != offset.shape[2:]:
            edge, tolerance = (each + np.zeros(offset.shape[2:]) for each in (edge, tolerance))
        return Optimum(
            Controls(offset, tolerance, edge),
            clients.log_rate(offset),
            outcome.accept_probability,
            clients.size * (fallback_bp + outcome.surplus),
        )


def convexity(desk: DeskModel, reject_jump: Floats, scores: Floats) -> Floats:
    """g(R)·H″ at p = 0 on one side, by (size, score).

    By the envelope theorem H′ = −z·(fills a day), and H″ is the central difference of that.
    """
    volume = volume_at(desk, np.array([[-_DIFFERENCE_BP], [_DIFFERENCE_BP]]), reject_jump, scores)
    return np.asarray(volume[:, 0, 0] - volume[:, 0, 1]) / (2 * _DIFFERENCE_BP)


def volume_at(desk: DeskModel, marginal_bp: Floats, reject_jump: Floats, scores: Floats) -> Floats:
    """The millions filled a day under the best controls."""
    best = maximise(desk, marginal_bp, reject_jump)
    asked = desk.clients.size * np.exp(best.log_rate)
    return np.asarray(asked * best.accept_probability * desk.flow(scores))


def outcome_under(desk: DeskModel, controls: Controls) -> Outcome:
    """What a request brings under any controls. Its surplus is the profit a million, in bp."""
    offset, tolerance, _ = controls
    clients = desk.clients
    return desk.protocol.outcome(offset - clients.markout_bp, tolerance, clients.law(offset))
