"""The exact method: the HJB equation, solved on as many score nodes as the controls need."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from lastlook.errors import SolveError
from lastlook.table import Floats
from lastlook_precompute.solver import horizon, stationary
from lastlook_precompute.solver.desk import Desk
from lastlook_precompute.solver.grids.banded import band_width
from lastlook_precompute.solver.guard import guard
from lastlook_precompute.solver.hamiltonian import Controls
from lastlook_precompute.solver.hjb import LOG_MAX_HAMILTONIAN, Hjb, Trading
from lastlook_precompute.solver.long_run import LongRun, flows_under, long_run

NODE_COUNTS = (8, 12, 18, 27, 40, 60, 90)
MAX_MATRIX_BYTES = 4e9
_GOAL_BP = 3e-5  # for the truncation error
_PASS_BP = 4e-4  # for that of the finest grid that fits
_GUARDED_NODES = 24  # the guard puts kinks in the controls

log = logging.getLogger(__name__)


@dataclass
class ExactSolution:
    hjb: Hjb
    value_function: Floats  # relative to V(0, 0) when stationary; at t = 0 otherwise
    gain: float | None  # a day, when stationary
    trading: Trading
    _long_run: LongRun | None = None

    @property
    def desk(self) -> Desk:
        return self.hjb.desk

    def controls(self, scores: Floats) -> Controls:
        """The optimal controls before the spread guard, by (size, side, inventory, score)."""
        edge_guess = self.trading.controls.edge_bp @ self.hjb.nodes.at(scores).T
        return self.hjb.optimum(self.value_function, scores, edge_guess).controls

    def value_at(self, score: float) -> float:
        """The objective: the gain a day, or V(0, 0, score) over a horizon."""
        if self.gain is not None:
            return self.gain
        return float(self.value_function[0] @ self.hjb.nodes.at(np.array([score]))[0])

    @property
    def value(self) -> float:
        return self.value_at(self.stationary_score)

    @cached_property
    def stationary_score(self) -> float:
        """R*: the lowest score at which its drift vanishes, at zero inventory, after the guard."""
        desk, smoothing = self.desk, self.desk.config.reputation.smoothing
        if not desk.rejects:
            return 0.0

        def drift(scores: Floats) -> Floats:
            flat = self.hjb.optimum(self.value_function, scores, rows=1).controls
            flows = flows_under(desk, guard(desk, flat)[0], scores)
            if desk.score_decay_per_day:
                rise = smoothing * (1 - scores) * flows.total_rejections[0]
                return np.asarray(rise - desk.score_decay_per_day * scores)
            return np.asarray(flows.total_rejections[0] / flows.total_requests[0] - scores)

        scores = np.linspace(0, 1, 65)
        if (past := int(np.argmax(drift(scores) <= 0))) == 0:
            return 0.0
        low, high = scores[past - 1 : past + 1]
        return float(brentq(lambda score: drift(np.array([score]))[0], low, high, xtol=1e-10))

    @property
    def reject_rate(self) -> float:
        """The long-run share of requests that the served policy rejects, spread guard and all."""
        return self._served().reject_rate if self.desk.rejects else 0.0

    @property
    def guard_cost(self) -> float:
        """What the guard gives up a day; over a horizon, that rate at t = 0 times its length."""
        if not self._is_guarded:
            return 0.0
        lost = long_run(self.hjb, self.trading.controls).gain - self._served().gain
        return max(lost, 0.0) * (self.desk.config.horizon_days or 1)

    def long_run_under(self, policy: Callable[[Floats], Controls]) -> LongRun:
        """The outcome of a policy near this one, given as its controls at any scores."""
        hjb, desk = self.hjb, self.desk
        is_coarse = 1 < hjb.nodes.count < _GUARDED_NODES and _fits(desk, _GUARDED_NODES)
        if is_coarse and self._is_guarded:
            hjb = Hjb(desk, _GUARDED_NODES)
        return long_run(hjb, policy(hjb.nodes.scores))

    def _served(self) -> LongRun:
        # Not a cached_property, whose lock in Python 3.11 would make the volatilities take turns.
        self._long_run = self._long_run or self.long_run_under(
            lambda scores: guard(self.desk, self.controls(scores))[0]
        )
        return self._long_run

    @cached_property
    def _is_guarded(self) -> bool:
        return bool(guard(self.desk, self.trading.controls)[1].any())

    @cached_property
    def truncation_bp(self) -> float:
        """How far the controls move when V loses its last two Chebyshev coefficients."""
        nodes, controls = self.hjb.nodes, self.trading.controls
        if nodes.count == 1:
            return 0.0
        smoothed = self.value_function @ nodes.truncation(2).T
        moved = self.hjb.optimum(smoothed, nodes.scores, controls.edge_bp).controls
        compared = zip(controls[: 1 + self.desk.rejects], moved, strict=False)
        return max(float(np.abs((a - b) * self.desk.quoted).max()) for a, b in compared)


def solve_exact(desk: Desk, near: ExactSolution | None = None) -> ExactSolution:
    """Solve, from the solution of a `near` desk if there is one. Raises rather than fall short."""
    best = None
    for count in _node_counts(desk, near.hjb.nodes.count if near else 1):
        if solution := _solve_on(Hjb(desk, count), best or near):
            best = solution
            if best.truncation_bp < _GOAL_BP:
                return best
    if best is None or not best.truncation_bp < _PASS_BP:
        raise SolveError(_why_not(desk, best))
    log.warning("%s: offsets are good to about 0.001 bp only: %s", desk.config.name, _TOO_SHARP)
    return best


def _solve_on(hjb: Hjb, near: ExactSolution | None) -> ExactSolution | None:
    if (horizon_days := hjb.desk.config.horizon_days) is not None:
        value = horizon.integrate(hjb, horizon_days)
        solution = None if value is None else ExactSolution(hjb, value, None, hjb.trade(value))
    else:
        found = None
        if near and near.gain:
            guess = near.value_function @ near.hjb.nodes.at(hjb.nodes.scores).T
            found = stationary.newton(hjb, guess, near.gain)
        found = found or stationary.solve_cold(hjb)
        solution = found and ExactSolution(hjb, found.value, float(found.gain), found.trading)
    if solution and not solution.trading.income.max() < np.exp(LOG_MAX_HAMILTONIAN):
        return None
    return solution


def _node_counts(desk: Desk, at_least: int) -> Iterator[int]:
    counts = NODE_COUNTS if desk.score_matters else (1,)
    return (count for count in counts if count >= at_least and _fits(desk, count))


def _fits(desk: Desk, node_count: int) -> bool:
    rows = desk.inventory.size
    width = band_width(rows, node_count, desk.config.size_steps[-1])
    return 8 * 3 * width * rows * node_count <= MAX_MATRIX_BYTES


_TOO_SHARP = (
    "the policy changes too sharply with the score. Lower flow_decay or score_penalty, "
    "raise smoothing, or use a smaller inventory grid."
)


def _why_not(desk: Desk, best: ExactSolution | None) -> str:
    clients = desk.clients
    opening = f"{desk.config.name} did not converge at volatility_bp = {desk.volatility_bp:g}: "
    if (ratio := float((clients.sensitivity * clients.mark_sd_bp).max())) > 3 and desk.rejects:
        return opening + (
            f"the price moves {ratio:.0f} times the natural offset 1/price_sensitivity during the "
            "latency, so the model would quote through the mid and reject nearly everything. "
            "Check the units of latency_ms, volatility_bp and price_sensitivity."
        )
    if best:
        return opening + _TOO_SHARP
    return opening + (
        "the HJB residual stayed large. Check the config's units; then lower flow_decay, "
        "risk_aversion or inventory_limit."
    )
