"""One tier's clients: how often they ask at an offset, and how the price has moved by then."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lastlook.config.model import Config
from lastlook.tables.table import Floats
from lastlook_precompute.solver.laws import Law, law_of


@dataclass(frozen=True)
class Clients:
    """Each array has one entry a size, and broadcasts over (size, side, inventory, score)."""

    size: Floats  # z
    requests_per_day: Floats  # Λ
    sensitivity: Floats  # κ
    half_demand_bp: Floats | None  # δ₀, when demand is logistic
    markout_bp: Floats  # α, the mean move against the dealer after a fill
    marks: Law

    @staticmethod
    def of(config: Config, volatility_bp: float) -> "Clients":
        def column(values: tuple[float, ...]) -> Floats:
            return np.array(values).reshape(-1, 1, 1, 1)

        ladder, width = config.ladder, config.width_at(volatility_bp)
        return Clients(
            column(ladder.sizes),
            column(ladder.requests_per_day),
            column(ladder.price_sensitivity) / width,
            column(ladder.half_demand_bp) * width if ladder.half_demand_bp else None,
            column(ladder.markout_bp),
            law_of(config, volatility_bp),
        )

    def in_cells(self, cells: NDArray[np.intp], count: int) -> "Clients":
        """The clients of some cells, given as flat indices into an array of `count` cells."""
        rungs = cells // (count // self.size.size)
        arrays = {k: v.take(rungs) for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, marks=self.marks.of_sizes(rungs), **arrays)

    @cached_property
    def obey_shift_rule(self) -> bool:
        """Whether δ − p depends on J alone, so that a change in p only shifts the offset."""
        return self.half_demand_bp is None and not np.any(self.marks.mean * self.marks.decay)

    @property
    def mark_sd_bp(self) -> Floats:
        return np.broadcast_to(self.marks.sd, self.size.shape)

    def log_rate(self, offset_bp: Floats) -> Floats:
        """The log of the requests a day on one side, at a score of zero."""
        if self.half_demand_bp is None:
            return np.log(self.requests_per_day) - self.sensitivity * offset_bp
        dearness = self.sensitivity * (offset_bp - self.half_demand_bp)
        return np.log(self.requests_per_day) - _softplus(dearness)

    def elasticity(self, offset_bp: Floats) -> Floats:
        """How fast the log rate falls with the offset."""
        if self.half_demand_bp is None:
            return self.sensitivity
        odds: Floats = np.exp(self.sensitivity * (self.half_demand_bp - offset_bp))
        return self.sensitivity / (1 + odds)

    def law(self, offset_bp: Floats) -> Law:
        return self.marks.at_offset(offset_bp)

    def best_offset(self, cost_bp: Floats) -> Floats:
        """The δ that maximises λ(δ)·(δ − cost)."""
        kappa = self.sensitivity
        offset = cost_bp + 1 / kappa
        if self.half_demand_bp is None:
            return offset
        return np.asarray(offset + wright_omega(kappa * (self.half_demand_bp - offset)) / kappa)


def wright_omega(x: Floats) -> Floats:
    """The w with w + log w = x. On arrays this is five times as fast as SciPy's."""
    x = np.maximum(x, -700.0)  # where w would underflow
    w = _softplus(x)
    w *= 1 - np.log1p(w) / (2 + w)  # Winitzki's approximation, good to 2%
    for _ in range(3):  # Newton's method
        w *= (1 + x - np.log(w)) / (1 + w)
    return w


def _softplus(x: Floats) -> Floats:
    """log(1 + eˣ), which does not overflow."""
    return np.asarray(np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x))))
