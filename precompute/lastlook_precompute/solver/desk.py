"""A config in the solver's units: bp, millions and days."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit

from lastlook.config import PROTOCOLS, SECONDS_PER_DAY, Config
from lastlook.table import Floats, inventory_at, quoted_cells
from lastlook_precompute.solver.protocols import LastLook, load_protocol


@dataclass(frozen=True)
class Clients:
    """Those who ask for each size. Arrays run along the first of (size, side, inventory, score)."""

    size: Floats  # z
    requests_per_day: Floats  # Λ
    sensitivity: Floats  # κ
    half_demand_bp: Floats | None  # δ₀, when demand is logistic
    toxicity_bp: Floats  # θ
    toxicity_decay: Floats  # β
    mark_sd_bp: Floats  # ν = σ√τ

    @property
    def obey_shift_rule(self) -> bool:
        """Whether δ − p depends on J alone."""
        return self.half_demand_bp is None and not (self.toxicity_bp * self.toxicity_decay).any()

    def log_rate(self, offset_bp: Floats) -> Floats:
        """The log of the requests a day on one side, at a score of zero."""
        if self.half_demand_bp is None:
            return np.log(self.requests_per_day) - self.sensitivity * offset_bp
        cheapness = self.sensitivity * (self.half_demand_bp - offset_bp)
        return np.log(self.requests_per_day) + log_expit(cheapness)

    def elasticity(self, offset_bp: Floats) -> Floats:
        """How fast the log rate falls with the offset."""
        if self.half_demand_bp is None:
            return self.sensitivity
        return self.sensitivity * expit(self.sensitivity * (offset_bp - self.half_demand_bp))

    def mark_mean_bp(self, offset_bp: Floats) -> Floats:
        """m(δ) = −θ·exp(−βδ)."""
        if not self.toxicity_decay.any():
            return -self.toxicity_bp
        return -self.toxicity_bp * np.exp(np.minimum(-self.toxicity_decay * offset_bp, 100))


@dataclass(frozen=True)
class Desk:
    """One control problem: a config at one volatility, and at one shadow price of a rejection.

    V(q) = V(−q), so the solver works on inventories from zero up.
    """

    config: Config
    protocol: LastLook
    volatility_bp: float
    shadow_price: float = 0.0  # bp·M

    @staticmethod
    def of(config: Config) -> "Desk":
        return Desk(config, load_protocol(config.protocol), config.volatility_bp)

    @cached_property
    def clients(self) -> Clients:
        def column(values: tuple[float, ...]) -> Floats:
            return np.array(values).reshape(-1, 1, 1, 1)

        ladder = self.config.ladder
        return Clients(
            column(ladder.sizes),
            column(ladder.requests_per_day),
            column(ladder.price_sensitivity),
            column(ladder.half_demand_bp) if ladder.half_demand_bp else None,
            column(ladder.toxicity_bp),
            column(ladder.toxicity_decay),
            self.volatility_bp * np.sqrt(column(ladder.latency_ms) / 1000 / SECONDS_PER_DAY),
        )

    @cached_property
    def inventory(self) -> Floats:
        return inventory_at(self.config, np.arange(self.config.inventory_steps + 1))

    @cached_property
    def quoted(self) -> NDArray[np.bool_]:
        """Whether a trade stays within the limit, by (size, side, inventory, 1)."""
        return quoted_cells(self.config, self.inventory)[..., None]

    @property
    def rejects(self) -> bool:
        return PROTOCOLS[self.config.protocol].rejects

    @property
    def risk_cost(self) -> float:
        """½γσ², the cost a day of holding one million."""
        return 0.5 * self.config.risk_aversion * self.volatility_bp**2

    @property
    def reject_cost(self) -> float:
        return self.config.reputation.reject_penalty + self.shadow_price

    @property
    def request_credit(self) -> float:
        """Under a cap each request, whatever its fate, earns that share of a rejection's price."""
        return self.shadow_price * (self.config.max_reject_rate or 0.0)

    @property
    def score_matters(self) -> bool:
        return bool(self.config.reputation.flow_decay or self.config.reputation.score_penalty)

    @property
    def score_decay_per_day(self) -> float:
        return self.config.reputation.rule.decay_per_s * SECONDS_PER_DAY

    def flow(self, score: Floats) -> Floats:
        """g(R), the share of requests that still come."""
        return np.exp(-self.config.reputation.flow_decay * score)

    def score_if_accepted(self, score: Floats) -> Floats:
        return self.config.reputation.rule.accepted(score)

    def score_if_rejected(self, score: Floats) -> Floats:
        return self.config.reputation.rule.rejected(score)
