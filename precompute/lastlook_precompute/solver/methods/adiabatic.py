"""The paper's adiabatic quadratic approximation.

The score is frozen and J is chosen so that the mean reject probability at p = 0 equals it:
r̄(J) = R. With H expanded to second order in p, V = −A·q² − C, and so p = A·(z ± 2q).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from lastlook.config.model import Config
from lastlook.errors import ConfigError, SolveError
from lastlook.tables.table import Floats, inventory_at
from lastlook_precompute.solver.grids.inventory import InventoryGrid, Steps
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.hamiltonian import LOG_MAX_HAMILTONIAN, convexity, maximise
from lastlook_precompute.solver.model.search import Controls

SCORE_FLOOR = 1e-3  # r̄(J) reaches 0 only as J → −∞


class Frozen(NamedTuple):
    """The solution for the inventory, at each of some frozen scores."""

    reject_jump: Floats  # J, apart from reject_penalty
    curvature: Floats  # A, at t = 0
    value: Floats


@dataclass
class AdiabaticSolution:
    desk: DeskModel
    default_ceiling: float | None = None
    is_ragged = has_kink = False

    @property
    def grid(self) -> InventoryGrid:
        return self.desk.first_grid

    def controls(self, scores: Floats, steps: Steps) -> Controls:
        """The optimum at p = A·(z ± 2q), which `maximise` takes from the shift rule if it holds."""
        frozen = self.freeze(scores)
        skew = 2 * np.multiply.outer((1, -1), inventory_at(self.desk.config, steps))[..., None]
        marginal_bp = frozen.curvature * (self.desk.clients.size + skew)
        return maximise(self.desk, marginal_bp, frozen.reject_jump).controls

    @cached_property
    def stationary_score(self) -> float:
        """The closure makes every score up to r̄(0) stationary, so take the one that earns most."""
        highest = float(self._reject_rate(np.zeros(1))[0])
        if not self.desk.score_matters or highest <= SCORE_FLOOR:
            return highest
        best = scipy.optimize.minimize_scalar(
            lambda score: -self.freeze(np.array([score])).value[0], bounds=(SCORE_FLOOR, highest)
        )
        return float(best.x)

    @property
    def unbounded_rest(self) -> float:
        return self.stationary_score

    @property
    def reject_rate(self) -> float:
        return self.stationary_score

    @property
    def value(self) -> float:
        return float(self.freeze(np.array([self.stationary_score])).value[0])

    def freeze(self, scores: Floats) -> Frozen:
        desk, size = self.desk, self.desk.clients.size[:, 0, 0]
        jump = self._close(scores)
        best = maximise(desk, np.zeros(1), jump)
        requests = np.exp(best.log_rate) * desk.flow(scores)
        slope = -size * (requests * best.accept_probability)[:, 0, 0]  # H′, by the envelope theorem
        bend = convexity(desk, jump, scores)
        # J prices the score but is not paid to anyone, so the income leaves it out.
        income = (requests * (best.payoff - jump * (1 - best.accept_probability)))[:, 0, 0]

        curvature, mean, mean_square = self._riccati(4 * bend.sum(axis=0))
        gain = (2 * income + 2 * slope * size * mean + bend * size**2 * mean_square).sum(axis=0)
        gain -= desk.config.reputation.score_penalty * scores
        return Frozen(jump, curvature, gain * (desk.config.horizon_days or 1))

    def _riccati(self, stiffness: Floats) -> tuple[Floats, Floats, Floats]:
        """A at t = 0, and the time averages of A and A², for A′ + ½γσ² = 4gΣ·A² and A(T) = a."""
        config, risk_cost = self.desk.config, self.desk.risk_cost
        limit = np.sqrt(risk_cost / stiffness)
        if (days := config.horizon_days) is None:
            return limit, limit, limit**2
        ratio, elapsed = config.terminal_penalty / limit, stiffness * limit * days
        start = limit * (ratio + np.tanh(elapsed)) / (1 + ratio * np.tanh(elapsed))
        log_growth = elapsed + np.log((1 + ratio + (1 - ratio) * np.exp(-2 * elapsed)) / 2)
        mean_square = (risk_cost - (start - config.terminal_penalty) / days) / stiffness
        return start, log_growth / (stiffness * days), mean_square

    def _reject_rate(self, jump: Floats) -> Floats:
        """r̄(J), weighted by intensity over the sizes."""
        best = maximise(self.desk, np.zeros(1), jump)
        weight = np.exp(best.log_rate - best.log_rate.max(axis=0))
        return np.asarray(np.average(1 - best.accept_probability, axis=0, weights=weight).ravel())

    def _close(self, scores: Floats) -> Floats:
        """The J with r̄(J) = R. J is 0 above r̄(0), and where the score has no effect."""
        jump, targets = np.zeros_like(scores), np.maximum(scores, SCORE_FLOOR)
        below = targets < self._reject_rate(np.zeros(1))
        if self.desk.score_matters and below.any():

            def gap(jump: Floats, target: Floats) -> Floats:
                return self._reject_rate(jump.ravel()).reshape(jump.shape) - target

            wanted = (targets[below],)
            from scipy.optimize import elementwise  # slow to load, and seldom needed

            bracket = elementwise.bracket_root(gap, -1.0, 0.0, xmax=0.0, args=wanted, maxiter=40)
            root = elementwise.find_root(
                gap, bracket.bracket, args=wanted, tolerances={"xatol": 1e-9}
            )
            if not root.success.all():
                raise SolveError(
                    f"the adiabatic closure of {self.desk.config.name} has no root. "
                    "Use --method exact."
                )
            jump[below] = root.x
        return jump


def not_covered(config: Config) -> str | None:
    """Why the approximation does not apply, if it does not."""
    tier = next(iter(config.by_tier.values()))  # a desk with tiers is refused before this matters
    half_life_s, cap = tier.reputation.half_life_s, tier.max_reject_rate
    for used, key, why in (
        (config.tiers, "[tiers]", "one score"),
        (config.hedging, "[hedging]", "a V that is quadratic in the inventory"),
        (tier.marks, "[marks]", "a reject rate that moves smoothly with its cost"),
        (half_life_s, "half_life_s", "a score that tracks the reject rate"),
        (cap, "max_reject_rate", "the score alone to set the reject rate"),
    ):
        if used is not None:
            setting = f"{key} = {used:g}" if isinstance(used, float) else key
            return (
                f"the adiabatic method does not cover {setting}, since its closure "
                f"needs {why}. Use --method exact, or remove {key}."
            )
    return None


def solve_adiabatic(desk: DeskModel) -> AdiabaticSolution:
    config = desk.config
    if reason := not_covered(config):
        raise ConfigError(f"{config.name}: {reason}")
    if not maximise(desk, np.zeros(1), np.zeros(1)).log_rate.max() < LOG_MAX_HAMILTONIAN:
        raise SolveError(
            f"{config.name} has no finite best quote. "
            "Check the units of latency_ms, volatility_bp and price_sensitivity."
        )
    return AdiabaticSolution(desk)
